"""A batch in the host loop: NumPy takes the turns of many lanes at once."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from conicjax.batch.footprint import Footprint
from conicjax.batch.problem_batch import Mapped, ProblemBatch, is_mapped, map_mapped
from conicjax.core.method import MatrixKind, Point
from conicjax.engine.engine import Engine, Summary, is_running
from conicjax.engine.host_loop import (
    Found,
    Recipe,
    evaluate,
    light_ask,
    light_result,
    light_start,
    prepare_turn,
)
from conicjax.engine.pace import CALL, OPERATION
from conicjax.engine.result import Result
from conicjax.jaxtools.interruptible import Interruptible
from conicjax.jaxtools.light.function import LightFunction
from conicjax.jaxtools.light.interpreter import take_lanes
from conicjax.jaxtools.placement import put_beside, uploaded

# The lanes of one group hold about this many numbers, which outweighs the cost of NumPy's calls.
GROUP = 2**22
KEPT_BUSY = 0.75  # finished lanes are dropped once fewer than this share still run
USUAL_TURNS = 20  # few solves take less


class _Stages(NamedTuple):
    start: LightFunction
    ask: LightFunction
    turn: LightFunction
    result: LightFunction


def solve_on_host(batch: ProblemBatch, footprint: Footprint, allowance: float) -> Result | None:
    """The results; or None if NumPy cannot take the turns, or they outlast the allowance."""
    assert batch.objective is not None
    _, x0, method, options = batch.problem
    # A batch that is given up starts anew, which is safe only if the work lost can be reckoned.
    unknown = batch.objective.function.has_while_loop or batch.objective.cost == np.inf
    if unknown and allowance < np.inf:
        return None
    inputs = Recipe.of(batch.objective, method, options, batch.objective.cost), x0
    stages = _prepare(map_mapped(lambda mapped: _first(mapped, batch), inputs))
    if not all(stage.takes_lanes for stage in stages):
        return None
    solve = _HostBatch(batch, footprint, stages, allowance)
    if solve.seconds(batch.size) * USUAL_TURNS > allowance:
        return None
    try:
        width = max(GROUP // footprint.own, 1)
        groups = np.array_split(np.arange(batch.size, dtype=np.int32), -(-batch.size // width))
        finished = all(solve.group(inputs, slots) for slots in groups)
    finally:
        footprint.pace.spent += CALL + solve.spent
        if footprint.meter is not None:
            footprint.meter.reset()
    if not finished:
        return None
    results = jax.tree.map(lambda a: a.reshape(batch.shape + a.shape[1:]), solve.results)
    return put_beside(results, batch)


def _first(mapped: Mapped, batch: ProblemBatch) -> np.ndarray:
    return mapped.in_lanes(np.unravel_index([0], batch.shape))[..., 0]


def _prepare(one_problem: tuple[Recipe, Any]) -> _Stages:
    start = light_start.prepare(*one_problem)
    engine, state = start(*one_problem)
    ask, result = light_ask.prepare(engine, state), light_result.prepare(engine, state.summary)
    return _Stages(start=start, ask=ask, turn=prepare_turn(engine, state), result=result)


@Interruptible
def _evaluate(batch: ProblemBatch, slots: Array, x: Array, *, needs: MatrixKind | None) -> Found:
    def one(slot: Array, x: Array) -> Found:
        assert batch.objective is not None
        return evaluate(
            batch.objective.replace(arrays=batch.at(slot).fun_args.arrays), x, needs=needs
        )

    return jax.vmap(one, in_axes=-1, out_axes=-1)(slots, x)


def _take(tree: Any, lanes: np.ndarray) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, take_lanes(leaves, lanes))


class _HostBatch:
    def __init__(
        self, batch: ProblemBatch, footprint: Footprint, stages: _Stages, allowance: float
    ) -> None:
        self._batch = uploaded(batch)
        self._stages, self._allowance, self._meter = stages, allowance, footprint.meter
        self._width = min(max(footprint.lanes("cpu"), GROUP // 32 // footprint.own), batch.size)
        assert batch.objective is not None
        self._cost = np.nan_to_num(batch.objective.cost, posinf=0)
        self._finished, self.spent = 0, 0.0
        self.results: Any = None

    def seconds(self, lanes: int) -> float:
        """For one turn, with the evaluations. A step on lanes takes NumPy four times as long."""
        turn = self._stages.turn
        return 4 * turn.seconds_for_steps + lanes * (
            turn.seconds_for_numbers + OPERATION * self._cost
        )

    def group(self, inputs: tuple[Recipe, Any], slots: np.ndarray) -> bool:
        """Solve these problems, unless the allowance runs out."""
        places = np.unravel_index(slots, self._batch.shape)

        def in_lanes(node: Any) -> np.ndarray:
            return node.in_lanes(places) if is_mapped(node) else np.asarray(node)[..., None]

        start, ask, turn, _ = self._stages
        engine, state = start.over_lanes(*jax.tree.map(in_lanes, inputs, is_leaf=is_mapped))
        while self.spent <= self._allowance:
            self.spent += self.seconds(len(slots))
            x, _ = ask.over_lanes(engine, state)
            f, g, *rest = self._evaluate(slots, x, engine.method.needs)
            state = turn.over_lanes(engine, state, Point(x, f, g), *rest)
            running = np.broadcast_to(is_running(state), slots.shape)
            if running.mean() < KEPT_BUSY:
                ended, going = np.flatnonzero(~running), np.flatnonzero(running)
                self._keep(slots[ended], *_take((engine, state.summary), ended))
                if not going.size:
                    return True
                slots, (engine, state) = slots[going], _take((engine, state), going)
        return False

    def _evaluate(self, slots: np.ndarray, x: np.ndarray, needs: MatrixKind | None) -> Any:
        count, x = len(slots), np.broadcast_to(x, (len(x), len(slots)))
        padded = np.minimum(np.arange(count + -count % self._width), count - 1)
        parts = [
            _evaluate(self._batch, slots[lanes], x.take(lanes, -1), needs=needs)
            for lanes in padded.reshape(-1, self._width)
        ]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces, -1)[..., :count], *parts)

    def _keep(self, slots: np.ndarray, engine: Engine, summary: Summary) -> None:
        new = self._stages.result.over_lanes(engine, summary)
        new = jax.tree.map(lambda a: np.moveaxis(np.atleast_1d(a), -1, 0), new)
        if self.results is None:
            size = self._batch.size
            self.results = jax.tree.map(lambda a: np.empty((size, *a.shape[1:]), a.dtype), new)
        jax.tree.map(lambda rows, a: rows.__setitem__(slots, a), self.results, new)
        self._finished += len(slots)
        if self._meter is not None:
            self._meter.show(0, self._finished)
