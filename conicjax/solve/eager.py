"""One solve outside any transform: in the host loop, in slices of the fused one, or in both."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from conicjax.core.layout import Layout, PyTree
from conicjax.core.method import Method
from conicjax.engine.engine import Engine, EngineState
from conicjax.engine.host_loop import (
    Evaluator,
    Recipe,
    light_result,
    light_start,
    prepare_turn,
    run_on_host,
)
from conicjax.engine.loop import goes_on
from conicjax.engine.objective import Objective
from conicjax.engine.observers import is_observed
from conicjax.engine.options import NO_LIMIT, Options
from conicjax.engine.pace import (
    CALL,
    IN_ALL_CALLS,
    IN_ONE_CALL,
    SLICE,
    SPREAD,
    Pace,
    gains_little,
    in_slices,
    loss_by_haste,
    refuse_host_loop,
)
from conicjax.engine.result import Result, SolverState
from conicjax.engine.trace import on_program_of, trace_objective
from conicjax.jaxtools.light.function import Light, LightFunction
from conicjax.jaxtools.once import once_per_type
from conicjax.jaxtools.partition import Partition, call_partitioned
from conicjax.jaxtools.placement import is_spread, place_of, put_beside, uploaded
from conicjax.jaxtools.watch import Latest
from conicjax.solve import slices
from conicjax.solve.slices import Goal, Task, with_opening

# A `Solver` chooses its loop by the state's own count, so that a resumed solve rounds as an
# unbroken one does. Only after this long does it heed the calls before.
SOLVER_PATIENCE = 5.0
WORTH_UPLOADING = 2**14  # a smaller array is passed to each slice as it is, which is quicker


@dataclasses.dataclass
class _Memo:
    """What is kept for one program of the objective, method and set of options."""

    cost: float
    pace: Pace
    brief: bool = False  # the last solve in the host loop took less than a slice
    haste: float = 0  # as `loss_by_haste` gives it


def _without_arrays(fun_args: Partition, layout: Layout, options: Options) -> Objective:
    return uploaded(trace_objective(fun_args, layout, options).replace(arrays=[]))


@once_per_type
def _first_trace(
    fun_args: Partition, method: Method | None, options: Options, *, layout: Layout
) -> Latest[tuple[Objective, _Memo]]:
    objective = _without_arrays(fun_args, layout, options)
    return Latest((objective, _Memo(objective.cost, Pace())))


def remembered_trace(
    fun_args: Partition, layout: Layout, method: Method | None, options: Options
) -> tuple[Objective, _Memo]:
    """The objective at the present version of its data, which is traced only if that is new."""

    def renew(old: tuple[Objective, _Memo]) -> tuple[tuple[Objective, _Memo], object]:
        new = _without_arrays(fun_args, layout, options)
        same = on_program_of(old[0], new)
        return (new, _Memo(new.cost, Pace())) if same is None else (same, old[1]), new

    objective, memo = _first_trace(fun_args, method, options, layout=layout).get(renew)
    return objective.replace(arrays=uploaded(fun_args.arrays, least=WORTH_UPLOADING)), memo


_light_engine, _light_reopen = Light(Recipe.engine), Light(Goal.reopen)


class EagerSolve:
    def __init__(
        self, fun_args: object, layout: Layout, method: Method, options: Options, start: object
    ) -> None:
        """`start` is x0, or the `SolverState` to go on from."""
        objective, self._memo = call_partitioned(
            lambda partition: remembered_trace(partition, layout, method, options), fun_args
        )
        self._task = Task(
            objective=objective,
            method=method,
            options=options if options.grad == objective.grad else options.replace(grad="supplied"),
            cost=start.cost if isinstance(start, SolverState) else self._memo.cost,
        )
        self._inputs = jax.tree.leaves((self._task, start))
        self.is_spread = is_spread(self._inputs)
        if self.is_spread:
            refuse_host_loop(options, SPREAD)

    def minimize(self, x0: PyTree) -> Result:
        memo = self._memo
        if self._allowance(IN_ALL_CALLS) or not memo.brief:
            return self._solve(x0, None, Goal(), IN_ALL_CALLS)
        # Brief solves wait mostly for the compiler and for Python, so each is a single call.
        loss = memo.haste if memo.pace.spent < IN_ONE_CALL else 0
        first = functools.partial(slices.compiled(Task.first_slice, bool(loss)), self._task, x0)
        result = self._run_fused(first, Goal(), hasty=bool(loss), overwrites=True)
        if loss:
            memo.pace.spent += loss * int(result.num_evals)
        return result

    def init(self, x0: PyTree) -> Result:
        return self._solve(x0, None, Goal(until_eval=1), SOLVER_PATIENCE)

    def advance(self, state: SolverState, goal: Goal) -> Result:
        return self._solve(None, state.engine, goal, SOLVER_PATIENCE)

    def _solve(self, x0: PyTree, state: EngineState | None, goal: Goal, patience: float) -> Result:
        # A state that the user never sees is overwritten, which spares its memory.
        overwrites = state is None and goal == Goal()
        if allowance := self._allowance(patience):
            engine, state = self._run_on_host(x0, state, goal, allowance)
            if not goes_on(state, goal.until_step, goal.until_eval):
                return self._result(engine, state)
            state = put_beside(state, self._inputs)
        elif state is None:
            state = slices.start(self._task, x0)
        run = slices.compiled(Task.next_slice, False, overwrites)
        first = functools.partial(run, self._task, state, goal)
        return self._run_fused(first, goal, hasty=False, overwrites=overwrites)

    def _allowance(self, patience: float) -> float:
        # An observer's calls to the host cost a fused loop as much as the host loop does.
        options = self._task.options
        loop = "host" if options.loop == "auto" and is_observed(options) else options.loop
        return 0 if self.is_spread else self._memo.pace.allowance(loop, patience)

    def _run_on_host(
        self, x0: PyTree, state: EngineState | None, goal: Goal, allowance: float
    ) -> tuple[Engine, EngineState]:
        task = self._task
        recipe = Recipe.of(task.objective, task.method, task.options, task.cost)
        if state is None:
            engine, state = light_start(recipe, x0)
            turn = prepare_turn(engine, state)
        else:
            turn = prepare_turn(engine := _light_engine(recipe), state)
            state = with_opening(state, *_light_reopen(goal, engine, state))
            if not turn.uses_numpy:  # then it overwrites the state
                state = jax.device_put(state, may_alias=False)
        overhead = 0 if gains_little(turn.overhead, task.cost) else turn.overhead
        until_eval = int(min(goal.until_eval, allowance / overhead if overhead else NO_LIMIT))
        first, began = int(state.summary.num_evals), time.perf_counter()
        self._memo.haste = loss_by_haste(turn, self._memo.cost, self._inputs)
        evaluator = Evaluator(task.objective, place_of(self._inputs), bool(self._memo.haste))
        state = run_on_host(evaluator, engine, task.options, state, goal.until_step, until_eval)
        if overhead:
            self._note(turn, int(state.summary.num_evals) - first, time.perf_counter() - began)
        return engine, state

    def _note(self, turn: LightFunction, turns: int, seconds: float) -> None:
        memo = self._memo
        memo.pace.spent += CALL + turns * turn.overhead
        memo.pace.note(turns, seconds)
        memo.brief = 0 < turns * turn.overhead < SLICE / 4 and seconds < 4 * SLICE

    def _result(self, engine: Engine, state: EngineState) -> Result:
        cost = self._task.cost
        whole = SolverState(engine=state, method=engine.method, layout=engine.layout, cost=cost)
        return put_beside(light_result(engine, state.summary).replace(state=whole), self._inputs)

    def _run_fused(
        self, first: Callable[..., Any], goal: Goal, hasty: bool, overwrites: bool
    ) -> Result:
        def advance(last: Any, turns: Any) -> tuple[Any, Array]:
            if last is None:
                return first(turns)
            run = slices.compiled(Task.next_slice, hasty, overwrites)
            return run(self._task, last.state.engine, goal, turns)

        return in_slices(advance, None, self._memo.pace)  # type: ignore[return-value]
