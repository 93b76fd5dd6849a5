"""The error functions, the gamma family, and the modified Bessel functions."""

import math

import numpy as np
from jax import Array, lax

from conicjax.kernel import native
from conicjax.kernel.functions.exponential import exp
from conicjax.kernel.functions.floats import (
    at_most,
    fitted,
    fma,
    in_double,
    info,
    nearest,
    series,
    times_sign,
    two_product,
    where,
)
from conicjax.kernel.functions.logarithm import log, pow
from conicjax.kernel.functions.trigonometric import cospi, sinpi


def _small_erf(x: Array) -> Array:
    return fma(x, fitted("erf", x * x), x)


def erf(x: Array) -> Array:
    """Beyond 1 it is 1 − exp(P(|x| − 1)), which needs no division."""
    a = at_most(abs(x), 4 if info(x).bits == 32 else 6)
    return times_sign(where(a < 1, _small_erf(a), 1 - exp(fitted("log_erfc", a - 1))), x)


def erfc(x: Array) -> Array:
    """Beyond ½ it is exp(−a²)·P(t)/(a + ½), with t = (a − 3)/(a + 3) and a² in two parts."""
    a = at_most(abs(x), 9.4 if info(x).bits == 32 else 26.7)
    square, error = two_product(a, a)
    factor = fitted("erfc", (a - 3) / (a + 3)) / (a + 0.5)
    tail = exp(-square) * fma(factor, -error, factor)
    return where(a < 0.5, 1 - _small_erf(x), where(x < 0, 2 - tail, tail))


def erf_inv(x: Array) -> Array:
    """x times a polynomial in w = −ln(1 − x²), or in √w in the tails."""
    w = -log(fma(-x, x, 1))
    tail = where(w == np.inf, w, fitted("erf_inv_tail", lax.sqrt(w) - 3.5))
    return x * native.rarely(w > 5, tail, fitted("erf_inv", w - 2))


@in_double
def lgamma(x: Array) -> Array:
    """Γ(a + 1) = aΓ(a) leads to Γ(2 + t) with |t| ≤ ½. From 4½ on it is Stirling's series."""
    reflect = x < -0.5
    a = where(reflect, -x, x)
    n, far = nearest(a), a > 4.5
    t = a - n
    lower = where(n == 0, abs(fma(a, a, a)), a)
    upper = where(n == 2, 1, where(n == 3, a - 1, (a - 1) * (a - 2)))
    logarithm = log(where(far | (n < 2), lower, upper))
    near = fma(t, fitted("lgamma", t), where(n < 2, 0 - logarithm, logarithm))
    u = 1 / a
    rest = fma(u, fitted("lgamma_far", u * u), (math.log(2 * math.pi) - 1) / 2)
    value = where(far, fma(a - 0.5, logarithm - 1, rest), near)
    # Γ(−a)Γ(a) = −π/(a sin πa), which has a pole at each whole a.
    reflected = where(n == a, np.inf, -log(abs(a * sinpi(a)) / math.pi) - value)
    return native.rarely(reflect, reflected, value)


@in_double
def digamma(x: Array) -> Array:
    """ψ(a + 1) = ψ(a) + 1/a leads to [1, 2), where ψ has its root. From 5 on it is asymptotic."""
    a = where(x < 0, 1 - x, x)
    n = lax.floor(a)
    t, u = a - n, 1 / a
    steps = where(n == 0, -u, 0)
    for i in (1, 2, 3):
        steps = where(n > i, steps + 1 / (t + i), steps)
    root, root_low = series("digamma_root", x)
    near = fma((t - (root - 1)) - root_low, fitted("digamma", t - 0.5), steps)
    far = fma(u, fma(u, fitted("digamma_far", u * u), -0.5), log(a))
    value = where(a < 5, near, far)
    reflected = where(lax.floor(x) == x, np.nan, value - math.pi * cospi(x) / sinpi(x))
    return native.rarely(x < 0, reflected, value)


def _trigamma(x: Array) -> Array:
    """ψ′(a) = ψ′(a + 1) + 1/a², five times over, and ψ′(x) = (π/sin πx)² − ψ′(1 − x)."""
    a = where(x < 0, 1 - x, x)
    u = 1 / (a + 5)
    value = fma(u * u, fma(u, fitted("trigamma_far", u * u), 0.5), u)
    for i in (4, 3, 2, 1, 0):
        u = 1 / (a + i)
        value = fma(u, u, value)
    reflected = where(lax.floor(x) == x, np.inf, (math.pi / sinpi(x)) ** 2 - value)
    return native.rarely(x < 0, reflected, value)


_power = native.subroutine(pow)


@native.subroutine
def _positive_zeta(s: Array, q: Array) -> Array:
    """Σ (q + i)⁻ˢ for q > 0: ten terms, and Euler and Maclaurin's formula for the rest."""
    a = q + 10
    z = 1 / (a * a)
    *terms, last = series("bernoulli", s)
    rest = lax.full_like(s, last)
    for j, term in reversed(list(enumerate(terms))):
        rest = fma(rest, (s + (2 * j + 1)) * (s + (2 * j + 2)) * z, term)
    # a¹⁻ˢ is taken whole, since a⁻ˢ may underflow where the sum does not.
    scale = _power(a, 1 - s)
    value = where(scale == 0, 0, scale * (1 / (s - 1) + fma(rest, s / a, 0.5) / a))
    for i in reversed(range(10)):
        value += _power(q + i, -s)
    return value


@in_double
def zeta(s: Array, q: Array) -> Array:
    """With q < 0 and f = q − ⌊q⌋, the negative terms sum to (−1)ˢ(ζ(s, 1 − f) − ζ(s, 1 − q))."""
    sign, below = _power(np.float64(-1), s), lax.floor(q)
    value = _positive_zeta(s, where(q < 0, q - below, q))
    both_sides = fma(sign, _positive_zeta(s, (below + 1) - q), value)
    value = native.rarely(q < 0, fma(-sign, _positive_zeta(s, 1 - q), both_sides), value)
    pole = where(nearest(0.5 * s) * 2 == s, np.inf, lax.full_like(s, np.nan))
    value = where((q <= 0) & (below == q), pole, where(s < 1, np.nan, value))
    return where(s == 1, np.inf, value)


@in_double
def polygamma(m: Array, x: Array) -> Array:
    """(−1)ᵐ⁺¹·m!·ζ(m + 1, x). Order 1, which Hessians of lgamma need, has a fast path."""
    factorial = nearest(exp(lgamma(m + 1)))
    value = where(nearest(0.5 * m) * 2 == m, -factorial, factorial) * zeta(m + 1, x)
    value = where((m < 0) | (nearest(m) != m), np.nan, where(m == 0, digamma(x), value))
    return native.rarely(m != 1, value, _trigamma(x))


def _bessel(order: int, a: Array) -> Array:
    """e⁻ᵃIₙ(a), by a series in a² up to 12, and one in 1/a beyond."""
    z, error = two_product(a, a)
    near = fma(z, fitted(f"i{order}", z), 0.5**order) * exp(-a)
    # The series grows about as exp(√z), which gives the effect of the rounding of z.
    near = fma(near, error / fma(a, 2, 2), near)
    far = fitted(f"i{order}_far", 24 / a - 1) / lax.sqrt(a)
    return where(a > 12, far, a * near if order else near)


@in_double
def bessel_i0e(x: Array) -> Array:
    return _bessel(0, abs(x))


@in_double
def bessel_i1e(x: Array) -> Array:
    return times_sign(_bessel(1, abs(x)), x)
