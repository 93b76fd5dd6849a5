"""Logarithms, and what is made of them. Each writes x = 2ᵏ·(1 + f), with √½ ≤ 1 + f < √2."""

import math

import numpy as np
from jax import Array, lax

from conicjax.kernel import native
from conicjax.kernel.functions import exponential
from conicjax.kernel.functions.coefficients import COEFFICIENTS
from conicjax.kernel.functions.exponential import LN2, LN2_LOW
from conicjax.kernel.functions.floats import (
    bits,
    bits_of,
    fitted,
    fma,
    from_bits,
    info,
    nearest,
    polynomial,
    times_sign,
    two_product,
    two_sum,
    where,
    wide,
)


def _exponent(x: Array) -> tuple[Array, Array]:
    """−k as a float, and k in the exponent's bits. With −k = +0, a sum keeps the sign of −0."""
    places, bias = info(x).nmant, info(x).maxexp - 1
    biased = (bits(x) + (bits_of(1, x) - bits_of(math.sqrt(0.5), x))) >> places
    minus_k = (2.0**places + bias) - from_bits(biased | bits_of(2.0**places, x))
    return minus_k, (biased << places) - bits_of(1, x)


def _reduce(x: Array) -> tuple[Array, Array]:
    """−k and f."""
    minus_k, exponent = _exponent(x)
    return minus_k, from_bits(bits(x) - exponent) - 1


def _reduce_one_plus(x: Array) -> tuple[Array, Array]:
    """−k and f of 1 + x, without its rounding: f = 2⁻ᵏx − (1 − 2⁻ᵏ). 2⁻ᵏ alone may underflow."""
    minus_k, exponent = _exponent(1 + x)
    rest = fma(from_bits(bits_of(4, x) - exponent), -0.25, 1)
    return minus_k, from_bits(bits(x) - exponent) - rest


def _near_one(f: Array) -> Array:
    """ln(1 + f). In float64 it is 2 artanh s = f − s·(f − s²P(s²)), with s = f/(2 + f)."""
    if info(f).bits == 32:
        return fma(f * f, fitted("log", f), f)
    s = f / (2 + f)
    z = s * s
    return fma(-s, fma(-z, fitted("log", z), f), f)


def _with_limits(value: Array, x: Array) -> Array:
    """The value where x is positive and finite, and elsewhere the logarithm of x."""
    value = where(x < np.inf, value, x)
    return where(x < 0, np.nan, where(x < float(info(x).tiny), -np.inf, value))


def log(x: Array) -> Array:
    minus_k, f = _reduce(x)
    return _with_limits(fma(minus_k, -LN2, _near_one(f)), x)


def log1p(x: Array) -> Array:
    minus_k, f = _reduce_one_plus(x)
    return _with_limits(fma(minus_k, -LN2, _near_one(f)), 1 + x)


def log2(x: Array) -> Array:
    minus_k, f = _reduce(x)
    return _with_limits(_in_base_two(_near_one(f), minus_k), x)


def log2p1(x: Array) -> Array:
    minus_k, f = _reduce_one_plus(x)
    return _with_limits(_in_base_two(_near_one(f), minus_k), 1 + x)


def _in_base_two(natural: Array, minus_k: Array) -> Array:
    return fma(natural, 1 / LN2, -minus_k)


def _log_of_sum(a: Array, excess: Array) -> Array:
    """ln(1 + excess), where the excess tends to 2a and may have overflowed."""
    large = a > 2 / float(info(a).eps)
    return log1p(where(large, a, excess)) + where(large, LN2, lax.full_like(a, 0))


def asinh(x: Array) -> Array:
    a = abs(x)
    return times_sign(_log_of_sum(a, fma(a, a / (1 + lax.sqrt(fma(a, a, 1))), a)), x)


def acosh(x: Array) -> Array:
    t = x - 1
    return where(x < 1, np.nan, _log_of_sum(x, t + lax.sqrt(fma(t, t, t + t))))


def atanh(x: Array) -> Array:
    """½ ln(1 + 2a/(1 − a)). Below ½ the quotient is 2a + 2a²/(1 − a), which rounds less."""
    a = abs(x)
    ratio = (a + a) / (1 - a)
    return times_sign(0.5 * log1p(where(a < 0.5, fma(a, ratio, a + a), ratio)), x)


