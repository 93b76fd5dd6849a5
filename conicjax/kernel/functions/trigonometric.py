"""Circular functions. Each writes x = k·π/2 + r, with |r| ≤ π/4.

The sine and the cosine of one angle share nearly all their operations, which LLVM then merges.
"""

import math

import numpy as np
from jax import Array, lax

from conicjax.kernel import native
from conicjax.kernel.functions.coefficients import TWO_OVER_PI
from conicjax.kernel.functions.exponential import two_to
from conicjax.kernel.functions.floats import (
    bits,
    fitted,
    fma,
    from_bits,
    info,
    nearest,
    rounder,
    series,
    sign_bit,
    times_sign,
    two_product,
    where,
    wide,
)

PI_LOW = 1.2246467991473532e-16
# Beyond this, k is too large for three parts of π/2, or for the rounding of x·2/π.
FAR = {32: 2.0**17, 64: 2.0**36}


def _sine(r: Array, k: Array, quarters: int) -> Array:
    """sin(r + (k + quarters)·π/2), where k is in the low bits of an integer."""
    z = r * r
    sine = fma(fma(r, z, 0), fitted("sin", z), r)  # adding 0 to r³ keeps the sign of r = −0
    cosine = fma(z, fitted("cos", z), 1)
    last = info(r).bits - 1
    odd = lax.bitcast_convert_type(k << last, np.dtype(f"int{last + 1}")) < 0
    value = where(odd, sine, cosine) if quarters else where(odd, cosine, sine)
    return from_bits(bits(value) ^ ((k + 1 if quarters else k) >> 1 << last))


def _reduce(x: Array) -> tuple[Array, Array]:
    """r and k, by Cody and Waite's method."""
    rounded = fma(x, 2 / math.pi, rounder(x))
    k = rounded - rounder(x)
    for part in series("half_pi", x):
        x = fma(k, -part, x)
    return x, bits(rounded)


@native.subroutine
def _far_sine(x: Array, quarters: Array) -> Array:
    """sin(x + quarters·π/2) for any double, by Payne and Hanek's reduction.

    The leading digits of 2/π add multiples of 4 to x·2/π, so they are skipped. The products with
    the next five are exact, and each sum gives up its whole part before the next is added.
    """
    exponent = (bits(abs(x)) >> 52).astype(np.int32)
    first = lax.div(lax.max(exponent - (1023 + 54), np.int32(0)), np.int32(48))
    x = x * two_to(-48 * wide(first))
    digits = np.array(TWO_OVER_PI)
    high = low = lax.full_like(x, 0)
    for j in range(5):
        digit = lax.dynamic_index_in_dim(digits, first + j, keepdims=False)
        for part in two_product(x, digit * 2.0 ** (-48 * (j + 1))):
            part = fma(nearest(0.25 * part), -4, part)
            total = high + part
            added = total - high
            low += (high - (total - added)) + (part - added)
            whole = nearest(total)
            high, quarters = total - whole, quarters + whole
    r = fma(high, math.pi / 2, fma(low, math.pi / 2, high * (PI_LOW / 2)))
    return _sine(r, bits(quarters + rounder(x)), 0)


def _unless_far(x: Array, far: Array, usual: Array) -> Array:
    return native.rarely(abs(x) > FAR[info(x).bits], far.astype(x.dtype), usual)


def sin(x: Array) -> Array:
    return _unless_far(x, _far_sine(wide(x), np.float64(0)), _sine(*_reduce(x), 0))


def cos(x: Array) -> Array:
    return _unless_far(x, _far_sine(wide(x), np.float64(1)), _sine(*_reduce(x), 1))


def tan(x: Array) -> Array:
    far = _far_sine(wide(x), np.float64(0)) / _far_sine(wide(x), np.float64(1))
    r, k = _reduce(x)
    return _unless_far(x, far, _sine(r, k, 0) / _sine(r, k, 1))


def _reduce_turns(x: Array) -> tuple[Array, Array]:
    """r and k for the angle πx."""
    x = fma(nearest(0.5 * x), -2, x)
    rounded = fma(x, 2, rounder(x))
    return math.pi * fma(rounded - rounder(x), -0.5, x), bits(rounded)


def sinpi(x: Array) -> Array:
    value = _sine(*_reduce_turns(x), 0)
    return where(value == 0, from_bits(sign_bit(x)), value)


def cospi(x: Array) -> Array:
    value = _sine(*_reduce_turns(x), 1)
    return where(value == 0, abs(value), value)


def tanpi(x: Array) -> Array:
    return sinpi(x) / cospi(x)


def _right_angles(count: float, x: Array) -> Array:
    """count·π/2 + x, with π in two parts."""
    high = float(x.dtype.type(math.pi))
    return count / 2 * high + (x + count / 2 * ((math.pi - high) + PI_LOW))


def _small_asin(x: Array) -> Array:
    """asin |x| up to ½. Beyond that it is asin √((1 − |x|)/2), which is ½ acos |x|."""
    a = abs(x)
    z = where(a > 0.5, fma(a, -0.5, 0.5), a * a)
    s = where(a > 0.5, lax.sqrt(z), a)
    return fma(s * z, fitted("asin", z), s)


def asin(x: Array) -> Array:
    angle = _small_asin(x)
    return times_sign(where(abs(x) > 0.5, _right_angles(1, -2 * angle), angle), x)


def acos(x: Array) -> Array:
    angle = _small_asin(x)
    outer = where(x < 0, _right_angles(2, -2 * angle), 2 * angle)
    return where(abs(x) > 0.5, outer, _right_angles(1, -times_sign(angle, x)))


def _first_quadrant(t: Array, steep: Array) -> Array:
    """atan t for 0 ≤ t ≤ 1, or atan(1/t) if steep."""
    z = t * t
    angle = fma(t * z, fitted("atan", z), t)
    return where(steep, _right_angles(1, -angle), angle)


def atan(x: Array) -> Array:
    a = abs(x)
    return times_sign(_first_quadrant(where(a > 1, 1 / a, a), a > 1), x)


def atan2(y: Array, x: Array) -> Array:
    a, b = abs(y), abs(x)
    steep = a > b
    t = where(steep, b, a) / where(steep, a, b)
    t = where(a == b, where(a == 0, a, 1), t)  # 0/0 and ∞/∞
    angle = _first_quadrant(t, steep)
    return times_sign(where(sign_bit(x) != 0, _right_angles(2, -angle), angle), y)


def asinpi(x: Array) -> Array:
    return asin(x) / math.pi


def acospi(x: Array) -> Array:
    return acos(x) / math.pi


def atanpi(x: Array) -> Array:
    return atan(x) / math.pi


def atan2pi(y: Array, x: Array) -> Array:
    return atan2(y, x) / math.pi
