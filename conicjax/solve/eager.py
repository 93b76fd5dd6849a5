"""One solve outside any transform: in the host loop, in slices of the fused one, or in both."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from conicjax.core.layout import Layout, PyTree
from conicjax.core.method import Method
from conicjax.engine.engine import Engine, EngineState
from conicjax.engine.host_loop import Recipe, light_result, light_start, prepare_turn, run_on_host
from conicjax.engine.loop import Loop, goes_on
from conicjax.engine.objective import Objective, trace_objective
from conicjax.engine.observers import is_observed
from conicjax.engine.options import NO_LIMIT, Options
from conicjax.engine.pace import (
    CALL,
    IN_ALL_CALLS,
    SPREAD,
    Pace,
    gains_little,
    in_slices,
    refuse_host_loop,
)
from conicjax.engine.result import Result, SolverState, make_result
from conicjax.jaxtools.light.function import Light
from conicjax.jaxtools.once import once_per_type
from conicjax.jaxtools.partition import Partition, call_partitioned
from conicjax.jaxtools.placement import is_spread, put_beside
from conicjax.solve.sharding import call_sharded

# A `Solver` chooses its loop by the state's own count, so that a resumed solve rounds as an
# unbroken one does. Only after this long does it heed the calls before.
SOLVER_PATIENCE = 5.0


class Goal(NamedTuple):
    """How far to take a state."""

    resume: bool = False  # go beyond a limit or a gtol that it stopped at
    unstop: bool = False  # go on where a callback stopped it
    until_step: int = NO_LIMIT
    until_eval: int = NO_LIMIT


class _Plan(NamedTuple):
    objective: Objective  # without its arrays
    cost: float
    pace: Pace


@once_per_type
def _plan(fun_args: Partition, method: Method, options: Options, *, layout: Layout) -> _Plan:
    objective = trace_objective(fun_args, layout, options).replace(arrays=[])
    return _Plan(objective, objective.cost, Pace())


class EagerSolve:
    def __init__(
        self, fun_args: object, layout: Layout, method: Method, options: Options, start: object
    ) -> None:
        """`start` is x0, or the `SolverState` to go on from."""

        def planned(partition: Partition) -> tuple[_Plan, list[Array]]:
            return _plan(partition, method, options, layout=layout), partition.arrays

        self._plan, arrays = call_partitioned(planned, fun_args)
        self._objective = self._plan.objective.replace(arrays=arrays)
        self._method, self._options = method, options.replace(grad=self._objective.grad)
        self._cost = start.cost if isinstance(start, SolverState) else self._plan.cost
        self._inputs = jax.tree.leaves((self._objective, method, options, start))
        self.is_spread = is_spread(self._inputs)
        if self.is_spread:
            refuse_host_loop(options, SPREAD)

    def minimize(self, x0: PyTree) -> Result:
        return self._solve(x0, None, Goal(), IN_ALL_CALLS)

    def init(self, x0: PyTree) -> Result:
        return self._solve(x0, None, Goal(until_eval=1), SOLVER_PATIENCE)

    def advance(self, state: SolverState, goal: Goal) -> Result:
        return self._solve(None, state.engine, goal, SOLVER_PATIENCE)

    def _solve(self, x0: PyTree, state: EngineState | None, goal: Goal, patience: float) -> Result:
        allowance = self._allowance(patience)
        own = state is None and goal.until_eval == NO_LIMIT
        if allowance > 0:
            engine, state = self._run_on_host(x0, state, goal, allowance)
            if not goes_on(state, goal.until_step, goal.until_eval):
                return self._result(engine, state)
            state = put_beside(state, self._inputs)
        elif state is None:
            state = _fresh(self._objective, self._method, self._options, x0, cost=self._cost)
        return self._run_fused(state, goal, own)

    def _allowance(self, patience: float) -> float:
        # An observer's calls to the host cost a fused loop as much as the host loop does.
        loop = self._options.loop
        loop = "host" if loop == "auto" and is_observed(self._options) else loop
        return 0 if self.is_spread else self._plan.pace.allowance(loop, patience)

    def _run_on_host(
        self, x0: PyTree, state: EngineState | None, goal: Goal, allowance: float
    ) -> tuple[Engine, EngineState]:
        recipe = Recipe.of(self._objective, self._method, self._options, self._cost)
        if given := state is not None:
            engine = _light_engine(recipe)
            state = state.with_status(_light_status(engine, state, goal))
        else:
            engine, state = light_start(recipe, x0)
        turn, first = prepare_turn(engine, state), int(state.summary.num_evals)
        if given and not turn.uses_numpy:
            state = jax.device_put(state, may_alias=False)  # the turn overwrites it
        overhead = 0 if gains_little(turn.overhead, self._cost) else turn.overhead
        if first * overhead >= allowance:
            return engine, state
        until_eval = int(min(goal.until_eval, allowance / overhead + 1 if overhead else NO_LIMIT))
        limits = goal.until_step, until_eval
        state = run_on_host(self._objective, engine, self._options, state, *limits)
        if overhead:
            self._plan.pace.spent += CALL + overhead * (int(state.summary.num_evals) - first)
        return engine, state

    def _result(self, engine: Engine, state: EngineState) -> Result:
        whole = SolverState(
            engine=state, method=engine.method, layout=engine.layout, cost=self._cost
        )
        result = light_result(engine, state.summary).replace(state=whole)
        return put_beside(result, self._inputs)

    def _run_fused(self, state: EngineState, goal: Goal, own: bool) -> Result:
        """A state that is this solve's `own` is overwritten, which spares its memory."""
        run = _overwriting_slice if own else _slice

        problem = self._objective, self._method, self._options

        def advance(last: Any, turns: Any) -> tuple[Any, Array]:
            given = state if last is None else last.state.engine
            return run(*problem, given, goal, turns, cost=self._cost)

        return in_slices(advance, None, self._plan.pace)  # type: ignore[return-value]


def _reopened_status(engine: Engine, state: EngineState, goal: Goal) -> Array:
    resumed = engine.resume(state, goal.unstop).summary.status
    return jnp.where(goal.resume, resumed, state.summary.status)


_light_engine, _light_status = Light(Recipe.engine), Light(_reopened_status)


@functools.partial(jax.jit, static_argnames="cost")
def _fresh(
    objective: Objective, method: Method, options: Options, x0: PyTree, cost: float
) -> EngineState:
    return Loop.build(objective, method, options, cost).init(objective.layout.flatten(x0))


def _run_slice(
    objective: Objective,
    method: Method,
    options: Options,
    state: EngineState,
    goal: Goal,
    turns: Array,
    cost: float,
) -> tuple[Result, Array]:
    """The result after at most so many turns; how many were taken, and if more are to come."""
    loop, first = Loop.build(objective, method, options, cost), state.summary.num_evals
    state = state.with_status(_reopened_status(loop.engine, state, goal))
    until_eval = first + jnp.minimum(turns, goal.until_eval - first)
    state = call_sharded(Loop.run, loop, state, goal.until_step, until_eval)
    going = goes_on(state, goal.until_step, goal.until_eval).astype(jnp.int32)
    result = make_result(loop.engine, state.summary, loop.wrap(state))
    return result, jnp.stack([state.summary.num_evals - first, going])


_slice = jax.jit(_run_slice, static_argnames="cost")
_overwriting_slice = jax.jit(_run_slice, static_argnames="cost", donate_argnames="state")