def cbrt(x: Array) -> Array:
    """One step of Newton's method from exp(⅓ ln a)."""
    a = abs(x)
    y = exponential.exp(log(a) * (1 / 3))
    square, error = two_product(y, y)
    y = fma((a / square - y) - error / y, 1 / 3, y)
    return where((a > 0) & (a < np.inf), times_sign(y, x), x)


def _double_log(x: Array) -> tuple[Array, Array]:
    """ln x as a sum of two doubles, to 2⁻⁶³: k·ln 2 + 2s + ⅔s³ + s⁵P(s²), with s = f/(2 + f)."""
    minus_k, f = _reduce(x)
    inverse = 1 / (2 + f)
    s = f * inverse
    s_low = fma(-s, f, fma(s, -2, f)) * inverse
    z, z_low = two_product(s, s)
    cube, cube_low = two_product(s, z)
    third, third_low = two_product(cube, 2 / 3)
    # ⅔ exceeds its double by 2⁻⁵³/3, and the slope of 2 artanh s is 2 + 2s² + 2s⁴ + ….
    low = fma(cube, fma(z, fitted("log_of_pow", z), 2.0**-53 / 3), third_low)
    low = fma(fma(s, z_low, cube_low), 2 / 3, low)
    low = fma(s_low, fma(z, fma(z, 2, 2), 2), low)
    short_ln2 = round(LN2 * 2**40) / 2**40  # so that its product with k is exact
    low = fma(minus_k, (short_ln2 - LN2) - LN2_LOW, low)
    high, first_error = two_sum(minus_k * -short_ln2, s + s)
    high, second_error = two_sum(high, third)
    return two_sum(high, low + (first_error + second_error))


def _double_power(x: Array, y: Array) -> tuple[Array, Array, Array, Array]:
    """z = y·ln x, then k, 2ᵏ and eʳ for z = k·ln 2 + r. Only eʳ's last sum rounds noticeably."""
    high, low = _double_log(x)
    z, z_low = two_product(y, high)
    k, scale, r_high = exponential.reduce(z)
    r_low = fma(k, -LN2_LOW, fma(y, low, z_low))
    r = r_high + r_low
    head, error = two_sum(1, r_high)
    return z, k, scale, head + fma(r * r, fitted("expm1", r), r_low + error)


def _single_power(x: Array, y: Array) -> tuple[Array, Array]:
    """z = y·ln x and e^z for float32, by short polynomials in float64."""
    minus_k, f = (wide(part) for part in _reduce(x))
    s = f / (2 + f)
    near_one = s * polynomial((2, 2 / 3, *COEFFICIENTS[32]["log_of_pow"]), s * s)
    z = wide(y) * fma(minus_k, -LN2, near_one)
    _, scale, r = exponential.reduce(z)
    value = scale * polynomial((1, 1, *COEFFICIENTS[32]["expm1"]), r)
    return z.astype(x.dtype), value.astype(x.dtype)


def pow(x: Array, y: Array) -> Array:
    size = abs(x)
    if info(x).bits == 32:
        z, usual = _single_power(size, y)
        value = usual
    else:
        z, k, scale, mantissa = _double_power(size, y)
        usual, value = scale * mantissa, exponential.scaled(mantissa, k)
    overflow = info(x).maxexp * LN2
    regular = (size >= float(info(x).tiny)) & (size < np.inf)
    common = (x >= float(info(x).tiny)) & (x < np.inf) & (abs(z) < 0.98 * overflow)

    # The rest follows C: overflow, a base that is 0, infinite or negative, and NaN.
    z = where(regular, z, y * _with_limits(size, size))
    value = where(abs(z) < 1.02 * overflow, value, where(z < 0, 0, z + np.inf))
    whole = nearest(y) == y
    value = where(whole & (nearest(0.5 * y) * 2 != y), times_sign(value, x), value)
    value = where((size == 1) & (abs(y) == np.inf), 1, value)
    value = where(regular & (x < 0) & ~whole, np.nan, value)
    value = where((x == 1) | (y == 0), 1, value)
    return native.rarely(~common, value, usual)
