"""The diagonal first matrix of `auto`: guessed at the start, then learned from each step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.linalg import divide, root, sums
from conicjax.curvature.storage import SecantPair
from conicjax.jaxtools.module import where

# The weight of one step in the diagonal where the variables look separable. With it throughout,
# minimal surfaces take four times the evaluations; without it, the DIXMAAN problems take twice.
SEPARABLE_WEIGHT = 0.5
SKEW = 0.2  # the relative difference up to which two pairs agree on a diagonal Hessian


class Diagonal(NamedTuple):
    d: Array
    agreement: Array  # how nearly the entries of s and y have had the same signs; at most 1


class Wary(NamedTuple):
    """What guards D against coupled variables, where few pairs make up for a wrong entry."""

    last: SecantPair
    early: Array  # f looks quadratic, and no pair has been dropped yet


def _exponent(v: Array) -> Array:
    # Reading the bits is many times cheaper than a logarithm, and is paid at every turn of a batch.
    info = jnp.finfo(v.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(v), f"int{info.bits}")
    return (bits >> info.nmant).astype(v.dtype)


def _power_of_two(exponent: Array) -> Array:
    info = jnp.finfo(exponent.dtype)
    biased = jnp.clip(jnp.round(exponent), -info.maxexp // 2, info.maxexp // 2) + info.maxexp - 1
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, exponent.dtype)


def guess_diagonal(x: Array, g: Array) -> Array:
    """The squares of the variables' units, as far as x and g agree on them.

    A variable in large units has a large x and a small g. So log|x| − log|g| estimates the
    diagonal, and log|x| + log|g|, which no choice of units changes, shows how noisy that is.
    """
    x, g = lax.stop_gradient((x, g))
    known = (x != 0) & (g != 0)
    units, rest = _exponent(x) - _exponent(g), _exponent(x) + _exponent(g)
    known, units, rest = (where(known, v, 0) for v in (jnp.ones_like(x), units, rest))
    # Whole numbers this small are summed and squared with next to no rounding.
    count, total, squares, rest_total, rest_squares = sums(known, units, units**2, rest, rest**2)
    signal, noise = count * squares - total**2, count * rest_squares - rest_total**2
    centred, bottom = count * units - known * total, (signal + noise) * count
    return _power_of_two(jnp.maximum(signal - noise, 0) * centred / jnp.maximum(bottom, 1))


def _flatten(d: Array, by_y: Array, by_s: Array, pull: Array) -> Array:
    """Draw D towards its mean, unless it fits the pair clearly better than a scalar does.

    `by_y` is y·Dy/y·y and `by_s` is s·s/s·D⁻¹s. Their ratio compares the two fits, and the pull
    takes out the noise that coupled variables leave in D, which costs up to a third more steps.
    """
    useless = (by_s > 0) & (by_s < 1.05 * by_y) & (by_y < jnp.inf)
    mean = root(where(useless, by_y, 0)) * root(where(useless, by_s, 0))
    return d * (1 + pull * divide(mean - d, mean + d, useless))


def learn_diagonal(diagonal: Diagonal, pair: SecantPair, wary: Wary | None = None) -> Diagonal:
    """Scale D to the pair as a whole, then move each entry towards |sᵢ/yᵢ|."""
    d, (s, y, b) = diagonal.d, pair
    ok = b > 0
    stretch, bend = s * (s / d), y * (y * d)
    terms = [bend, stretch, jnp.abs(s * y), y * y, s * s]
    if wary:
        # A diagonal Hessian makes these two equal in each entry.
        one, other = s * wary.last.y, wary.last.s * y
        terms.append(SKEW * (abs(one) + abs(other)) - abs(one - other))
    a, c, unsigned, yy, ss, *evenness = sums(*terms)
    ok &= (a > 0) & (c > 0) & jnp.isfinite(a) & jnp.isfinite(c)
    # sᵢ/yᵢ means something only if the Hessian is nearly diagonal, and then no sᵢyᵢ is negative.
    agreement = jnp.minimum(divide(b, unsigned, ok), 1)
    agreement = jnp.minimum(agreement, 0.9 * diagonal.agreement + 0.1 * agreement)
    separable = agreement**32
    weight = (0.004 if wary else 0.01) + SEPARABLE_WEIGHT * separable
    if wary:
        # Where g lies in a few eigenvectors, BFGS ends in as many steps, unless D mixes in others.
        weight = where(wary.early & ~((wary.last.b > 0) & (evenness[0] > 0)), 0, weight)
    # Each variable's share of the step and of the change in g has a mean of 1 in these units.
    of_s, of_y = c * (1 / s.size), a * (1 / s.size)
    rest_s, rest_y = (1 - weight) * of_s, (1 - weight) * of_y
    if wary:
        # A step in just a few variables must not overturn their entries.
        extra = 3 * weight * (1 - separable) * (stretch * divide(1, of_s) + bend * divide(1, of_y))
        rest_s, rest_y = rest_s + extra * of_s, rest_y + extra * of_y
        d = _flatten(d, divide(a, yy), divide(ss, c), (1 - separable) / 2)
    change = divide(rest_s + weight * stretch, rest_y + weight * bend, ok)
    learned = d * divide(b, root(a) * root(c), ok) * root(change)
    usable = ok & (learned > 0) & (learned < jnp.inf)
    return Diagonal(where(usable, learned, diagonal.d), where(ok, agreement, diagonal.agreement))
