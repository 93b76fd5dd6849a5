"""Reading the gauge and the horizon off a search, and telling whether the function is a conic."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, dot, epsilon
from conicjax.curvature.base import Move
from conicjax.jaxtools.module import Module, select, static
from conicjax.models.conic import (
    conic_secant,
    conic_step,
    gauge_ratio,
    horizon,
    is_affine,
    two_point_horizon,
)

# Gauge ratios agree if they differ by this power of ε: 1e-6 in float64, 2e-3 in float32.
AGREEMENT = 0.38


class RejectedTrial(NamedTuple):
    """The rejected trial that best serves as the third point of the horizon."""

    t: Array
    r: Array  # 0 if no conic fits it
    g: Array
    blur: Array  # how much of r may be rounding
    merit: Array  # 0 if there is no spare
    slope: Array  # g·d at the start of its line, which tells that line from the next


class GaugeState(NamedTuple):
    spare: RejectedTrial
    horizon: Array  # referred to the iterate; 0 unless `conic`
    conic: Array  # the last step fitted a conic with that horizon
    hopeful: Array  # the last test that could tell did not refute a conic


class ConicSecant(NamedTuple):
    """The pair to learn from is s and y. What was known before the step is scaled by ω."""

    y: Array
    omega: Array


def _fit(move: Move) -> tuple[Array, Array, Array]:
    """The gauge ratio of a move, whether a conic fits it, and how much of r may be rounding."""
    slope = dot(move.old.g, move.s)
    r, fits = gauge_ratio(move.new.f - move.old.f, slope, dot(move.new.g, move.s), move.noise)
    return r, fits, divide(move.noise, -slope, -slope > move.noise, 1.0) + epsilon(r) ** 0.75


class Gauge(Module):
    """Keeps the horizon for as long as it predicts each step's gauge ratio.

    Otherwise it measures one from three gradients, if the gauge is affine along the line.
    """

    literal: bool = static(default=False)  # measure at every step, and take a conic on trust

    def init(self, x: Array) -> GaugeState:
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        spare = RejectedTrial(t=zero, r=zero, g=zeros, blur=zero, merit=zero, slope=zero)
        return GaugeState(
            spare=spare, horizon=zeros, conic=jnp.asarray(False), hopeful=jnp.asarray(True)
        )

    def forget(self, state: GaugeState, x: Array) -> GaugeState:
        return self.init(x)._replace(spare=state.spare)

    def note(self, state: GaugeState, move: Move) -> GaugeState:
        r, fits, blur = _fit(move)
        fraction, ahead = conic_step(r, dot(move.old.g, move.s), dot(move.new.g, move.s))
        # The horizon is a second difference, so the three points should be well apart.
        near = jnp.where(ahead, jnp.minimum(fraction, divide(1, fraction)), 0.5)
        merit = jnp.maximum(jnp.where(fits, jnp.minimum(near, 1 - near), 0), epsilon(r))
        slope = dot(move.old.g, move.direction)
        spare = RejectedTrial(
            t=move.t, r=jnp.where(fits, r, 0), g=move.new.g, blur=blur, merit=merit, slope=slope
        )
        better = ~_is_on_line(state.spare, move) | (merit > state.spare.merit)
        return state._replace(spare=select((move.t > 0) & better, spare, state.spare))

    def read(self, state: GaugeState, move: Move) -> tuple[GaugeState, ConicSecant]:
        """The state after an accepted step, and the secant of that step."""
        s, g, spare = move.s, move.old.g, state.spare
        r, fits, blur = _fit(move)
        tolerance = epsilon(r) ** AGREEMENT

        apart = jnp.abs(spare.t - move.t) > tolerance * jnp.maximum(spare.t, move.t)
        tested = _is_on_line(spare, move) & apart
        measurable = tested & fits & (spare.r > 0)
        r_bar, fraction = jnp.where(measurable, spare.r, 1), divide(move.t, spare.t, measurable)
        # Lengths are in units of the step, so that they stay in range whatever the direction's.
        t_bar, one = divide(1, fraction), jnp.ones_like(r)
        measured = horizon(g, spare.g, move.new.g, s, t_bar, one, r_bar, r)
        measurable &= jnp.isfinite(dot(measured, s))
        measured = jnp.where(measurable, measured, 0)
        measured += two_point_horizon(s, g, r) - dot(measured, s) * divide(g, dot(s, g))

        predicted = 1 - dot(state.horizon, s)
        holds = state.conic & (predicted > 0)
        holds &= is_affine(r, predicted, one, tolerance) | (jnp.abs(r - predicted) <= blur)
        if self.literal:
            measure, keep = measurable, holds & ~measurable
        else:
            # A quadratic's ratios are 1 but for rounding. That refutes nothing, and proves nothing.
            level = jnp.abs(r - 1 - fraction * (r_bar - 1)) <= blur + fraction * spare.blur
            affine = is_affine(r, r_bar, fraction, tolerance) | (level & state.hopeful)
            measure, keep = measurable & affine & ~holds, holds
        conic = measure | keep

        r = jnp.where(keep, predicted, r)
        a = jnp.where(measure, measured, two_point_horizon(s, g, r))
        a = jnp.where(keep, state.horizon / r, a)
        y = conic_secant(s, g, move.new.g, r, a)
        sound = (dot(s, y) > 0) & jnp.isfinite(dot(s, y))
        conic &= sound
        after = GaugeState(
            spare=spare._replace(merit=jnp.zeros_like(r)),
            horizon=jnp.where(conic, a, 0),
            conic=conic,
            hopeful=conic | (state.hopeful & ~tested & ~state.conic),
        )
        return after, ConicSecant(jnp.where(sound, y, move.y), jnp.where(conic, r**2, 1))


def _is_on_line(spare: RejectedTrial, move: Move) -> Array:
    # A failed search leaves its spare behind.
    gap = jnp.abs(spare.slope - dot(move.old.g, move.direction))
    return (spare.merit > 0) & (gap <= epsilon(gap) ** 0.5 * jnp.abs(spare.slope))


def conic_trial(state: GaugeState, direction: Array, t: Array | float = 1.0) -> Array:
    """The step in x that makes the step t · direction in w. It never crosses the horizon."""
    return t / jnp.maximum(1 + t * dot(state.horizon, direction), 0.1)


class FlatGauge(Gauge):
    """The gauge of a quadratic model: r = 1 and a = 0."""

    def note(self, state: GaugeState, move: Move) -> GaugeState:
        return state

    def read(self, state: GaugeState, move: Move) -> tuple[GaugeState, ConicSecant]:
        return state._replace(hopeful=jnp.asarray(False)), ConicSecant(
            move.y, jnp.ones_like(move.t)
        )
