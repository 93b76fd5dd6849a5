"""Derivatives through the iterations of a solve.

The result comes from the ordinary loop, so it is the same as without derivatives and a callback
sees each step once. The derivatives come from a replay, in a loop that reverse mode can pass.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from conicjax.autodiff.modes import in_both_modes
from conicjax.core.method import MatrixKind, MatrixSkip
from conicjax.core.status import Status
from conicjax.engine.engine import EngineState, is_claimed, is_running
from conicjax.engine.loop import Loop
from conicjax.engine.objective import Evaluation, Objective
from conicjax.jaxtools.conditional import in_any_lane, only_if
from conicjax.jaxtools.jaxprs import TracedFunction, trace
from conicjax.jaxtools.module import Module, select, static
from conicjax.jaxtools.tangents import LeafSelection, gate
from conicjax.jaxtools.transposable import transposable

# The most states that one level of checkpoints holds. Each further level replays the solve once
# more, and compiles one more copy of it.
WIDTH = 32
MOST_STATES = 4 * WIDTH  # in all the levels, for the default limit on steps
# Room for the turns of a solve. A search gives up after 60 trials, and may then restart once.
TURNS_PER_STEP, SPARE_TURNS = 64, 192


def unrolled(
    advance: Callable[..., EngineState],
    steps: int | None,
    loop: Loop,
    state: EngineState,
    until: Any,
) -> EngineState:
    """`advance(loop, state, until)`, which takes at most `steps` steps, with its derivatives.

    If `steps` is None, it takes a single turn.
    """

    def rule(primals: Any, tangents: Any) -> tuple[EngineState, EngineState]:
        end = advance(*lax.stop_gradient(primals))
        moving, in_loop = LeafSelection.moving(tangents), LeafSelection.moving(tangents[0])
        in_objective = LeafSelection.moving(tangents[0].objective)

        def replayed(leaves: list[Array]) -> EngineState:
            loop, state, until = moving.put(primals, leaves)
            turn = functools.partial(_turn, _silent(loop, in_objective), in_loop, steps is not None)
            last = _last_step(end, until)
            return _graft(end, _replay(turn, state, last, _turn_bound(loop, steps)))

        return jax.jvp(replayed, (moving.take(primals),), (moving.take(tangents),))

    differentiable = jax.custom_jvp(lambda *args: advance(*args))
    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable(loop, state, until)


@jax.custom_jvp
def _graft(values: EngineState, replayed: EngineState) -> EngineState:
    """`values`, with the derivatives of `replayed`."""
    return values


_graft.defjvp(lambda primals, tangents: (_graft(*primals), tangents[1]))


class _Screened(Module):
    """An objective that passes no derivative from a point where it is not finite."""

    objective: Objective
    moving: LeafSelection = static()
    # The replay gives no status, and takes no sparse factor, which has no derivative.
    checks_underflow, pattern = False, None

    @property
    def has_while_loop(self) -> bool:
        return self.objective.has_while_loop

    def hessian_product(self) -> TracedFunction | None:
        return Objective(**vars(self.objective)).hessian_product()

    def evaluate(
        self, x: Array, needs: MatrixKind | None = None, skip: MatrixSkip | None = None
    ) -> Evaluation:
        # The compiler merges this evaluation with the one below where it can.
        preview = lax.stop_gradient(self.objective).evaluate(lax.stop_gradient(x), needs).point
        finite = jnp.isfinite(preview.screened().f)
        objective = self.moving.gate(finite, self.objective)
        found = gate(finite, objective.evaluate(gate(finite, x), needs))
        return found._replace(point=found.point._replace(x=x))


def _silent(loop: Loop, moving: LeafSelection) -> Loop:
    """The loop of the replay. It has the same leaves."""
    objective = _Screened(objective=in_both_modes(loop.objective), moving=moving)
    options = loop.options.replace(callback=None, progress=False)
    return loop.replace(objective=objective, options=options)


def _turn(
    loop: Loop, moving: LeafSelection, settles: bool, state: EngineState, active: Array
) -> EngineState:
    """A turn of an active lane. Whatever a finished one computes reaches no derivative."""
    loop = moving.gate(active, loop)

    def turn(state: EngineState) -> EngineState:
        # A claim from before the replay gets no turn, only its certificate.
        after = select(is_claimed(state), state, loop.turn(state))
        if not (settles and loop.engine.is_reviewed):
            return after
        return only_if(active & is_claimed(after), lambda: loop.review(after), after)

    gated = gate(active, state)
    return select(active, transposable(trace(turn, gated))(gated), state)


def _last_step(end: EngineState, until: Array | None) -> Array:
    """Where the replay, which has no callback to stop it, must end."""
    limit = jnp.iinfo(jnp.int32).max if until is None else until
    return jnp.where(end.summary.status == int(Status.STOPPED), end.summary.num_steps, limit)


def _turn_bound(loop: Loop, steps: int | None) -> int:
    if steps is None:
        return 1
    per_gradient = 2 * loop.engine.layout.size + 1 if loop.options.grad == "differences" else 1
    return (TURNS_PER_STEP * steps + SPARE_TURNS) * per_gradient


def _replay(
    turn: Callable[[EngineState, Array], EngineState], state: EngineState, last: Array, bound: int
) -> EngineState:
    """Nested scans with room for `bound` turns, which skip every block that no lane needs."""
    if bound == 1:
        return turn(state, is_running(state))

    def unfinished(state: EngineState) -> Array:
        return is_running(state) & (state.summary.num_steps < last)

    levels = math.ceil(math.log(bound, WIDTH))
    width = math.ceil(bound ** (1 / levels))

    def block(level: int, state: EngineState) -> EngineState:
        if level == 0:
            return turn(state, unfinished(state))

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def part(state: EngineState, _: None) -> tuple[EngineState, None]:
            needed = in_any_lane(unfinished(state))
            return lax.cond(needed, functools.partial(block, level - 1), lambda s: s, state), None

        return lax.scan(part, state, length=width)[0]

    state = jax.checkpoint(functools.partial(block, levels), prevent_cse=False)(state)
    # Should the room ever run out, the derivatives belong to an earlier iterate: spoil them.
    factor = jnp.where(unfinished(state), jnp.nan, 1)
    floats = LeafSelection.inexact(state)
    return floats.put(state, [leaf * factor.astype(leaf.dtype) for leaf in floats.take(state)])
