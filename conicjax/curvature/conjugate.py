"""Conjugate gradients, for quadratics and for conics, in O(n) storage.

Equation numbers are those of Tegos, *A Variable Storage Method for Conic Functions*.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, dot, max_abs
from conicjax.core.method import Point
from conicjax.core.operator import apply_or_keep
from conicjax.curvature.base import Curvature, Move, Proposal
from conicjax.curvature.gauge import Gauge, GaugeState, conic_trial
from conicjax.models.conic import Scaling

# Powell's own constant. With 1 in its place, 18 small problems took a sixth more evaluations.
DRIFT = 0.2


def has_drifted(scaling: Scaling, move: Move, precondition: Callable[[Array], Array]) -> Array:
    """Powell's test for a restart: successive gradients in w are far from orthogonal."""
    new, old = scaling.gradient_in_w(move.new.g), scaling.back(move.s).gradient_in_w(move.old.g)
    product = precondition(divide(new, max_abs(new)))
    return jnp.abs(dot(old, product)) >= DRIFT * dot(new, product)


def conjugate(c: Array, s: Array, y: Array) -> Array:
    """−c, plus the multiple of s that makes it orthogonal to y. This is (3.8)."""
    return dot(divide(y, dot(s, y), dot(s, y) > 0), c) * s - c


class ConjugateGradientState(NamedTuple):
    s: Array
    y: Array  # 0 at the start of a cycle
    scaling: Scaling  # about the start of the cycle
    drop: Array  # −g·s, which sizes the next first trial; 0 before any step
    gauge: GaugeState


class ConjugateGradient(Curvature[ConjugateGradientState]):
    """Davidon's O(n) method. With a flat gauge it is preconditioned conjugate gradients."""

    gauge: Gauge

    def init(self, x: Array) -> ConjugateGradientState:
        zeros = jnp.zeros_like(x)
        drop = jnp.zeros((), x.dtype)
        return ConjugateGradientState(
            s=zeros, y=zeros, scaling=Scaling(zeros, zeros), drop=drop, gauge=self.gauge.init(x)
        )

    def forget(self, state: ConjugateGradientState, x: Array) -> ConjugateGradientState:
        return self.init(x)._replace(gauge=self.gauge.forget(state.gauge, x))

    def note(self, state: ConjugateGradientState, move: Move) -> ConjugateGradientState:
        return state._replace(gauge=self.gauge.note(state.gauge, move))

    def learn(self, state: ConjugateGradientState, move: Move) -> ConjugateGradientState:
        gauge, secant = self.gauge.read(state.gauge, move)
        offset = jnp.where(state.gauge.conic, state.scaling.offset, 0) + move.s
        scaling, inside = Scaling.behind(gauge.horizon, offset)
        s, y = self.pair(scaling, move, jnp.where(gauge.conic, secant.y, move.y))
        restart = ~inside | has_drifted(scaling, move, self.precondition)
        scaling = Scaling(*(jnp.where(restart, 0, part) for part in scaling))
        return ConjugateGradientState(
            s=s,
            y=jnp.where(restart, 0, y),
            scaling=scaling,
            drop=-dot(move.old.g, move.s),
            gauge=gauge,
        )

    def precondition(self, v: Array) -> Array:
        return apply_or_keep(self.initial, v)

    def pair(self, scaling: Scaling, move: Move, y: Array) -> tuple[Array, Array]:
        """The step, and the vector to which the next direction must be orthogonal."""
        return move.s, y

    def direction(self, state: ConjugateGradientState, g: Array) -> Array:
        """(4.32)."""
        c = state.scaling.gauge * state.scaling.direction_in_x(self.precondition(g))
        return conjugate(c, state.s, state.y)

    def propose(self, state: ConjugateGradientState, point: Point) -> Proposal:
        direction = self.direction(state, point.g)
        # The direction gets the length that repeats the last step's fall, to first order.
        unit = divide(direction, max_abs(direction))
        slope = -dot(point.g, unit)
        sized = (state.drop > 0) & (slope > 0)
        direction = jnp.where(sized, divide(state.drop, slope, sized) * unit, direction)
        return Proposal(direction, conic_trial(state.gauge, direction), refine=True)


class GourgeonNocedal(ConjugateGradient):
    """Conjugate gradients in the variable w, in which a conic is a quadratic."""

    def pair(self, scaling: Scaling, move: Move, y: Array) -> tuple[Array, Array]:
        new, old = scaling.gradient_in_w(move.new.g), scaling.back(move.s).gradient_in_w(move.old.g)
        return scaling.step_in_w(move.s), new - old

    def direction(self, state: ConjugateGradientState, g: Array) -> Array:
        c = self.precondition(state.scaling.gradient_in_w(g))
        return state.scaling.direction_in_x(conjugate(c, state.s, state.y))
