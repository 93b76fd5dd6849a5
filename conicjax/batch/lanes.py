"""One compiled loop that keeps a fixed number of lanes busy until its problems run out."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from conicjax.batch.problem_batch import Family
from conicjax.engine.engine import EngineState, Tally, is_running
from conicjax.jaxtools.module import select

# A refill costs about one turn, and a finished lane idles for half of these on average.
TURNS_BETWEEN_REFILLS = 4

_LANE = "conicjax_lane"

Report = Callable[[Array, Array], None]


class _Carry(NamedTuple):
    places: Array  # where in the queue each lane's problem stood
    states: EngineState
    finished: Array
    tallies: Tally


def run_lanes(family: Family, slots: Array, lanes: int, report: Report | None = None) -> Tally:
    """Solve the problems at `slots`. `report` is told the count finished before and after a refill.

    Whatever the lanes share stays unbatched, since each problem's loop is built inside `vmap`.
    """
    if len(slots) == 0:
        return jax.vmap(family.start)(slots).tally
    if min(lanes, len(slots)) == 1:
        return _run_in_turn(family, slots, report)
    if report is None and len(slots) <= lanes:
        return _run_together(family, slots)
    return _run_with_refills(family, slots, min(lanes, len(slots)), report)


def _run_in_turn(family: Family, slots: Array, report: Report | None) -> Tally:
    # Without vmap, a method's conditionals skip work and its large arrays change in place.
    def solve(before: Array, slot: Array) -> tuple[Array, Tally]:
        state = family.loop(slot).run(family.start(slot))
        # Counting from the status puts the report after the solve.
        after = before + (~is_running(state)).astype(jnp.int32)
        if report is not None:
            report(before, after)
        return after, state.tally

    return lax.scan(solve, jnp.int32(0), slots)[1]


def _run_together(family: Family, slots: Array) -> Tally:
    def any_running(state: EngineState) -> Array:
        # One test for all lanes spares the select over the whole state that vmap would add.
        return lax.psum(is_running(state).astype(jnp.int32), _LANE) > 0

    def run(slot: Array, state: EngineState) -> Tally:
        return lax.while_loop(any_running, family.loop(slot).turn, state).tally

    return jax.vmap(run, axis_name=_LANE)(slots, jax.vmap(family.start)(slots))


def _run_with_refills(family: Family, slots: Array, lanes: int, report: Report | None) -> Tally:
    size = len(slots)

    def advance(place: Array, state: EngineState) -> EngineState:
        turn = family.loop(slots[place]).turn
        return lax.fori_loop(0, TURNS_BETWEEN_REFILLS, lambda _, state: turn(state), state)

    def renew(place: Array, fresh: Array, state: EngineState) -> EngineState:
        new = family.start(slots[place])
        # A solve writes every row of the history that its result shows, so old rows may stay.
        new = new._replace(tally=new.tally._replace(history=state.tally.history))
        return select(fresh, new, state)

    def refill(carry: _Carry) -> _Carry:
        states = jax.vmap(advance)(carry.places, carry.states)
        ended = is_running(carry.states) & ~is_running(states)
        # A lane that is still running writes its row again when it ends.
        tallies = jax.tree.map(
            lambda stored, new: stored.at[carry.places].set(new), carry.tallies, states.tally
        )
        rank = jnp.cumsum(ended, dtype=jnp.int32)
        taken = lanes + carry.finished + rank
        fresh = ended & (taken <= size)
        places = jnp.where(fresh, taken - 1, carry.places)
        if report is not None:
            report(carry.finished, carry.finished + rank[-1])
        states = jax.vmap(renew)(places, fresh, states)
        return _Carry(places, states, carry.finished + rank[-1], tallies)

    places = jnp.arange(lanes, dtype=jnp.int32)
    states = jax.vmap(family.start)(slots[:lanes])
    tallies = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), states.tally)
    carry = _Carry(places, states, jnp.int32(0), tallies)
    return lax.while_loop(lambda carry: carry.finished < size, refill, carry).tallies
