"""Polynomials, short Fourier transforms, and the incomplete gamma functions."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conicjax.kernel.native import Unsupported, fma

LONGEST_FFT = 64
MOST_TERMS = 2000  # as in XLA


def one_minus_square(x: Array) -> Array:
    return (1 + x) * (1 - x)


def polynomial(x: Array, *coefficients: Array, unroll: int | None = None) -> Array:
    """Horner's rule. The coefficients start from the constant term."""
    x, *rest, total = jnp.broadcast_arrays(x, *coefficients)
    real = jnp.issubdtype(x.dtype, jnp.floating)
    for coefficient in reversed(rest):
        total = fma(total, x, coefficient) if real else total * x + coefficient
    return total


def fft(x: Array, *, fft_type: lax.FftType, fft_lengths: tuple[int, ...]) -> Array:
    """A product with the transform's matrix along each axis."""
    if not x.size or not all(0 < n <= LONGEST_FFT for n in fft_lengths):
        raise Unsupported(f"fft of lengths {fft_lengths}; a kernel serves 1 to {LONGEST_FFT}")

    def along(axis: int, x: Array, matrix: np.ndarray) -> Array:
        return jnp.moveaxis(jnp.tensordot(x, matrix.astype(x.dtype), (axis, 0)), -1, axis)

    *leading, n = fft_lengths
    inverse = fft_type in (lax.FftType.IFFT, lax.FftType.IRFFT)
    transform = np.fft.ifft if inverse else np.fft.fft
    if fft_type == lax.FftType.RFFT:
        matrix = np.fft.rfft(np.eye(n))
        x = lax.complex(along(-1, x, matrix.real), along(-1, x, matrix.imag))
    for axis, length in enumerate(leading, -len(fft_lengths)):
        x = along(axis, x, transform(np.eye(length)))
    if fft_type == lax.FftType.IRFFT:
        of_real, of_imag = (np.fft.irfft(unit * np.eye(x.shape[-1]), n) for unit in (1, 1j))
        return along(-1, x.real, of_real) + along(-1, x.imag, of_imag)
    return x if fft_type == lax.FftType.RFFT else along(-1, x, transform(np.eye(n)))


def _incomplete_gamma(a: Array, x: Array) -> tuple[Array, Array]:
    """P(a, x) and Q(a, x). Each is xᵃ e⁻ˣ / Γ(a) times a sum, and one loop forms either sum.

    Below x = max(a, 1) it is the power series of P. Above, it is Legendre's continued fraction
    for Q, whose successive convergents differ by the terms of Steed's algorithm.
    """
    a, x = jnp.broadcast_arrays(a, x)
    eps = jnp.finfo(x.dtype).eps
    series = (x < 1) | (x < a)
    front = lax.exp(a * lax.log(x) - x - lax.lgamma(a))

    def step(state: Any) -> Any:
        k, active, total, term, d = state
        b, numerator = x - a + (2 * k + 1), k * (a - k)
        following = 1 / (b + numerator * d)
        term *= jnp.where(series, x / (a + k), -numerator * d * following)
        total = jnp.where(active, total + term, total)
        return k + 1, active & (abs(term) > eps / 4 * total), total, term, following

    first = 1 / jnp.where(series, a, x - a + 1)
    start = (jnp.ones((), x.dtype), front > 0, first, first, first)
    total = lax.while_loop(lambda s: (s[0] < MOST_TERMS) & s[1].any(), step, start)[2]
    direct = jnp.where((x == 0) | (lax.max(a, x) == jnp.inf) | (front == 0), 0, front * total)
    undefined = ~((a >= 0) & (x >= 0)) | ((a == x) & ((x == 0) | (x == jnp.inf)))
    direct = jnp.where(undefined, jnp.nan, direct)
    lower = series & (a != 0)
    return jnp.where(lower, direct, 1 - direct), jnp.where(lower, 1 - direct, direct)


def igamma(a: Array, x: Array) -> Array:
    return _incomplete_gamma(a, x)[0]


def igammac(a: Array, x: Array) -> Array:
    return _incomplete_gamma(a, x)[1]
