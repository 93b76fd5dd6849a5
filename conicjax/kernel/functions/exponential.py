"""Exponentials and hyperbolic functions. Each writes x = k·ln 2 + r, with |r| ≤ ½ ln 2."""

import math

from jax import Array

from conicjax.kernel.functions.floats import (
    at_least,
    at_most,
    bits,
    fitted,
    fma,
    from_bits,
    info,
    nearest,
    polynomial,
    rounder,
    series,
    times_sign,
    where,
)

LN2, LN2_LOW = math.log(2), 2.3190468138462996e-17


def reduce(x: Array, shift: int = 0, unit: float = 1.0) -> tuple[Array, Array, Array]:
    """x = k·unit·ln 2 + r. Returns k, 2^(k + shift), and r but for the low part of ln 2.

    That much of r is exact. The power is 0 one step below the normal range.
    """
    offset = rounder(x) + (info(x).maxexp - 1 + shift)
    rounded = fma(x, 1 / (unit * LN2), offset)
    k = rounded - offset
    return k, from_bits(bits(rounded) << info(x).nmant), fma(k, -unit * LN2, x)


def ln2_low(x: Array) -> float:
    return (LN2 - float(x.dtype.type(LN2))) + LN2_LOW


def two_to(k: Array) -> Array:
    """2ᵏ for a whole k in the normal range."""
    return from_bits(bits(k + (rounder(k) + (info(k).maxexp - 1))) << info(k).nmant)


def scaled(value: Array, k: Array) -> Array:
    """value·2ᵏ in two steps, for a whole k in twice the normal range."""
    half = fma(k, 0.5, rounder(k)) - rounder(k)
    return value * two_to(half) * two_to(k - half)


def exp(x: Array) -> Array:
    """2ᵏ⁻¹·2eʳ, since 2ᵏ alone may overflow. So a result under √2·tiny is flushed to zero."""
    x = at_least(at_most(x, (info(x).maxexp + 0.25) * LN2), info(x).minexp * LN2)
    k, half_scale, r = reduce(x, -1)
    r = fma(k, -ln2_low(x), r)
    return half_scale * fma(polynomial([2 * c for c in (1, *series("exp", x))], r), r, 2)


def _halved_expm1(x: Array, halvings: int) -> Array:
    """(eˣ − 1)/2^halvings, from 2ᵏ·(r + r²P(r)) + (2ᵏ − 1)."""
    x = at_most(x, (info(x).maxexp + halvings - 0.75) * LN2)
    k, scale, high = reduce(x, -halvings)
    low = k * -ln2_low(x)
    r = high + low
    tail = fma(r * r, fitted("expm1", r), low)
    return fma(scale, tail, fma(scale, high, scale - 0.5**halvings))


def expm1(x: Array) -> Array:
    return where(abs(x) < float(info(x).eps) / 4, x, 2 * _halved_expm1(at_least(x, -40), 1))


def exp2(x: Array) -> Array:
    x = at_least(at_most(x, info(x).maxexp + 1), info(x).minexp - 2)
    k = nearest(x)
    return scaled(fma(x - k, fitted("exp2", x - k), 1), k)


def exp2m1(x: Array) -> Array:
    x = at_least(at_most(x, info(x).maxexp + 0.25), -60)
    k = nearest(x)
    small, half_scale = (x - k) * fitted("exp2", x - k), two_to(k - 1)
    return where(k == 0, where(x == 0, x, small), 2 * fma(half_scale, small, half_scale - 0.5))


def sinh(x: Array) -> Array:
    """2q + ½q/(q + ¼) with q = (eᵃ − 1)/4, which neither cancels nor overflows early."""
    q = _halved_expm1(abs(x), 2)
    return where(abs(x) < float(info(x).eps), x, times_sign(fma(q, 2, q / fma(q, 2, 0.5)), x))


def cosh(x: Array) -> Array:
    quarter = _halved_expm1(abs(x), 2) + 0.25
    return fma(quarter, 2, 0.125 / quarter)


def logistic(x: Array) -> Array:
    return 1 / (1 + exp(-x))


def tanh(x: Array) -> Array:
    """The addition formula for x = ½k·ln 2 + r, where tanh(½k·ln 2) = (2ᵏ − 1)/(2ᵏ + 1)."""
    k, scale, r = reduce(at_least(at_most(x, 20), -20), unit=0.5)
    if info(x).bits == 64:  # a float32 holds ln 2 to a thirtieth of an ulp
        r = fma(k, -LN2_LOW / 2, r)
    z = r * r
    t = fma(fma(r, z, 0), fitted("tanh", z), r)  # adding 0 to r³ keeps the sign of r = −0
    above, below = 1 + scale, 1 - scale
    return fma(above, t, -below) / fma(-below, t, above)
