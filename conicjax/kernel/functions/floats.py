"""What all the functions are made of: a float's bits, polynomials, and sums without rounding.

Python's numbers take the dtype of the arrays beside them.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jax import Array, lax

from conicjax.kernel import native
from conicjax.kernel.functions.coefficients import COEFFICIENTS

Number = Array | float


def info(x: Array) -> np.finfo:
    return np.finfo(x.dtype)


def _typed(*numbers: Number) -> list:
    dtype = next(n.dtype for n in numbers if not isinstance(n, int | float))
    return [dtype.type(n) if isinstance(n, int | float) else n for n in numbers]


def fma(a: Number, b: Number, c: Number) -> Array:
    return native.fma(*_typed(a, b, c))


def where(condition: Array, a: Number, b: Number) -> Array:
    return lax.select(condition, *_typed(a, b))


def at_most(x: Array, limit: float) -> Array:
    """One instruction, unlike `lax.min`. NaN stays NaN."""
    return where(x > limit, limit, x)


def at_least(x: Array, limit: float) -> Array:
    return where(x < limit, limit, x)


def nearest(x: Array) -> Array:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def wide(x: Array) -> Array:
    return lax.convert_element_type(x, np.float64)


def bits(x: Array) -> Array:
    """The bits as an unsigned integer, so that `>>` is the logical shift, which AVX2 has."""
    return lax.bitcast_convert_type(x, np.dtype(f"uint{info(x).bits}"))


def bits_of(number: float, like: Array) -> np.unsignedinteger:
    return np.array(number, like.dtype).view(f"uint{info(like).bits}")[()]


def from_bits(word: Array) -> Array:
    return lax.bitcast_convert_type(word, np.dtype(f"float{8 * word.dtype.itemsize}"))


def sign_bit(x: Array) -> Array:
    return bits(x) & bits_of(-0.0, x)


def times_sign(value: Array, x: Array) -> Array:
    """The value, negated if x has its sign bit set."""
    return from_bits(bits(value) ^ sign_bit(x))


def rounder(x: Array) -> float:
    """Adding this to a small number rounds it to an integer, which the sum's low bits then hold."""
    return 1.5 * 2.0 ** info(x).nmant


def series(name: str, x: Array) -> tuple[float, ...]:
    return COEFFICIENTS[info(x).bits][name]


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule. A long one runs on its even and odd terms apart, to halve the latency."""

    def horner(terms: Sequence[float], x: Array) -> Array:
        top = fma(x, terms[-1], terms[-2])
        return functools.reduce(lambda total, term: fma(total, x, term), terms[-3::-1], top)

    if len(coefficients) < 7:
        return horner(coefficients, x)
    square = x * x
    odd, even = horner(coefficients[1::2], square), horner(coefficients[2::2], square)
    return fma(fma(even, x, odd), x, coefficients[0])


def fitted(name: str, x: Array) -> Array:
    return polynomial(series(name, x), x)


def two_sum(a: Number, b: Array) -> tuple[Array, Array]:
    """a + b and its rounding error, if |a| ≥ |b| or a = 0 (Dekker)."""
    total = a + b
    return total, (a - total) + b


def two_product(a: Array, b: Number) -> tuple[Array, Array]:
    """a·b and its rounding error."""
    product = a * b
    return product, fma(a, b, -product)


def in_double(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function of float64, made to serve float32 too."""

    @functools.wraps(function)
    def call(*args: Array) -> Array:
        return function(*map(wide, args)).astype(args[0].dtype)

    return call
