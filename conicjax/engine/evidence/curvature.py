"""Curvature at one point, measured by differences of the gradient along conjugate directions.

Each probe x + s gives y = Hs and b = s·y. Over conjugate probes, Newton's step is Σ −(g·s/b) s and
its gain is Σ (g·s)²/2b. Each probe is sized to its own b, so a flat valley is measured as well as
a steep one, which a Hessian by differences could not do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.linalg import divide, dot, matmul, outer, sums
from conicjax.core.method import Point, Setting
from conicjax.engine.evidence.site import CLEAR, Site
from conicjax.engine.stopping import CROOKED
from conicjax.jaxtools.module import where

# Up to this many variables each has a probe. Beyond it, a few of Lanczos's directions stand in.
COMPLETE_UP_TO, LANCZOS_PROBES = 32, 10
MAX_RESIZES = 5
LONGEST = 0.1  # of a probe, as a share of the size of x
MIX = 0.03  # an arbitrary vector's weight in a seed, so that no symmetry hides a saddle


class ProbesState(NamedTuple):
    s: Array  # in rows, the probes that showed positive curvature, scaled to s·y = 1
    y: Array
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
            s=rows,
            y=rows,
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


def _read(state: ProbesState, site: Site, probe: Point, setting: Setting) -> Reading:
    (x, f, g), c, finite = site.point, site.stiffness, jnp.isfinite(probe.f)
    raw_s, raw_y = probe.x - x, where((site.side != 0) & finite, probe.g - g, 0)
    # Rounding has left a part along the earlier probes, which would hide a much flatter direction.
    overlap = matmul(state.s, raw_y)
    s, y = raw_s - matmul(overlap, state.s), raw_y - matmul(overlap, state.y)
    b, slope, raw_b, raw_slope, span = sums(
        s * y, g * s, raw_s * raw_y, g * raw_s, (c * raw_s) ** 2
    )

    rise, bend = where(finite, probe.f - f, 0), abs(raw_b)
    # An objective that holds a solver is noisy well beyond its rounding.
    misfit, noise = abs(rise - raw_slope - raw_b / 2), setting.eps**0.5 * abs(f)
    jitter = jnp.sqrt(setting.eps**2 * site.height + setting.gradient_noise)
    error = CLEAR * (site.rounding + jitter * jnp.sqrt(span))
    crooked = misfit > CROOKED * bend + noise + jnp.minimum(CLEAR * site.blur, abs(f) / CLEAR)
    crooked |= ~finite
    # A singular minimum is crooked at every length, so a slight bend is allowed to be.
    most = where(crooked, where(state.length > 1, site.usual, error), LONGEST**2 * site.scope)
    too_long = ~(finite & (bend <= most))

    # yᵢ² ≤ Hᵢᵢ s·y. Lanczos's method needs steady scales, so there only outliers are raised.
    shown = divide(abs(raw_y), jnp.sqrt(bend), ~crooked & (bend > error))
    common = 1 if is_complete(x) else jnp.sqrt(jnp.maximum(divide(bend, span), 1))
    return Reading(
        s=where(too_long, raw_s, s),
        y=where(too_long, 0, y),
        b=where(too_long, 0, b),
        slope=where(too_long, 0, slope),
        error=error,
        span=span,
        stiffness=where(shown > 2 * common * c, shown, c),
        too_long=too_long,
        crooked=crooked,
        drowned=~too_long & (abs(b) <= error + abs(raw_b - b)),
        sloping=(abs(slope) > error) | (rise < -noise - 2 * misfit),
    )


def _new_length(state: ProbesState, site: Site, seen: Reading, eps: float) -> Array:
    stride = eps**-0.25
    wanted = jnp.sqrt(site.usual / jnp.maximum(abs(seen.b), seen.error))
    longer = state.length * jnp.minimum(jnp.maximum(wanted, 10), stride**2)
    # A probe that was too long and straight has corrected the scales, which is enough.
    shorter = where(seen.crooked | (not is_complete(seen.s)), state.length / stride, state.length)
    shorter = where(state.length > 1, jnp.sqrt(state.length), shorter)
    longest = 2 * LONGEST * jnp.sqrt(site.scope / site.usual)
    return jnp.minimum(where(seen.too_long, shorter, longer), longest)


def _seed(site: Site, seen: Reading, place: Array, resize: Array, convex: Array) -> Array:
    """The next direction, before it is made conjugate: a variable's own, or Lanczos's."""
    c, places = seen.stiffness, jnp.arange(seen.s.size, dtype=jnp.int32)
    arbitrary = MIX * jnp.sin((places + (place + 1)).astype(c.dtype) ** 2)
    if is_complete(c):
        own = site.side * where(places == place, 1, where(resize, 0, abs(arbitrary))) / c
        return where(resize & seen.drowned, seen.s, own)
    scaled = where(convex, seen.y, -site.point.g) * abs(site.side) / c
    scaled = divide(scaled, jnp.sqrt(dot(scaled, scaled) / c.size)) + where(convex, 0, arbitrary)
    return where(resize, seen.s, scaled * abs(site.side) / c)


def measure(
    state: ProbesState, site: Site, probe: Point, first: Array, setting: Setting
) -> tuple[ProbesState, Array, Array, Array]:
    """Take in a probe, unless this is the `first` call, whose probe is the site itself.

    Returns the state, the offset of the next probe, the stiffness, and whether all is measured.
    """
    x, n, later = site.point.x, site.point.x.size, ~first
    state = state._replace(s=where(first, 0, state.s), y=where(first, 0, state.y))
    seen = _read(state, site, probe, setting)
    too_short = seen.drowned & ~state.shortened & (seen.span < LONGEST**2 * site.scope)
    resize = later & (seen.too_long | too_short) & (state.resizes < MAX_RESIZES)
    over = later & ~resize
    lost = over & (seen.too_long | (seen.drowned & (state.length < 1)))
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
    gain = state.gain + where(lost, site.scope, share * abs(seen.slope) / 2)
    unit = where(convex, lax.rsqrt(bend), 0)
    s, y = unit * seen.s, unit * seen.y

    place = where(first, 0, state.place + over.astype(jnp.int32))
    if is_complete(x) and setting.box is not None:
        places = jnp.arange(n, dtype=jnp.int32)
        place = jnp.min(where((site.side != 0) & (places >= place), places, n))
    seed, c = _seed(site, seen, place, resize, convex), seen.stiffness
    direction = seed - matmul(matmul(state.y, seed), state.s) - dot(y, seed) * s
    length = where(resize, _new_length(state, site, seen, setting.eps), 1)
    offset = (
        divide(length * jnp.sqrt(site.usual), jnp.sqrt(jnp.sum((c * direction) ** 2))) * direction
    )

    if is_complete(x):
        row = (jnp.arange(n, dtype=x.dtype) == state.place.astype(x.dtype)).astype(x.dtype)
        s, y, done = state.s + outer(row, s), state.y + outer(row, y), place >= n
        # Σ yyᵀ is H. Its squares may not be in range.
        measured = where(gain < site.scope, c * jnp.sqrt(jnp.sum((y / c) ** 2, axis=0)), 0)
        c = where(done, measured, c)
    else:
        s, y = where(convex, s[None], state.s), where(convex, y[None], state.y)
        done = (place >= LANCZOS_PROBES) | (over & ~convex & (place > 1))
    state = ProbesState(
        s=s,
        y=y,
        goal=where(first, x, state.goal + where(seen.slope > 0, -push, push) * seen.s),
        gain=where(first, 0, gain),
        concave=later & (state.concave | concave | lost),
        place=place,
        length=length,
        resizes=where(resize, state.resizes + 1, 0),
        shortened=resize & ((seen.too_long & seen.crooked) | state.shortened),
    )
    return state, offset, c, done
