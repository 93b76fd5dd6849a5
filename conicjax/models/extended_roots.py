"""The roots of (4.2) and (4.5) in Lukšan, *Variable metric methods for a class of extended conic
functions*. They tell how l changes along a step of F = q lᵖ or F = q exp(l).

Each equation has up to three real roots, and two points cannot tell which is right, so all are
returned. The step is d; `f` and `f2` are F at its ends, and a and b are g·d there.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.linalg import divide, max_abs

Curve = Callable[[Array], Array]

# Roots are sought where log l (power) or l (exponential) changes by less than this.
SPAN = 10.0


def _bisect(curve: Curve, low: Array, high: Array) -> tuple[Array, Array]:
    """A zero in each interval, and whether the curve changes sign there."""
    sign = jnp.sign(curve(low))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        same = jnp.sign(curve(middle)) == sign
        return jnp.where(same, middle, ends[0]), jnp.where(same, ends[1], middle)

    zero = lax.fori_loop(0, jnp.finfo(low.dtype).nmant + 8, halve, (low, high))[0]
    return lax.stop_gradient(zero), jnp.sign(curve(high)) != sign


def _roots(h: Curve, k: Curve, turn: Array, span: Array | float) -> Array:
    """The zeros of h. Those of k separate them, and k is monotone on each side of `turn`.

    In place of a missing zero comes an end of its interval.
    """
    turn = jnp.clip(turn, -span, span)
    ends = jnp.stack([-span, turn, span]).astype(turn.dtype)
    cuts, exist = _bisect(k, ends[:-1], ends[1:])
    ends = jnp.concatenate([ends[:1], jnp.where(exist, cuts, turn), ends[2:]])
    t = _bisect(h, ends[:-1], ends[1:])[0]
    # Bisection has no derivative. A Newton step of length zero supplies the implicit one.
    residual, slope = jax.jvp(h, (t,), (jnp.ones_like(t),))
    return t - divide(residual - lax.stop_gradient(residual), lax.stop_gradient(slope))


def _normalised(*data: Array) -> Array:
    stacked = jnp.stack(data)
    return divide(stacked, lax.stop_gradient(max_abs(stacked)))


def power_levels(p: Array, f: Array, f2: Array, a: Array, b: Array) -> Array:
    """Three candidates for l₂/l − 1, from (4.2) in t = log(l₂/l)."""
    f, f2, a, b = _normalised(f, f2, a, b)

    def h(t: Array) -> Array:
        change = p * f * jnp.exp(p * t) * jnp.expm1(t) - (2 * f + a) * jnp.expm1(p * t)
        return 2 * (f2 - f) - a - b + change - p * f2 * jnp.expm1(-t)

    def k(t: Array) -> Array:
        factor = p * (p + 2) * f * jnp.exp(t) - (p + 1) * ((p + 2) * f + a)
        return factor * jnp.exp(p * t) + (p + 2) * f2 - b

    ratio = 1 + divide(a, (p + 2) * f, otherwise=-1)
    turn = jnp.where(ratio > 0, jnp.log(jnp.where(ratio > 0, ratio, 1)), -SPAN)
    # The narrower span of a high power keeps its exponentials within float32.
    span = SPAN * jnp.minimum(1, 5 / (jnp.abs(p) + 1))
    return jnp.expm1(_roots(h, k, turn, span))


def exponential_levels(f: Array, f2: Array, a: Array, b: Array) -> Array:
    """Three candidates for l₂ − l, from (4.5)."""
    f, f2, a, b = _normalised(f, f2, a, b)

    def h(t: Array) -> Array:
        return 2 * (f2 - f) - a - b + (f + f2) * t + (f * t - a - 2 * f) * jnp.expm1(t)

    def k(t: Array) -> Array:
        return (f * t - a - f) * jnp.exp(t) + f2

    return _roots(h, k, divide(a, f, otherwise=-SPAN), SPAN)
