"""Curvature at one point, measured by differences of the gradient along conjugate directions.

Each probe x + s gives y = Hs and b = s·y. Over conjugate probes, Newton's step is Σ −(g·s/b) s and
its gain is Σ (g·s)²/2b (Hestenes's conjugate Gram-Schmidt). Each probe is sized to its own b, so a
flat valley is measured as well as a steep one, which a Hessian by differences could not do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.linalg import divide, dot, matmul, root, sums
from conicjax.core.method import Point, Setting
from conicjax.engine.stopping import CROOKED, TerminationState
from conicjax.jaxtools.module import select, where

# Up to this many variables each has a probe. Beyond it, a few of Lanczos's directions stand in.
COMPLETE_UP_TO, LANCZOS_PROBES = 32, 10
CLEAR = 30.0  # a measurement counts if it is this many times its rounding error
MAX_RESIZES = 5
LONGEST = 0.1  # of a probe, as a share of the size of x
MIX = 0.03  # an arbitrary vector's weight in a seed, so that no symmetry hides a saddle


class ProbesState(NamedTuple):
    s: Array  # in rows, the probes that showed positive curvature, scaled to s·y = 1
    y: Array
    goal: Array  # the end of Newton's step so far, moved along any negative curvature
    gain: Array
    concave: Array
    place: Array  # of the direction being probed
    length: Array  # of its probe, over the usual
    resizes: Array
    shortened: Array

    @classmethod
    def blank(cls, x: Array) -> "ProbesState":
        rows = jnp.broadcast_to(jnp.zeros_like(x), (x.size if is_complete(x) else 1, x.size))
        zero, none = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32)
        return cls(
            rows, rows, x, zero, jnp.zeros((), bool), none, zero + 1, none, jnp.zeros((), bool)
        )


def is_complete(x: Array) -> bool:
    return x.size <= COMPLETE_UP_TO


class Site(NamedTuple):
    """The point under examination, with its scales and its rounding, all in the units of f."""

    point: Point
    stiffness: Array  # √Hᵢᵢ, roughly
    side: Array  # ±1, the way to probe each variable; 0 if a bound holds it
    height: Array  # min(|f|, its fall since the start)
    scope: Array  # F = height + Σ Hᵢᵢxᵢ², the change in f on the scale of x itself
    usual: Array  # √(NF), the Σ Hᵢᵢsᵢ² of a probe at which rounding and truncation balance
    rounding: Array  # N = ε²F, the gain that the errors in x and g alone would show
    blur: Array  # the error in f: its own noise, and √(N|f|) from residuals that cancel
    vanished: Array  # f is 0, beside what it was on the way

    @classmethod
    def at(
        cls, point: Point, fall: Array, known: TerminationState, setting: Setting, x_eps: float
    ) -> "Site":
        (x, f, g), c, eps, limits = point, known.stiffness, setting.eps, jnp.finfo(point.x.dtype)
        height, top = jnp.minimum(abs(f), fall), float(limits.max) * eps
        own, past = sums((c * x) ** 2 + where(c > 0, 0, abs(g * x)), (c * known.travel) ** 2)
        scope = where(height + own > 0, height + own, where(f != 0, abs(f), 1))
        scope = jnp.clip(scope, float(limits.tiny) / eps**2, top)
        # Where no step has shown a variable's scale, its size stands in, unless its slope is so
        # slight that f would not feel that.
        unit = jnp.maximum(jnp.maximum(abs(x), known.travel), divide(eps**0.25 * scope, abs(g)))
        c = where(c > 0, c, jnp.maximum(jnp.sqrt(scope) / where(unit > 0, unit, 1), limits.tiny))
        side = where(g > 0, -1, jnp.ones_like(g))
        if (box := setting.box) is not None:
            side = where((g == 0) & box.blocks(x, side), -1, side)
            side = where(box.blocks(x, side), 0, side)
        rounding = max(eps, x_eps) ** 2 * scope + setting.gradient_noise
        share, blur = root(rounding / scope), root(rounding) * root(abs(f)) + rounding
        # Where x and f have both vanished, f may still round as it did on the way.
        scope = jnp.minimum(scope + where(scope < eps * fall, eps**0.5 * past, 0), top)
        return cls(
            point,
            c,
            side,
            height,
            scope,
            share * scope,
            rounding,
            blur + setting.noise(f),
            abs(f) < jnp.minimum(eps**1.5 * past + float(limits.tiny) / eps, eps**1.5 * fall),
        )


def measure(
    state: ProbesState, site: Site, probe: Point, first: Array, setting: Setting
) -> tuple[ProbesState, Array, Array, Array]:
    """Take in a probe, unless this is the `first` call.

    Returns the state, the offset of the next probe, the stiffness, and whether all is measured.
    """
    (x, f, g), c, n = lax.stop_gradient(site.point), site.stiffness, site.point.x.size
    finite, free = jnp.isfinite(probe.f), site.side != 0
    raw_s, raw_y = where(first, 0, probe.x - x), where(free & finite & ~first, probe.g - g, 0)
    # Rounding has left a part along the earlier probes, which would hide a much flatter direction.
    overlap = matmul(state.s, raw_y)
    s, y = raw_s - matmul(overlap, state.s), raw_y - matmul(overlap, state.y)
    b, raw_b, raw_slope, span = sums(s * y, raw_s * raw_y, g * raw_s, (c * raw_s) ** 2)
    slope = dot(site.point.g, s)

    # Too short: |b| is within its error. Too long: f leaves the parabola of its two slopes.
    rise, noise = where(finite, probe.f, f) - f, setting.eps**0.5 * abs(f)
    misfit = abs(rise - raw_slope - raw_b / 2)
    jitter = root(setting.eps**2 * site.height + setting.gradient_noise)
    error = CLEAR * (site.rounding + jitter * root(span))
    crooked = ~finite | (
        misfit > CROOKED * abs(raw_b) + noise + jnp.minimum(CLEAR * site.blur, abs(f) / CLEAR)
    )
    felt = ~(abs(raw_b) <= where(state.length > 1, site.usual, error))
    too_long = ~finite | (crooked & felt) | ~(abs(raw_b) <= LONGEST**2 * site.scope)
    drowned = ~too_long & (abs(b) <= error + abs(raw_b - b))
    resize = too_long | (drowned & ~state.shortened & (span < LONGEST**2 * site.scope))
    resize &= ~first & (state.resizes < MAX_RESIZES)
    lost = ~first & ~resize & (too_long | (drowned & (state.length < 1)))
    taken = ~first & ~resize & ~lost
    s, y, b, slope = select(too_long, (0 * raw_s, 0 * raw_s, 0 * f, 0 * f), (s, y, b, slope))
    convex = taken & ~drowned & (b > 0)
    sloping = (abs(slope) > error) | (rise < -noise - 2 * misfit)
    concave = taken & ~convex & (~drowned | sloping)

    # Along negative curvature, or a slope with none, go far enough for f to show it.
    bend = jnp.maximum(abs(b), error)
    share = where(convex | concave, -slope / bend, 0)
    push = jnp.minimum(
        abs(share) + root(1 + CLEAR * site.blur / bend), root(divide(site.scope, span))
    )
    goal = state.goal + where(concave, where(slope > 0, -push, push), share) * s
    # A direction that could not be measured may hold any gain.
    gain = state.gain - share * slope / 2 + where(lost, site.scope, 0)
    unit = divide(1, root(b), convex)
    s_row, y_row = unit * s, unit * y
    shown = divide(abs(raw_y), root(abs(raw_b)), ~crooked & (abs(raw_b) > error))
    common = 1 if is_complete(x) else jnp.maximum(root(divide(raw_b, span)), 1)
    c = where(shown > 2 * common * c, shown, c)

    place = where(first, 0, state.place + (~resize).astype(jnp.int32))
    places = jnp.arange(n, dtype=jnp.int32)
    if is_complete(x) and setting.box is not None:
        place = jnp.min(where(free & (places >= place), places, n))
    arbitrary = MIX * jnp.sin((places + place + 1).astype(x.dtype) ** 2)
    if is_complete(x):
        seed = site.side * where(places == place, 1, where(resize, 0, abs(arbitrary))) / c
        seed, done = where(resize & drowned, s, seed), place >= n
    else:
        seed = where(convex | resize, y, -g) / c
        seed = divide(seed, root(dot(seed, seed) / n)) + where(convex, 0, arbitrary)
        seed = where(resize, where(too_long, raw_s, s), where(free, seed / c, 0))
        done = (place >= LANCZOS_PROBES) | (taken & ~convex & (place > 1))
    direction = seed - matmul(matmul(state.y, seed), state.s) - dot(y_row, seed) * s_row

    stride = setting.eps**-0.25
    longer = state.length * jnp.clip(root(site.usual / bend), 10, stride**2)
    shorter = where(
        state.length > 1,
        root(state.length),
        state.length / where(crooked | (not is_complete(x)), stride, 1),
    )
    length = jnp.minimum(
        where(too_long, shorter, longer), 2 * LONGEST * root(site.scope / site.usual)
    )
    length = where(resize, length, 1)
    offset = divide(length * root(site.usual), root(dot(c * direction, c * direction))) * direction

    row = (jnp.arange(len(state.s), dtype=jnp.int32) == state.place % len(state.s))[:, None]
    state = ProbesState(
        s=where(first, 0, where(row & convex, s_row, state.s)),
        y=where(first, 0, where(row & convex, y_row, state.y)),
        goal=where(first, site.point.x, goal),
        gain=where(first, 0, gain),
        concave=~first & (state.concave | concave | lost),
        place=place,
        length=length,
        shortened=resize & (too_long & crooked | state.shortened),
        resizes=where(resize, state.resizes + 1, 0),
    )
    if is_complete(x):
        c = where(done, (gain < site.scope) * c * root(jnp.sum((state.y / c) ** 2, axis=0)), c)
    return state, offset, c, done
