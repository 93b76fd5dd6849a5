"""`minimize`, and `Solver` for those who drive the steps themselves."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from conicjax.autodiff.derivatives import (
    begin_differentiably,
    run_differentiably,
    step_differentiably,
)
from conicjax.core.layout import Layout, PyTree
from conicjax.core.method import Method, prepare
from conicjax.core.operator import holds_traces, trace_functions
from conicjax.core.sharded_layout import automatic_axes_for
from conicjax.engine.engine import EngineState, Summary
from conicjax.engine.loop import Loop, TracedProblem, build_engine
from conicjax.engine.objective import Signature
from conicjax.engine.options import SPREAD, TRANSFORMED, Options, read_options, refuse_host_loop
from conicjax.engine.result import Result, SolverState, make_result, ran_on
from conicjax.inputs.bounds import read_bounds
from conicjax.inputs.call import Inputs, read_args, read_inputs
from conicjax.inputs.method import read_method
from conicjax.inputs.pairs import reusable
from conicjax.inputs.sparsity import check_pattern
from conicjax.jaxtools.compiled import Recent
from conicjax.jaxtools.placement import is_spread
from conicjax.jaxtools.tracing import is_eager
from conicjax.solve import eager, native
from conicjax.solve.eager import Until
from conicjax.solve.sharding import call_sharded, choose_layout


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    method: str | Method = "auto",
    *,
    gtol: Any = None,
    xtol: Any = None,
    ftol: Any = None,
    max_steps: Any = None,
    max_evals: Any = None,
    certify: bool = True,
    has_aux: bool = False,
    grad: str | bool | Callable[..., PyTree] = "reverse",
    differentiate: str = "implicit",
    bounds: Any = None,
    constraints: Any = None,
    history: bool = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    loop: str = "auto",
    **unknown: Any,
) -> Result:
    """Minimise `fun(x, *args)` from `x0`.

    Numerical trouble is reported in the result's status, never raised.

    Args:
        fun: returns a real scalar, or `(scalar, aux)` with `has_aux`.
        x0: any pytree of real or complex arrays or numbers. A list of numbers or a pandas Series
            is one vector. Functions in it, as in an Equinox model, pass through untouched.
        args: further arguments of `fun`, of any kind. A Series is an array, unless `fun` can be
            traced with it as it is.
        method: a name in `METHODS`, or what one of its factories returns.
        gtol: stop when max|g| ≤ gtol. With no tolerance given, a rule free of units applies,
            and measured curvature must bear a success out.
        xtol: stop when a step has max|s| ≤ xtol · max|x|.
        ftol: stop when a step changes f by at most ftol · |f|.
        max_steps: the limit on accepted moves; 10,000 if neither limit is given.
        max_evals: the limit on calls of `fun`, where a product with its Hessian counts as one.
        certify: with False, a success stands on the method's word, and no check of it is compiled.
        has_aux: whether `fun` also returns auxiliary data.
        grad: "reverse", "forward", "differences", a function `(x, *args) -> gradient`, or True
            if `fun` returns `(value, gradient)`.
        differentiate: how JAX differentiates the solve itself: "implicit" or "unrolled".
        bounds: `(lower, upper)`, each None, a scalar, or a pytree or prefix of `x0`. Or, as in
            SciPy, a list of `(min, max)` pairs or a `Bounds`.
        constraints: one or a list: what `constraint` returns, or SciPy's dicts,
            `LinearConstraint` and `NonlinearConstraint`. The start need not meet them.
        history: record every step in `result.history`.
        callback: called with a `Result` after each step. Return True to stop.
        progress: show the step, the value and max|g| on standard error, as a live bar if it can.
        loop: "kernel" compiles the whole solve to one native function, and "fused" leaves it to
            XLA. Outside any transform, "host" runs the turns from Python, so that a new `fun`
            compiles only its derivatives. "auto" takes a kernel where one serves.

    >>> import conicjax as cj
    >>> result = cj.minimize(lambda x: (x - 3.0) ** 2, 0.0)
    >>> bool(result.success), round(float(result.x), 4)
    (True, 3.0)
    """
    options = read_options(
        gtol=gtol,
        xtol=xtol,
        ftol=ftol,
        max_steps=max_steps,
        max_evals=max_evals,
        certify=certify,
        has_aux=has_aux,
        grad=grad,
        differentiate=differentiate,
        history=history,
        callback=callback,
        progress=progress,
        loop=loop,
        **unknown,
    )
    inputs = read_inputs(
        fun, x0, args, method, options.replace(bounds=bounds, constraints=constraints)
    )
    problem = _traced_problem(inputs)
    if (found := native.solve(native.whole, problem, inputs.x0)) is not None:
        result = found
    elif not _is_eager(problem, inputs.x0):
        result = _minimize(problem, inputs.x0)
    elif is_spread((problem, inputs.x0)):  # only a turn shows the compiler how to shard the state
        result = eager.advance(problem, _init(problem, inputs.x0).engine, Until())
    else:
        result = eager.advance(problem, eager.begin(problem, inputs.x0), Until())
    return result.replace(state=_for_user(result.state, problem, inputs))


class Solver:
    """A solve taken apart into pure functions, for `lax.scan`, checkpoints and custom loops.

    It takes the options of `minimize`. Pass the same `args` to every call: a state remembers
    values and gradients.
    """

    def __init__(
        self, fun: Callable[..., Any], method: str | Method = "auto", **options: Any
    ) -> None:
        self._fun = read_args(fun, ())[0]
        self._method = read_method(method)
        self._options = read_options(**options | {"bounds": reusable(options.get("bounds"))})

    def _like(self, state: SolverState) -> PyTree:
        """An x of the state's shapes, which takes no memory."""
        if not isinstance(state, SolverState):
            raise TypeError(
                f"state must come from Solver.init or result.state, got a {type(state).__name__}."
            )
        if state.method.name != self._method.name:
            raise ValueError(
                f"This state belongs to method {state.method.name!r}, not {self._method.name!r}."
            )
        layout = state.layout
        return layout.treedef.unflatten(np.broadcast_to(0.0, shape) for shape in layout.shapes)

    def _inputs(self, x: PyTree, args: tuple[Any, ...]) -> Inputs:
        return read_inputs(self._fun, x, args, self._method, self._options)

    def init(self, x0: PyTree, *args: Any) -> SolverState:
        """The state after evaluating `fun` at `x0`."""
        inputs = self._inputs(x0, args)
        problem = _traced_problem(inputs)
        if (found := native.solve(native.begin, problem, inputs.x0)) is not None:
            return _for_user(found.state, problem, inputs)
        if not _is_eager(problem, inputs.x0) or is_spread((problem, inputs.x0)):
            return _for_user(_init(problem, inputs.x0), problem, inputs)
        result = eager.advance(problem, eager.begin(problem, inputs.x0), Until(evaluation=1))
        return _for_user(result.state, problem, inputs)

    def step(self, state: SolverState, *args: Any) -> SolverState:
        """The state after one accepted move. A finished solve keeps its result."""
        return self._go_on(state, args, to_the_end=False)

    def run(self, state: SolverState, *args: Any) -> SolverState:
        """The state at the end of the solve. Limits count from the start of the solve."""
        return self._go_on(state, args, to_the_end=True)

    def _go_on(self, state: SolverState, args: tuple[Any, ...], to_the_end: bool) -> SolverState:
        inputs, old = self._inputs(self._like(state), args), state.engine
        problem = _traced_problem(inputs, state)
        if (found := native.solve(native.go_on, problem, old, np.bool_(to_the_end))) is not None:
            return _carried(_for_user(found.state, problem, inputs), state)
        if not _is_eager(problem, state):
            new = _resumed(problem, old, to_the_end=to_the_end)
            return _carried(_for_user(new, problem, inputs), state)
        until = Until() if to_the_end else Until(step=int(old.summary.num_steps) + 1)
        result = eager.advance(problem, eager.reopen(problem, old, unstop=to_the_end), until)
        return _for_user(result.state, problem, inputs)

    def result(self, state: SolverState) -> Result:
        bounds = read_bounds(self._options.bounds, self._like(state))
        grad = "differences" if self._options.grad == "differences" else "reverse"
        options = self._options.replace(bounds=bounds, grad=grad, callback=None, constraints=())
        method = trace_functions(state.method, state.layout)
        return _result(state.engine.summary, method, options, state.layout).replace(state=state)


