"""Elementwise functions of z = a + ib, from real functions of its parts."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from conicjax.kernel.native import Unsupported


def _parts(z: Array) -> tuple[Array, Array]:
    return lax.real(z), lax.imag(z)


def _times(factor: Array, large: Array) -> Array:
    """A product that is zero with its first factor, even if the second has overflowed."""
    return jnp.where(factor == 0, factor, factor * large)


def _sides(z: Array) -> tuple[Array, Array]:
    """The larger part's size s and the squared ratio r of the parts, so |z| = s √(1 + r)."""
    a, b = (abs(part) for part in _parts(z))
    larger = lax.max(a, b)
    return larger, jnp.where(a == b, 1, lax.square(lax.min(a, b) / larger))


def mul(z: Array, w: Array, *, out_dtype: Any = None) -> Array:
    if out_dtype is not None:
        raise Unsupported("a complex product with out_dtype")
    (a, b), (c, d) = _parts(z), _parts(w)
    return lax.complex(a * c - b * d, a * d + b * c)


def div(z: Array, w: Array) -> Array:
    """Smith's algorithm, which divides through by the larger part of w."""
    (a, b), (c, d) = _parts(z), _parts(w)
    wide = abs(c) >= abs(d)
    larger, smaller = jnp.where(wide, c, d), jnp.where(wide, d, c)
    # Where w is 0 or has two infinite parts, any finite ratio gives the limit.
    ratio = jnp.where((smaller == 0) | (jnp.isinf(c) & jnp.isinf(d)), 0, smaller / larger)
    scale = jnp.where(ratio == 0, larger, larger + ratio * smaller)
    ar, br = _times(ratio, a), _times(ratio, b)
    real, imag = jnp.where(wide, a + br, ar + b), jnp.where(wide, b - ar, br - a)
    return lax.complex(real / scale, imag / scale)


def absolute(z: Array) -> Array:
    larger, ratio = _sides(z)
    return larger * lax.sqrt(1 + ratio)


def sign(z: Array) -> Array:
    size = absolute(z)
    return lax.complex(*(jnp.where(size == 0, 0, part / size) for part in _parts(z)))


def conj(z: Array, *, input_dtype: Any = None) -> Array:
    return lax.complex(z.real, -z.imag)


def eq(z: Array, w: Array) -> Array:
    (a, b), (c, d) = _parts(z), _parts(w)
    return (a == c) & (b == d)


def square(z: Array) -> Array:
    a, b = _parts(z)
    return lax.complex(_times(a - b, a + b), 2 * (a * b))


def integer_pow(z: Array, *, y: int) -> Array:
    one = lax.full_like(z, 1)
    power = z if y else one
    for digit in f"{abs(y):b}"[1:]:
        power = mul(power, power)
        power = mul(power, z) if digit == "1" else power
    return div(one, power) if y < 0 else power


def exp(z: Array) -> Array:
    a, b = _parts(z)
    # eᵃ may overflow where eᵃ cos b does not, so a large one is applied in two halves.
    large = a > math.log(jnp.finfo(a.dtype).max) - 1
    first = lax.exp(jnp.where(large, a / 2, a))
    second = jnp.where(large, first, 1)
    real, imag = lax.cos(b) * first * second, _times(_times(lax.sin(b), first), second)
    return jnp.where(a == -jnp.inf, 0, lax.complex(real, imag))


def expm1(z: Array) -> Array:
    a, b = _parts(z)
    real = lax.expm1(a) * lax.cos(b) - 2 * lax.square(lax.sin(b / 2))
    return lax.complex(real, _times(lax.sin(b), lax.exp(a)))


def log(z: Array) -> Array:
    (a, b), (larger, ratio) = _parts(z), _sides(z)
    return lax.complex(lax.log(larger) + lax.log1p(ratio) / 2, lax.atan2(b, a))


