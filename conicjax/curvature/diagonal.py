"""The diagonal first matrix of `auto`: guessed at the start, then learned from each step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.linalg import divide, epsilon, root, sums
from conicjax.core.method import Point
from conicjax.curvature.storage import SecantPair

# The weight of one step in the diagonal where the variables look separable. With it throughout,
# minimal surfaces take four times the evaluations; without it, the DIXMAAN problems take twice.
SEPARABLE_WEIGHT = 0.5


class Diagonal(NamedTuple):
    d: Array
    agreement: Array  # how nearly the entries of s and y have had the same signs; at most 1


def _exponent(v: Array) -> Array:
    # Reading the bits is many times cheaper than a logarithm, and is paid at every turn of a batch.
    info = jnp.finfo(v.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(v), f"int{info.bits}")
    return (bits >> info.nmant).astype(v.dtype)


def _power_of_two(exponent: Array) -> Array:
    info = jnp.finfo(exponent.dtype)
    biased = jnp.clip(jnp.round(exponent), -info.maxexp // 2, info.maxexp // 2) + info.maxexp - 1
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, exponent.dtype)


def guess_diagonal(x: Array, g: Array) -> Diagonal:
    """The squares of the variables' units, as far as x and g agree on them.

    A variable in large units has a large x and a small g. So log|x| − log|g| estimates the
    diagonal, and log|x| + log|g|, which no choice of units changes, shows how noisy that is.
    """
    x, g = lax.stop_gradient((x, g))
    known = (x != 0) & (g != 0)
    units, rest = _exponent(x) - _exponent(g), _exponent(x) + _exponent(g)
    known, units, rest = (jnp.where(known, v, 0) for v in (jnp.ones_like(x), units, rest))
    count, *totals = sums(known, units, rest)
    units, rest = (v - known * divide(t, count) for v, t in zip((units, rest), totals, strict=True))
    signal, noise = sums(units**2, rest**2)
    trust = divide(signal - noise, signal + noise, signal > noise)
    return Diagonal(_power_of_two(trust * units), jnp.ones((), x.dtype))


def _flatten(d: Array, by_y: Array, by_s: Array, pull: Array) -> Array:
    """Draw D towards its mean, unless it fits the pair clearly better than a scalar does.

    `by_y` is y·Dy/y·y and `by_s` is s·s/s·D⁻¹s. Their ratio compares the two fits, and the pull
    takes out the noise that coupled variables leave in D, which costs up to a third more steps.
    """
    useless = (by_s > 0) & (by_s < 1.05 * by_y) & (by_y < jnp.inf)
    mean = root(jnp.where(useless, by_y, 0)) * root(jnp.where(useless, by_s, 0))
    return d * (1 + pull * divide(mean - d, mean + d, useless))


def learn_diagonal(diagonal: Diagonal, pair: SecantPair, wary: bool) -> Diagonal:
    """Scale D to the pair as a whole, then move each entry part of the way to |sᵢ/yᵢ|.

    Be `wary` of coupled variables where few pairs are kept to make up for a wrong entry.
    """
    d, (s, y, b) = diagonal.d, pair
    ok = b > 0
    stretch, bend = s * (s / d), y * (y * d)
    a, c, unsigned, yy, ss = sums(bend, stretch, jnp.abs(s * y), y * y, s * s)
    ok &= (a > 0) & (c > 0) & jnp.isfinite(a) & jnp.isfinite(c)
    # sᵢ/yᵢ means something only if the Hessian is nearly diagonal, and then no sᵢyᵢ is negative.
    agreement = jnp.minimum(divide(b, unsigned, ok), 1)
    agreement = jnp.minimum(agreement, 0.9 * diagonal.agreement + 0.1 * agreement)
    separable = agreement**32
    weight = (0.004 if wary else 0.01) + SEPARABLE_WEIGHT * separable
    # Each variable's share of the step and of the change in g, with a mean of 1.
    stretch, bend = divide(s.size, c, ok) * stretch, divide(s.size, a, ok) * bend
    inertia = (1 - weight) / weight
    if wary:
        # A step in just a few variables must not overturn their entries.
        inertia += 3 * (1 - separable) * (stretch + bend)
        d = _flatten(d, divide(a, yy), divide(ss, c), (1 - separable) / 2)
    change = (inertia + stretch) / (inertia + bend)
    learned = d * divide(b, a, ok) * root(change)
    usable = ok & (learned > 0) & (learned < jnp.inf)
    return Diagonal(
        jnp.where(usable, learned, diagonal.d), jnp.where(ok, agreement, diagonal.agreement)
    )


def widen_at_floor(
    before: Diagonal, learned: Diagonal, start: Point, pair: SecantPair, known: Array
) -> Diagonal:
    """After a step close to the rounding of x in a narrow valley, enlarge D instead.

    D has the scale of the stiff directions, so steps along a flat one round to nothing and it is
    never explored. D acts only where the pairs say nothing, so this lengthens just those steps.
    `known` is the diagonal of the part of H that comes from the pairs.
    """
    eps = epsilon(pair.s)
    flat = jnp.where(known * eps**0.5 > learned.d, 1, jnp.zeros_like(known))
    drop, size, flats = sums(-start.g * pair.s, jnp.abs(start.g * start.x), flat)
    # Elsewhere this would cost several times the evaluations, and find nothing.
    in_valley = (flats > 0) & (size > 0.01 * jnp.abs(start.f))
    wider = jnp.minimum(1000 * before.d, learned.d / eps**2)
    floored = in_valley & (drop < 1000 * eps * size) & (pair.b > 0) & (wider < jnp.inf)
    return learned._replace(d=jnp.where(floored, wider, learned.d))
