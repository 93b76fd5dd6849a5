"""Curvature at one point, measured by differences of the gradient along conjugate directions.

Each probe x + s gives y = Hs and b = s·y. Over conjugate probes, Newton's step is Σ −(g·s/b) s and
its gain is Σ (g·s)²/2b. Each probe is sized to its own b, so a flat valley is measured as well as
a steep one, which a Hessian by differences could not do.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.linalg import divide, dot, matmul, outer, sums
from conicjax.core.method import Point, Setting
from conicjax.engine.evidence.site import CLEAR, Site
from conicjax.engine.stopping import CROOKED
from conicjax.jaxtools.module import select, where

# Up to this many variables each has a probe. Beyond it, a few conjugate gradients stand in.
COMPLETE_UP_TO, FEW_PROBES = 32, 8
HASTY_ROUNDS, MOST_PROBES = 4, 200
MAX_RESIZES = 5
LONGEST = 0.1  # of a probe, as a share of the size of x
MIX = 0.03  # an arbitrary vector's weight in a seed, so that no symmetry hides a saddle


class ProbesState(NamedTuple):
    s: Array | None  # in rows, the probes that showed positive curvature, scaled to s·y = 1
    y: Array  # likewise; of a few probes, only the last
    residual: Array | None  # instead of s, for a few probes: the gradient at the goal
    goal: Array  # the end of Newton's step so far, moved along any negative curvature
    gain: Array
    concave: Array  # some direction is, or could not be measured
    place: Array  # of the direction being probed
    length: Array  # of its probe, over the usual
    resizes: Array
    shortened: Array

    @classmethod
    def blank(cls, x: Array) -> "ProbesState":
        rows = jnp.broadcast_to(jnp.zeros_like(x), (x.size if is_complete(x) else 1, x.size))
        zero, none, no = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        return cls(
            s=rows if is_complete(x) else None,
            y=rows,
            residual=None if is_complete(x) else jnp.zeros_like(x),
            goal=x,
            gain=zero,
            concave=no,
            place=none,
            length=zero + 1,
            resizes=none,
            shortened=no,
        )


class Reading(NamedTuple):
    """One probe. s, y, b and the slope g·s are less their parts along the earlier ones."""

    s: Array
    y: Array
    b: Array
    slope: Array
    error: Array  # of b and of the slope
    span: Array  # Σ Hᵢᵢsᵢ²
    stiffness: Array  # the site's, raised where this probe shows more
    too_long: Array
    crooked: Array  # f leaves the parabola of its two slopes
    drowned: Array  # b is within its error
    sloping: Array


def is_complete(x: Array) -> bool:
    return x.size <= COMPLETE_UP_TO


def _read(
    state: ProbesState, site: Site, probe: Point, thorough: Array, setting: Setting
) -> Reading:
    (x, f, g), c, finite = site.point, site.stiffness, jnp.isfinite(probe.f)
    raw_s, raw_y = probe.x - x, where((site.side != 0) & finite, probe.g - g, 0)
    if state.s is None:
        assert state.residual is not None
        s, y, residual = raw_s, raw_y, where(thorough, state.residual, g)
    else:
        # Rounding has left a part along the earlier probes, which would hide a flatter direction.
        overlap, residual = matmul(state.s, raw_y), g
        s, y = raw_s - matmul(overlap, state.s), raw_y - matmul(overlap, state.y)
    b, slope, raw_b, raw_slope, span = sums(
        s * y, residual * s, raw_s * raw_y, g * raw_s, (c * raw_s) ** 2
    )

    rise, bend = where(finite, probe.f - f, 0), abs(raw_b)
    # An objective that holds a solver is noisy well beyond its rounding.
    misfit, noise = abs(rise - raw_slope - raw_b / 2), setting.eps**0.5 * abs(f)
    noise = jnp.maximum(noise, CLEAR * setting.noise(jnp.zeros_like(f)))  # under differences
    jitter = jnp.sqrt(setting.eps**2 * site.height + setting.gradient_noise)
    error = CLEAR * (site.rounding + jitter * jnp.sqrt(span))
    crooked = misfit > CROOKED * bend + noise + jnp.minimum(CLEAR * site.blur, abs(f) / CLEAR)
    crooked |= ~finite
    # A singular minimum is crooked at every length, so a slight bend is allowed to be.
    most = where(crooked, where(state.length > 1, site.usual, error), LONGEST**2 * site.scope)
    too_long = ~(finite & (bend <= most))

    # yᵢ² ≤ Hᵢᵢ s·y. Conjugate gradients need steady scales, so there only outliers are raised.
    shown = divide(abs(raw_y), jnp.sqrt(bend), ~crooked & (bend > error))
    common = 2 if is_complete(x) else 10 * jnp.sqrt(jnp.maximum(divide(bend, span), 1))
    return Reading(
        s=where(too_long, raw_s, s),
        y=where(too_long, 0, y),
        b=where(too_long, 0, b),
        slope=where(too_long, 0, slope),
        error=error,
        span=span,
        stiffness=where(shown > common * c, shown, c),
        too_long=too_long,
        crooked=crooked,
        drowned=~too_long & (abs(b) <= error + abs(raw_b - b)),
        sloping=(abs(slope) > error) | (rise < -noise - 2 * misfit),
    )


def _new_length(state: ProbesState, site: Site, seen: Reading, eps: float) -> Array:
    stride = eps**-0.25
    wanted = jnp.sqrt(site.usual / jnp.maximum(abs(seen.b), seen.error))
    longer = state.length * where(
        state.shortened, stride**0.5, jnp.minimum(jnp.maximum(wanted, 10), stride**2)
    )
    # A probe that was too long and straight has corrected the scales, which is most of the cure.
    shorter = where(
        seen.crooked | (not is_complete(seen.s)), state.length / stride, state.length / 2
    )
    shorter = where(state.length > 1, jnp.sqrt(state.length), shorter)
    longest = 2 * LONGEST * jnp.sqrt(site.scope / site.usual)
    return jnp.minimum(where(seen.too_long, shorter, longer), longest)


def _arbitrary(like: Array, phase: Array | int) -> Array:
    return MIX * jnp.sin(
        (jnp.arange(like.size, dtype=jnp.int32) + (phase + 1)).astype(like.dtype) ** 2
    )


def _next_variable(
    state: ProbesState,
    site: Site,
    seen: Reading,
    pair: tuple[Array, Array],
    over: Array,
    resize: Array,
) -> tuple[ProbesState, Array]:
    """The state with a pair stored, and the next variable's direction, made conjugate to all."""
    assert state.s is not None
    places = jnp.arange(seen.s.size, dtype=jnp.int32)
    row = (places == state.place).astype(seen.s.dtype)
    s, y = state.s + outer(row, pair[0]), state.y + outer(row, pair[1])
    place = state.place + over.astype(jnp.int32)
    place = jnp.min(where((site.side != 0) & (places >= place), places, len(places)))
    seed = where(places == place, 1, where(resize, 0, abs(_arbitrary(row, place))))
    seed = where(resize & seen.drowned, seen.s, site.side * seed / seen.stiffness)
    return state._replace(s=s, y=y, place=place), seed - matmul(matmul(y, seed), s)


