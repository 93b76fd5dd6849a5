"""Functions whose results need no rounding."""

import numpy as np
from jax import Array, lax

from conicjax.kernel import native
from conicjax.kernel.functions.floats import (
    bits,
    bits_of,
    fma,
    from_bits,
    info,
    nearest,
    sign_bit,
    times_sign,
    two_product,
    where,
    wide,
)


def nextafter(x: Array, y: Array) -> Array:
    """It compares bits, since a comparison of floats takes a denormal number for zero."""
    a, b = bits(x) ^ sign_bit(x), bits(y) ^ sign_bit(y)
    inward = (a > b) | (sign_bit(x) != sign_bit(y))
    word = where(a == 0, sign_bit(y) | 1, where(inward, bits(x) - 1, bits(x) + 1))
    word = where((bits(x) == bits(y)) | ((a | b) == 0), bits(y), word)
    return where((x != x) | (y != y), np.nan, from_bits(word))


@native.subroutine
def _far_rem(a: Array, b: Array) -> Array:
    """a mod b for doubles a ≥ b. With whole A and B, it is A·2ᵉ mod B, by repeated squaring."""

    def whole(x: Array) -> Array:
        return from_bits((bits(x) & (2**52 - 1)) | bits_of(2.0**52, x))

    modulus = whole(b)

    def residue(n: Array) -> Array:
        return fma(nearest(n / modulus), -modulus, n)

    def product(m: Array, n: Array) -> Array:
        """Residues are at most B/2 in size, so this sum is at most B, and exact."""
        high, low = two_product(m, n)
        return residue(residue(high) + low)

    e = (bits(a) >> 52) - (bits(b) >> 52)
    power = from_bits(((e >> 6) << 52) + bits_of(1, a))
    for place in reversed(range(6)):
        power = product(power, power)
        power = where((e & (1 << place)) != 0, residue(power + power), power)
    r = product(residue(whole(a)), power)
    value = abs(where(r < 0, r + modulus, r)) * 2.0**-52 * from_bits(bits(b) & bits_of(np.inf, b))
    return where((a < np.inf) & (b > 0), value, np.nan)


def rem(x: Array, y: Array) -> Array:
    """C's fmod. A quotient below 1/ε is at most one too large, and a − qb is then exact."""
    a, b = abs(x), abs(y)
    q = lax.floor(a / b)
    r = fma(-q, b, a)
    eps, tiny = float(info(x).eps), float(info(x).tiny)
    far = (q >= 1 / eps) | (b < tiny / eps)  # in the second case a negative r may be flushed
    r = native.rarely(far, _far_rem(wide(a), wide(b)).astype(x.dtype), where(r < 0, r + b, r))
    return where(a < b, x, times_sign(r, x))
