"""One compiled loop that keeps a fixed number of lanes busy until its problems run out."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from conicjax.batch.problem_batch import ProblemBatch
from conicjax.engine.engine import EngineState, Summary, is_running
from conicjax.engine.options import NO_LIMIT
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
    if report is None and 1 < len(slots) <= lanes:
        return _run_together(batch, slots)
    return advance_lanes(batch, slots, fill_lanes(batch, slots, lanes), report)[0].summaries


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
) -> tuple[Carry, Array]:
    """Go on until all is solved, or for about so many turns. Also returns the turns taken."""
    size, lanes = len(slots), len(carry.places)

    def advance(place: Array, state: EngineState) -> EngineState:
        turn = batch.loop(slots[place]).turn
        return lax.fori_loop(0, TURNS_BETWEEN_REFILLS, lambda _, state: turn(state), state)

    def advance_all(carry: Carry, taken: Array) -> tuple[EngineState, Array]:
        if lanes > 1:
            return jax.vmap(advance)(carry.places, carry.states), taken + TURNS_BETWEEN_REFILLS
        # Without vmap, a method's conditionals skip work and its large arrays change in place.
        state = jax.tree.map(lambda a: a[0], carry.states)
        first = state.summary.num_evals
        until = None if turns is None else first + jnp.minimum(turns - taken, NO_LIMIT - first)
        state = batch.loop(slots[carry.places[0]]).run(state, until_eval=until, alone=False)
        return jax.tree.map(lambda a: a[None], state), taken + state.summary.num_evals - first

    def renew(place: Array, fresh: Array, state: EngineState) -> EngineState:
        new = batch.start(slots[place])
        # A solve writes every row of the history that its result shows, so old rows may stay.
        new = new.replace(summary=new.summary._replace(history=state.summary.history))
        return select(fresh, new, state)

    def refill(both: tuple[Carry, Array]) -> tuple[Carry, Array]:
        carry, (states, taken) = both[0], advance_all(*both)
        ended = is_running(carry.states) & ~is_running(states)
        # A lane that is still running writes its row again when it ends.
        summaries = jax.tree.map(
            lambda stored, new: stored.at[carry.places].set(new), carry.summaries, states.summary
        )
        rank = jnp.cumsum(ended, dtype=jnp.int32)
        begun, finished = lanes + carry.finished + rank, carry.finished + rank[-1]
        fresh = ended & (begun <= size)
        places = jnp.where(fresh, begun - 1, carry.places)
        if report is not None:
            report(carry.finished, finished)
        states = jax.vmap(renew)(places, fresh, states)
        return Carry(places=places, states=states, finished=finished, summaries=summaries), taken

    def unfinished(both: tuple[Carry, Array]) -> Array:
        going = both[0].finished < size
        return going if turns is None else going & (both[1] < turns)

    return lax.while_loop(unfinished, refill, (carry, jnp.int32(0)))


def _run_together(batch: ProblemBatch, slots: Array) -> Summary:
    def any_running(state: EngineState) -> Array:
        # One test for all lanes spares the select over the whole state that vmap would add.
        return lax.psum(is_running(state).astype(jnp.int32), _LANE) > 0

    def run(slot: Array, state: EngineState) -> Summary:
        return lax.while_loop(any_running, batch.loop(slot).turn, state).summary

    return jax.vmap(run, axis_name=_LANE)(slots, jax.vmap(batch.start)(slots))