def _traced_problem(inputs: Inputs, state: SolverState | None = None) -> TracedProblem:
    """The solve from x0 or from a state, with its data as they are now."""
    options = inputs.bounded(inputs.x0)
    layout = choose_layout(inputs.x0, inputs.method, options) if state is None else state.layout
    objective = inputs.objective(layout)
    with automatic_axes_for(objective):
        method = trace_functions(inputs.method, layout)
    options = inputs.limited(options, objective)
    if state is None:
        check_pattern(objective, inputs.x0)
    return TracedProblem.of(objective, method, options, None if state is None else state.cost)


def _is_eager(problem: TracedProblem, start: Any) -> bool:
    if not is_eager((problem, start)):
        refuse_host_loop(problem.options, TRANSFORMED)
        return False
    if is_spread((problem, start)):
        refuse_host_loop(problem.options, SPREAD)
    return True


def _for_user(state: SolverState | None, problem: TracedProblem, inputs: Inputs) -> SolverState:
    """With the user's functions in its method, since a trace can be neither saved nor carried."""
    assert state is not None
    if not holds_traces(state.method):
        return state
    method = problem.replace(method=inputs.method).suited_method()
    bounded = problem.options.bounds is not None
    return state.replace(method=lax.stop_gradient(prepare(method, state.layout, bounded)))


def _carried(new: SolverState, old: SolverState) -> SolverState:
    """A loop's state must keep its structure, though traced indices now hide a pattern."""
    return new if new.method.needs == old.method.needs else new.replace(method=old.method)


def _start(problem: TracedProblem, x0: PyTree) -> tuple[Loop, EngineState]:
    problem.check_memory(x0)
    loop = problem.loop()
    return loop, call_sharded(Loop.init, loop, loop.engine.layout.flatten(x0))


@Recent
def _minimize(problem: TracedProblem, x0: PyTree) -> Result:
    loop, state = _start(problem, x0)
    state = call_sharded(run_differentiably, loop, state)
    return ran_on("fused", make_result(loop.engine, state.summary, loop.wrap(state)))


@Recent
def _init(problem: TracedProblem, x0: PyTree) -> SolverState:
    loop, state = _start(problem, x0)
    return loop.wrap(call_sharded(begin_differentiably, loop, state))


@Recent
def _resumed(problem: TracedProblem, state: EngineState, *, to_the_end: bool) -> SolverState:
    loop, advance = problem.loop(), run_differentiably if to_the_end else step_differentiably
    return loop.wrap(call_sharded(advance, loop, loop.engine.resume(state, unstop=to_the_end)))


@functools.partial(jax.jit, static_argnames="layout")
def _result(summary: Summary, method: Method, options: Options, layout: Layout) -> Result:
    return make_result(
        build_engine(method, options, layout, Signature.of(summary.outputs)), summary
    )
