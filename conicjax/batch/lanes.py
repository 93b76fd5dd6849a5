"""One compiled loop that keeps a fixed number of lanes busy until its problems run out."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from conicjax.batch.problem_batch import ProblemBatch
from conicjax.engine.engine import EngineState, Summary, is_running
from conicjax.jaxtools.module import select

# A refill costs about one turn, and a finished lane idles for half of these on average.
TURNS_BETWEEN_REFILLS = 4

_LANE = "conicjax_lane"

ProgressCallback = Callable[[Array, Array], None]


class _Carry(NamedTuple):
    places: Array  # where in the queue each lane's problem stood
    states: EngineState
    finished: Array
    summaries: Summary


def run_lanes(
    batch: ProblemBatch, slots: Array, lanes: int, report: ProgressCallback | None = None
) -> Summary:
    """Solve the problems at `slots`. `report` is told the count finished before and after a refill.

    Whatever the lanes share stays unbatched, since each problem's loop is built inside `vmap`.
    """
    if len(slots) == 0:
        return jax.vmap(batch.start)(slots).summary
    if min(lanes, len(slots)) == 1:
        return _run_in_turn(batch, slots, report)
    if report is None and len(slots) <= lanes:
        return _run_together(batch, slots)
    return _run_with_refills(batch, slots, min(lanes, len(slots)), report)


def _run_in_turn(batch: ProblemBatch, slots: Array, report: ProgressCallback | None) -> Summary:
    # Without vmap, a method's conditionals skip work and its large arrays change in place.
    def solve(before: Array, slot: Array) -> tuple[Array, Summary]:
        state = batch.loop(slot).run(batch.start(slot))
        # Counting from the status puts the report after the solve.
        after = before + (~is_running(state)).astype(jnp.int32)
        if report is not None:
            report(before, after)
        return after, state.summary

    return lax.scan(solve, jnp.int32(0), slots)[1]


def _run_together(batch: ProblemBatch, slots: Array) -> Summary:
    def any_running(state: EngineState) -> Array:
        # One test for all lanes spares the select over the whole state that vmap would add.
        return lax.psum(is_running(state).astype(jnp.int32), _LANE) > 0

    def run(slot: Array, state: EngineState) -> Summary:
        return lax.while_loop(any_running, batch.loop(slot).turn, state).summary

    return jax.vmap(run, axis_name=_LANE)(slots, jax.vmap(batch.start)(slots))


def _run_with_refills(
    batch: ProblemBatch, slots: Array, lanes: int, report: ProgressCallback | None
) -> Summary:
    size = len(slots)

    def advance(place: Array, state: EngineState) -> EngineState:
        turn = batch.loop(slots[place]).turn
        return lax.fori_loop(0, TURNS_BETWEEN_REFILLS, lambda _, state: turn(state), state)

    def renew(place: Array, fresh: Array, state: EngineState) -> EngineState:
        new = batch.start(slots[place])
        # A solve writes every row of the history that its result shows, so old rows may stay.
        new = new.replace(summary=new.summary._replace(history=state.summary.history))
        return select(fresh, new, state)

    def refill(carry: _Carry) -> _Carry:
        states = jax.vmap(advance)(carry.places, carry.states)
        ended = is_running(carry.states) & ~is_running(states)
        # A lane that is still running writes its row again when it ends.
        summaries = jax.tree.map(
            lambda stored, new: stored.at[carry.places].set(new), carry.summaries, states.summary
        )
        rank = jnp.cumsum(ended, dtype=jnp.int32)
        taken = lanes + carry.finished + rank
        fresh = ended & (taken <= size)
        places = jnp.where(fresh, taken - 1, carry.places)
        if report is not None:
            report(carry.finished, carry.finished + rank[-1])
        states = jax.vmap(renew)(places, fresh, states)
        return _Carry(
            places=places, states=states, finished=carry.finished + rank[-1], summaries=summaries
        )

    places = jnp.arange(lanes, dtype=jnp.int32)
    states = jax.vmap(batch.start)(slots[:lanes])
    summaries = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), states.summary)
    carry = _Carry(places=places, states=states, finished=jnp.int32(0), summaries=summaries)
    return lax.while_loop(lambda carry: carry.finished < size, refill, carry).summaries
