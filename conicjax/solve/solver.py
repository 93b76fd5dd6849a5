"""`minimize`, and `Solver` for those who drive the steps themselves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from conicjax.autodiff.derivatives import (
    begin_differentiably,
    run_differentiably,
    step_differentiably,
)
from conicjax.core.layout import Layout, PyTree
from conicjax.core.method import Method
from conicjax.engine.engine import EngineState
from conicjax.engine.loop import Loop, make_engine
from conicjax.engine.options import Options, read_options
from conicjax.engine.pace import TRANSFORMED, refuse_host_loop
from conicjax.engine.result import Result, SolverState, make_result
from conicjax.engine.trace import trace_objective
from conicjax.inputs.bounds import read_bounds
from conicjax.inputs.call import Inputs, read_args, with_inputs
from conicjax.inputs.method import method_now
from conicjax.inputs.pairs import reusable
from conicjax.jaxtools.cache import ClosureJit
from conicjax.jaxtools.partition import Partition, filter_jit
from conicjax.jaxtools.tracing import is_eager
from conicjax.methods import resolve
from conicjax.solve.eager import EagerSolve
from conicjax.solve.sharding import call_sharded, choose_layout
from conicjax.solve.slices import Goal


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
        history: record every step in `result.history`.
        callback: called with a `Result` after each step. Return True to stop.
        progress: show the step, the value and max|g| on standard error, as a live bar if it can.
        loop: outside `jit`, "host" compiles only the gradient of `fun`, "fused" compiles the whole
            solve, and "auto" moves from the first to the second once that pays.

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
    return with_inputs(_solve, fun, x0, args, method, options.replace(bounds=bounds))


def _problem(inputs: Inputs, start: Any) -> tuple[Any, Any, Method, Options]:
    """What a solve from x0 or from a state is called with."""
    return inputs.fun_args, start, inputs.method, inputs.bounded(inputs.x0)


def _solve(inputs: Inputs) -> Result:
    problem = _problem(inputs, inputs.x0)
    if (solve := _eager(*problem)) is None:
        return _minimize(*problem)
    # Only a turn shows the compiler how to shard the state.
    return solve.advance(_init(*problem), Goal()) if solve.is_spread else solve.minimize(inputs.x0)


class Solver:
    """A solve taken apart into pure functions, for `lax.scan`, checkpoints and custom loops.

    It takes the options of `minimize`. Pass the same `args` to every call: a state remembers
    values and gradients.
    """

    def __init__(
        self, fun: Callable[..., Any], method: str | Method = "auto", **options: Any
    ) -> None:
        self._fun = read_args(fun, ())[0]
        self._method = resolve(method)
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

    def _with_inputs(
        self, call: Callable[[Inputs], SolverState], x: PyTree, args: Any
    ) -> SolverState:
        return with_inputs(call, self._fun, x, args, self._method, self._options)

    def init(self, x0: PyTree, *args: Any) -> SolverState:
        """The state after evaluating `fun` at `x0`."""

        def begin(inputs: Inputs) -> SolverState:
            problem = _problem(inputs, inputs.x0)
            if (solve := _eager(*problem)) is None or solve.is_spread:
                return _init(*problem)
            return _state(solve.init(inputs.x0))

        return self._with_inputs(begin, x0, args)

    def step(self, state: SolverState, *args: Any) -> SolverState:
        """The state after one accepted move. A finished solve keeps its result."""

        def advance(inputs: Inputs) -> SolverState:
            problem = _problem(inputs, state)
            if (solve := _eager(*problem)) is None:
                return _step(*problem)
            goal = Goal(resume=True, until_step=int(state.engine.summary.num_steps) + 1)
            return _state(solve.advance(state, goal))

        return self._with_inputs(advance, self._like(state), args)

    def run(self, state: SolverState, *args: Any) -> SolverState:
        """The state at the end of the solve. Limits count from the start of the solve."""

        def finish(inputs: Inputs) -> SolverState:
            problem = _problem(inputs, state)
            if (solve := _eager(*problem)) is None:
                return _run(*problem)
            return _state(solve.advance(state, Goal(resume=True, unstop=True)))

        return self._with_inputs(finish, self._like(state), args)

    def result(self, state: SolverState) -> Result:
        options = self._options.replace(bounds=read_bounds(self._options.bounds, self._like(state)))
        with method_now(self._method) as method:
            return _result(state, method, options)


def _eager(fun_args: object, start: Any, method: Method, options: Options) -> EagerSolve | None:
    """The solve from x0 or from a state, unless it is being traced."""
    if not is_eager((fun_args, start, method, options)):
        refuse_host_loop(options, TRANSFORMED)
        return None
    resumed = isinstance(start, SolverState)
    layout = start.layout if resumed else choose_layout(start, method, options)
    return EagerSolve(fun_args, layout, method, options, start)


def _state(result: Result) -> SolverState:
    assert result.state is not None
    return result.state


def _loop(
    fun_args: Partition, layout: Layout, method: Method, options: Options, cost: float | None = None
) -> Loop:
    return Loop.build(trace_objective(fun_args, layout, options), method, options, cost)


def _start(
    fun_args: Partition, x0: PyTree, method: Method, options: Options
) -> tuple[Loop, EngineState]:
    layout = choose_layout(x0, method, options)
    loop = _loop(fun_args, layout, method, options)
    return loop, call_sharded(Loop.init, loop, layout.flatten(x0))


@filter_jit
def _minimize(fun_args: Partition, x0: PyTree, method: Method, options: Options) -> Result:
    loop, state = _start(fun_args, x0, method, options)
    state = call_sharded(run_differentiably, loop, state)
    return make_result(loop.engine, state.summary, loop.wrap(state))


@filter_jit
def _init(fun_args: Partition, x0: PyTree, method: Method, options: Options) -> SolverState:
    loop, state = _start(fun_args, x0, method, options)
    return loop.wrap(call_sharded(begin_differentiably, loop, state))


@filter_jit
def _step(fun_args: Partition, state: SolverState, method: Method, options: Options) -> SolverState:
    loop = _loop(fun_args, state.layout, method, options, state.cost)
    return loop.wrap(call_sharded(step_differentiably, loop, loop.engine.resume(state.engine)))


@filter_jit
def _run(fun_args: Partition, state: SolverState, method: Method, options: Options) -> SolverState:
    loop = _loop(fun_args, state.layout, method, options, state.cost)
    reopened = loop.engine.resume(state.engine, unstop=True)
    return loop.wrap(call_sharded(run_differentiably, loop, reopened))


@ClosureJit
def _result(state: SolverState, method: Method, options: Options) -> Result:
    summary = state.engine.summary
    engine = make_engine(method, options, state.layout, summary.outputs.value.dtype)
    return make_result(engine, summary, state)