def log1p(z: Array) -> Array:
    a, b = _parts(z)
    real, imag = _parts(log(lax.complex(1 + a, b)))
    near_zero = lax.log1p(a * (2 + a) + b * b) / 2
    return lax.complex(jnp.where(lax.max(abs(a), abs(b)) < 0.5, near_zero, real), imag)


def sqrt(z: Array) -> Array:
    """The larger part is t = √((|a| + |z|) / 2), and the other is |b| / 2t."""
    (a, b), (larger, ratio) = _parts(z), _sides(z)
    share = jnp.where(abs(a) == larger, 1, abs(a) / larger)
    t = lax.sqrt(larger) * lax.sqrt((share + lax.sqrt(1 + ratio)) / 2)
    other = jnp.where((b == 0) | jnp.isinf(b), abs(b), abs(b) / (2 * t))
    real, imag = jnp.where(a < 0, other, t), jnp.where(a < 0, t, other)
    return lax.complex(real, jnp.where(b < 0, -imag, imag))


def rsqrt(z: Array) -> Array:
    """On the cut, XLA's `rsqrt` heeds the sign of a zero b, although its `sqrt` does not."""
    real, imag = _parts(sqrt(z))
    return div(lax.full_like(z, 1), lax.complex(real, jnp.copysign(imag, lax.imag(z))))


def power(z: Array, w: Array) -> Array:
    w = w.astype(z.dtype)
    (a, b), (c, d), size = _parts(z), _parts(w), absolute(z)
    angle = lax.atan2(b, a)
    modulus = lax.pow(size, c) * lax.exp(-d * angle)
    phase = c * angle + _times(d, lax.log(size))
    result = lax.complex(modulus * lax.cos(phase), _times(lax.sin(phase), modulus))
    result = jnp.where(size == 0, jnp.where((c > 0) & (d == 0), 0, jnp.nan * (1 + 1j)), result)
    return jnp.where(((c == 0) & (d == 0)) | ((a == 1) & (b == 0)), 1, result)


def sinh(z: Array) -> Array:
    a, b = _parts(z)
    return lax.complex(lax.cos(b) * lax.sinh(a), _times(lax.sin(b), lax.cosh(a)))


def cosh(z: Array) -> Array:
    a, b = _parts(z)
    return lax.complex(lax.cos(b) * lax.cosh(a), _times(lax.sin(b), lax.sinh(a)))


def tanh(z: Array) -> Array:
    """(sinh a cosh a + i sin b cos b) / (sinh² a + cos² b), scaled by 4 exp(−2|a|)."""
    a, b = _parts(z)
    b = jnp.where(jnp.isinf(a), 0, b)
    e, m, cosine = lax.exp(-2 * abs(a)), lax.expm1(-2 * abs(a)), lax.cos(b)
    scale = m * m + 4 * e * cosine * cosine
    return lax.complex(jnp.copysign(m * (1 + e), a) / scale, 4 * e * lax.sin(b) * cosine / scale)


def _times_i(z: Array) -> Array:
    return lax.complex(-lax.imag(z), lax.real(z))


def _over_i(z: Array) -> Array:
    return lax.complex(lax.imag(z), -lax.real(z))


def sin(z: Array) -> Array:
    return _over_i(sinh(_times_i(z)))


def cos(z: Array) -> Array:
    return cosh(_times_i(z))


def tan(z: Array) -> Array:
    return _over_i(tanh(_times_i(z)))


def logistic(z: Array) -> Array:
    return div(lax.full_like(z, 1), 1 + exp(-z))


def reduce_prod(z: Array, *, axes: tuple[int, ...]) -> Array:
    z = jnp.moveaxis(z, axes, range(len(axes)))
    reduced, kept = z.shape[: len(axes)], z.shape[len(axes) :]
    factors = z.reshape(math.prod(reduced), *kept)
    return lax.scan(lambda p, w: (mul(p, w), None), jnp.ones(kept, z.dtype), factors)[0]