def _first_residual(site: Site, thorough: Array) -> Array:
    """g, disturbed. A thorough solve follows this residual, so there only rounding disturbs it."""
    c, free = site.stiffness, abs(site.side)
    g = free * site.point.g
    size = jnp.sqrt((where(thorough, 0, jnp.sum((g / c) ** 2)) + site.rounding) / g.size)
    return g + size * free * c * _arbitrary(g, 0)


def _next_gradient(
    state: ProbesState,
    site: Site,
    seen: Reading,
    pair: tuple[Array, Array],
    over: Array,
    resize: Array,
) -> tuple[ProbesState, Array]:
    """The same by conjugate gradients, scaled by the stiffness."""
    assert state.residual is not None
    (s, y), c = pair, seen.stiffness
    residual = state.residual - dot(state.residual, s) * y
    seed = where(resize & seen.drowned, seen.s, -residual / c / c)
    # They start again when the scales change, or they would never regain their conjugacy.
    along = where(jnp.any(c != site.stiffness), 0, dot(y, seed))
    place, row = state.place + over.astype(jnp.int32), where(over & (seen.b > 0), y[None], state.y)
    return state._replace(y=row, residual=residual, place=place), seed - along * s


def measure(
    state: ProbesState, site: Site, probe: Point, first: Array, rounds: Array, setting: Setting
) -> tuple[ProbesState, Array, Array, Array]:
    """Take in a probe, unless this is the `first` call, whose probe is the site itself.

    Returns the state, the offset of the next probe, the stiffness, and whether all is measured.
    """
    x, n, later = site.point.x, site.point.x.size, ~first
    # Claims that keep being refuted show a hard problem, on which Newton's step is worth more.
    blank, thorough = ProbesState.blank(x), rounds > HASTY_ROUNDS
    if not is_complete(x):
        blank = blank._replace(residual=_first_residual(site, thorough))
    state = select(first, blank, state)
    seen = _read(state, site, probe, thorough, setting)
    too_short = (
        seen.drowned
        & ~(state.shortened & (state.length >= 1))
        & (seen.span < LONGEST**2 * site.scope)
    )
    resize = later & (seen.too_long | too_short) & (state.resizes < MAX_RESIZES)
    over = later & ~resize
    lost = over & (seen.too_long | (seen.drowned & state.shortened & (state.length < 1)))
    convex = over & ~seen.drowned & (seen.b > 0)
    concave = over & ~lost & ~convex & (~seen.drowned | seen.sloping)

    # Along negative curvature, or a slope with none, go far enough for f to show it.
    bend = jnp.maximum(abs(seen.b), seen.error)
    share = where(convex | concave, abs(seen.slope) / bend, 0)
    push = jnp.minimum(
        share + jnp.sqrt(1 + CLEAR * site.blur / bend), jnp.sqrt(divide(site.scope, seen.span))
    )
    push = where(concave, push, share)
    # A direction that could not be measured may hold any gain.
    gain = state.gain + where(lost, site.scope, push * abs(seen.slope) / 2)
    unit = where(convex, lax.rsqrt(bend), 0)
    pair, c = (unit * seen.s, unit * seen.y), seen.stiffness

    length = where(resize, _new_length(state, site, seen, setting.eps), 1)
    if is_complete(x):
        state, direction = _next_variable(state, site, seen, pair, over, resize)
        done = state.place >= n
    else:
        state, direction = _next_gradient(state, site, seen, pair, over, resize)
        done = state.place >= jnp.minimum(FEW_PROBES * where(thorough, rounds, 1), MOST_PROBES)
        done |= over & ~convex & (state.place > 1)
    offset = (
        divide(length * jnp.sqrt(site.usual), jnp.sqrt(jnp.sum((c * direction) ** 2))) * direction
    )
    if is_complete(x):
        # Σ yyᵀ is H, whose own entries may be out of range.
        measured = c * jnp.sqrt(jnp.sum((state.y / c[None]) ** 2, axis=0))
        c = where(done, where(gain < site.scope, measured, 0), c)
    state = state._replace(
        goal=state.goal + where(seen.slope > 0, -push, push) * seen.s,
        gain=gain,
        concave=state.concave | concave | lost,
        length=length,
        resizes=where(resize, state.resizes + 1, 0),
        shortened=resize & ((seen.too_long & seen.crooked) | state.shortened),
    )
    return state, offset, c, done


@jax.custom_jvp
def with_newtons_derivative(target: Array, base: Point, s: Array | None) -> Array:
    """The target, with the derivative of Newton's step from the base, for an unrolled solve."""
    return target


@with_newtons_derivative.defjvp
def _newtons_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (target, _, s), (x, _, g) = primals, tangents[1]
    return target, x if s is None else x - matmul(matmul(s, g), s)
