"""One compiled loop that keeps a fixed number of lanes busy until its problems run out."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from conicjax.batch.problem_batch import ProblemBatch
from conicjax.engine.engine import EngineState, Summary, is_claimed, is_descending, is_running
from conicjax.engine.loop import Loop, evals_after
from conicjax.jaxtools.conditional import in_any_lane
from conicjax.jaxtools.module import select

# A refill costs about one turn, and a finished lane idles for half of these on average.
TURNS_BETWEEN_REFILLS = 4

_LANE = "conicjax_lane"

ProgressCallback = Callable[[Array, Array], None]


class Carry(NamedTuple):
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
    return advance_lanes(batch, slots, fill_lanes(batch, slots, lanes), report).summaries


def fill_lanes(batch: ProblemBatch, slots: Array, lanes: int) -> Carry:
    states = jax.vmap(batch.start)(slots[:lanes])
    return Carry(
        places=jnp.arange(min(lanes, len(slots)), dtype=jnp.int32),
        states=states,
        finished=jnp.int32(0),
        summaries=jax.tree.map(
            lambda a: jnp.zeros((len(slots), *a.shape[1:]), a.dtype), states.summary
        ),
    )


def advance_lanes(
    batch: ProblemBatch,
    slots: Array,
    carry: Carry,
    report: ProgressCallback | None,
    turns: Array | None = None,
) -> Carry:
    """Go on until all is solved, or for about so many turns."""
    size, lanes = len(slots), len(carry.places)
    if lanes == 1:
        return _advance_in_turn(batch, slots, carry, report, turns)
    if lanes == size and report is None:
        return _advance_together(batch, slots, carry, turns)

    def advance(queued: Array, place: Array, state: EngineState) -> EngineState:
        loop = batch.loop(slots[place])
        state = lax.fori_loop(0, TURNS_BETWEEN_REFILLS, lambda _, s: _turn(loop, s), state)
        # A certificate takes all lanes as long as one. So claims wait until they are many, or
        # until they are all there is, once no problem waits for a lane.
        due = _count(is_descending(state)) <= _count(is_claimed(state) & queued)
        return loop.settle(state, due)

    def renew(place: Array, fresh: Array, state: EngineState) -> EngineState:
        new = batch.start(slots[place])
        # A solve writes every row of the history that its result shows, so old rows may stay.
        new = new.replace(summary=new.summary._replace(history=state.summary.history))
        return select(fresh, new, state)

    def refill(both: tuple[Carry, Array]) -> tuple[Carry, Array]:
        carry, taken = both[0], both[1] + TURNS_BETWEEN_REFILLS
        each = functools.partial(advance, lanes + carry.finished < size)
        states = jax.vmap(each, axis_name=_LANE)(carry.places, carry.states)
        ended = is_running(carry.states) & ~is_running(states)
        # A lane that is still running writes its row again when it ends.
        summaries = jax.tree.map(
            lambda stored, new: stored.at[carry.places].set(new, unique_indices=True),
            carry.summaries,
            states.summary,
        )
        rank = jnp.cumsum(ended, dtype=jnp.int32)
        begun, finished = lanes + carry.finished + rank, carry.finished + rank[-1]
        fresh = ended & (begun <= size)
        places = jnp.where(fresh, begun - 1, carry.places)
        if report is not None:
            report(carry.finished, finished)
        states = jax.vmap(renew)(places, fresh, states)
        return Carry(places=places, states=states, finished=finished, summaries=summaries), taken

    goes_on = functools.partial(_goes_on, size, turns)
    return lax.while_loop(goes_on, refill, (carry, jnp.int32(0)))[0]


def _goes_on(size: int, turns: Array | None, both: tuple[Carry, Array]) -> Array:
    going = both[0].finished < size
    return going if turns is None else going & (both[1] < turns)


def _advance_together(
    batch: ProblemBatch, slots: Array, carry: Carry, turns: Array | None
) -> Carry:
    """A lane for every problem. With nothing to refill, the claims wait for the last descent."""

    def run(slot: Array, state: EngineState) -> EngineState:
        loop = batch.loop(slot)

        def one_round(state: EngineState) -> EngineState:
            state = loop.descend(state, None, None if turns is None else evals_after(state, turns))
            return loop.settle(state, ~in_any_lane(is_descending(state)))

        if turns is not None:
            return one_round(state)
        return lax.while_loop(lambda state: in_any_lane(is_running(state)), one_round, state)

    states = jax.vmap(run)(slots, carry.states)
    finished = jnp.sum(~is_running(states), dtype=jnp.int32)
    return carry._replace(states=states, finished=finished, summaries=states.summary)


def _advance_in_turn(
    batch: ProblemBatch,
    slots: Array,
    carry: Carry,
    report: ProgressCallback | None,
    turns: Array | None,
) -> Carry:
    """One problem after another, with no vmap: branches skip work, and arrays change in place.

    The problems that need no certificate pass through a loop that holds none, which is small
    enough for XLA to make one kernel of it. On a CPU this is two to four times as fast as lanes,
    so it serves the small problems that our own kernel cannot.
    """
    goes_on = functools.partial(_goes_on, len(slots), turns)

    def descend(both: tuple[Carry, Array]) -> tuple[Carry, Array]:
        (place, state, before, summaries), taken = both
        first = state.summary.num_evals
        until = None if turns is None else evals_after(state, turns - taken)
        state = batch.loop(_at(slots, place)).descend(state, None, until)
        summaries = jax.tree.map(functools.partial(_put, place), summaries, state.summary)
        taken, ended = taken + state.summary.num_evals - first, ~is_running(state)
        finished = before + ended.astype(jnp.int32)
        if report is not None:
            report(before, finished)
        place = jnp.minimum(finished, len(slots) - 1)
        state = select(ended, batch.start(_at(slots, place)), state)
        return Carry(place, state, finished, summaries), taken

    def one_round(both: tuple[Carry, Array]) -> tuple[Carry, Array]:
        carry, taken = lax.while_loop(
            lambda b: goes_on(b) & ~is_claimed(b[0].states), descend, both
        )
        state = batch.loop(_at(slots, carry.places)).settle(carry.states)
        spent = state.summary.num_evals - carry.states.summary.num_evals
        return carry._replace(states=state), taken + spent

    def with_lane(change: Callable[[Array], Array], carry: Carry) -> Carry:
        return carry._replace(
            places=change(carry.places), states=jax.tree.map(change, carry.states)
        )

    alone, _ = lax.while_loop(goes_on, one_round, (with_lane(lambda a: a[0], carry), jnp.int32(0)))
    return with_lane(lambda a: a[None], alone)


def _at(rows: Array, place: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, place, keepdims=False, allow_negative_indices=False)


def _put(place: Array, rows: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, place, 0, allow_negative_indices=False)


def _count(flag: Array) -> Array:
    return lax.psum(flag.astype(jnp.int32), _LANE)


def _turn(loop: Loop, state: EngineState) -> EngineState:
    """A turn of one lane. One that waits for its certificate must stay as it is."""
    after = loop.turn(state)
    return select(is_claimed(state), state, after) if loop.engine.is_reviewed else after
