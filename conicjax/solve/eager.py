"""One solve outside any transform: the compiled loop in slices, or the loop in Python."""

import functools
from typing import Any, NamedTuple

import jax
from jax import Array

from conicjax.core.layout import PyTree
from conicjax.core.method import MatrixKind, MatrixSkip
from conicjax.engine.engine import EngineState
from conicjax.engine.front import Front
from conicjax.engine.host_loop import run_on_host
from conicjax.engine.loop import Loop, Recipe, TracedProblem, evals_after, goes_on
from conicjax.engine.objective import Evaluation, Objective
from conicjax.engine.observers import View, is_observed, notify
from conicjax.engine.options import NO_LIMIT
from conicjax.engine.progress import Bar
from conicjax.engine.result import Result, SolverState, make_result, ran_on
from conicjax.engine.route import MOST_VARIABLES, is_small
from conicjax.jaxtools.compiled import Interruptible
from conicjax.jaxtools.placement import are_cpus, devices_of, is_spread, place_of, uploaded
from conicjax.kernel import Stages, where_possible
from conicjax.solve.sharding import call_sharded
from conicjax.solve.slices import TurnCost, in_slices

WORTH_UPLOADING = 2**14  # a smaller array is passed to each slice as it is, which is quicker


class Until(NamedTuple):
    """The counts at which a run pauses."""

    step: int = NO_LIMIT
    evaluation: int = NO_LIMIT


def begin(problem: TracedProblem, x0: PyTree) -> EngineState:
    """The state before any evaluation, where the problem's arrays lie."""
    problem.check_memory(x0)
    return _prepare(Recipe.start, problem, x0)


def reopen(problem: TracedProblem, state: EngineState, unstop: bool) -> EngineState:
    """`Engine.resume`, on a copy that the slices may overwrite."""
    return _prepare(Recipe.resume, problem, state, unstop)


def _prepare(stage: Any, problem: TracedProblem, start: Any, *rest: Any) -> EngineState:
    recipe, inputs = problem.recipe(), (problem, start)
    if (place := place_of(inputs)) is not None and not is_spread(inputs):
        start = jax.device_put(start, place)
    return Stages(is_small(problem.objective))(stage, recipe, start, *rest)


def advance(problem: TracedProblem, state: EngineState, until: Until) -> Result:
    """The result of going on from a state, which is used up."""
    options = problem.options
    # A callback is Python code. From the host it compiles nothing, and its errors arrive unchanged.
    # A small solve on a CPU shows its progress from there too, since its stages are kernels.
    inputs = problem, state
    shows = options.progress and are_cpus(devices_of(inputs)) and is_small(problem.objective)
    needs_host = (options.callback is not None or shows) and not is_spread(inputs)
    on_host = options.loop == "host" or (options.loop == "auto" and needs_host)
    problem = problem.replace(objective=uploaded(problem.objective, least=WORTH_UPLOADING))
    return (_run_on_host if on_host else _run_in_slices)(problem, state, until)


def solve_slice(
    problem: TracedProblem, state: EngineState, until: Until, turns: Array
) -> tuple[tuple[SolverState, Result], Array]:
    """The state and the result after at most so many turns, and whether there is more to do.

    The state must come first, since JAX gives donated buffers to the outputs in order. Where one
    goes to another leaf, XLA for a GPU can put two leaves in one buffer (jax-ml/jax#39625).
    """
    loop, last = problem.loop(), evals_after(state, turns, until.evaluation)
    state = call_sharded(Loop.run, loop, state, until.step, last)
    return (loop.wrap(state), make_result(loop.engine, state.summary)), goes_on(state, *until)


_slice = Interruptible(solve_slice, donate_argnums=1)


def _run_in_slices(problem: TracedProblem, state: EngineState, until: Until) -> Result:
    problem = problem.replace(options=problem.options.replace(loop="auto"))  # one program for both
    cost = TurnCost.of(problem.objective, problem.suited_method(), state.method)
    if is_observed(problem.options):
        cost = cost._replace(is_known=False)

    def one_slice(last: Any, turns: Any) -> tuple[Any, Array]:
        start = state if last is None else last[0].engine
        return _slice(problem, start, until, turns)

    whole, result = in_slices(one_slice, None, cost.on(devices_of((problem, state))))
    return ran_on("fused", result.replace(state=whole))


def evaluate(
    objective: Objective,
    x: Array,
    skip: MatrixSkip | None,
    *,
    needs: MatrixKind | None,
    small: bool,
) -> Evaluation:
    def at(objective: Objective, x: Array, skip: MatrixSkip | None) -> Evaluation:
        return objective.evaluate(x, needs, skip)

    return (where_possible(at, from_python=True) if small else at)(objective, x, skip)


def multiply(objective: Objective, x: Array, v: Array, *weights: Any) -> Array | None:
    product = objective.hessian_product()
    return None if product is None else product(x, v, *weights)


@jax.jit
def _has_product(objective: Objective) -> bool | None:
    return None if objective.hessian_product() is None else True


_evaluate = Interruptible(evaluate)


def _run_on_host(problem: TracedProblem, state: EngineState, until: Until) -> Result:
    options, recipe, objective = problem.options, problem.recipe(), uploaded(problem.objective)
    call = Stages(recipe.layout.size <= MOST_VARIABLES)
    front, bar = call(Recipe.front, recipe), Bar()
    needs, small = front.engine.method.needs, is_small(objective)
    has_product = options.certify and _has_product.eval_shape(objective) is not None

    def staged(function: Any) -> Any:
        return functools.partial(Stages(small), function, objective)

    def observe(state: EngineState, stepped: Any, ended: Any) -> bool:
        if not (stepped or ended):
            return False
        view = call(View.of, front.engine, state.summary)
        return bool(notify(options, bar, stepped, ended, view))

    try:
        state = run_on_host(
            front,
            state,
            evaluate=functools.partial(_evaluate, objective, needs=needs, small=small),
            product=staged(multiply) if has_product else None,
            observer=observe if is_observed(options) else None,
            until_step=until.step,
            until_eval=until.evaluation,
            factor=None if objective.pattern is None else staged(Objective.factor),
            underflows=staged(Objective.underflows) if objective.checks_underflow else None,
        )
    finally:
        bar.close()
    result, method = call(_result, front, state)
    whole = SolverState(engine=state, method=method, layout=recipe.layout, cost=problem.cost)
    return ran_on("host", result.replace(state=whole))


def _result(front: Front, state: EngineState) -> tuple[Result, Any]:
    return make_result(front.engine, state.summary), front.engine.method
