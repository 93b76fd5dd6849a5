"""Davidon's conic model, with equation numbers from Tegos, *A Variable Storage Method for Conic
Functions*.

A conic is a quadratic in w = S/γ, where S = x − x₀ and the gauge γ = 1 − a·S. Along a step s,
`slope0` and `slope1` are g·s at its two ends, and r is the gauge at its end over that at its start.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, dot, epsilon, root
from conicjax.jaxtools.module import where


def gauge_ratio(
    rise: Array, slope0: Array, slope1: Array, noise: Array | float = 0.0
) -> tuple[Array, Array]:
    """r by (2.27) and (2.28) from the change in f, and whether a conic fits. If not, r = 1."""
    fits = -slope0 > noise
    # In units of the first slope, the squares stay in range.
    rise, slope1 = divide(rise, -slope0, fits), divide(slope1, -slope0, fits)
    p = root(rise**2 + slope1)
    # Of the two equal forms, take the one without cancellation.
    r = divide(where(rise <= 0, 1, rise + p), where(rise <= 0, p - rise, slope1))
    fits &= (p > 0) & (r > 0) & jnp.isfinite(r)
    return where(fits, r, 1), fits


def conic_step(r: Array, slope0: Array, slope1: Array) -> tuple[Array, Array]:
    """The minimiser (2.45) as a multiple of the step, and whether there is one ahead."""
    bottom = r**3 * slope1 - slope0
    return divide(-slope0, bottom, bottom > 0), bottom > 0


def is_affine(r: Array, r_bar: Array, fraction: Array, tolerance: float) -> Array:
    """Whether two gauge ratios on one line lie on an affine gauge, as those of a conic do.

    r belongs to a step that is `fraction` times the step of `r_bar`.
    """
    delta, delta_bar = r - 1, fraction * (r_bar - 1)
    return jnp.abs(delta - delta_bar) <= tolerance * jnp.maximum(jnp.abs(delta), jnp.abs(delta_bar))


def horizon(
    g: Array, g_bar: Array, g_new: Array, d: Array, t_bar: Array, t: Array, r_bar: Array, r: Array
) -> Array:
    """The horizon a, referred to x + td, from the gradients at x, x + t̄d and x + td.

    This is (4.28), with the second difference of the gauge-weighted slopes in place of (4.36), so
    that t need not be the minimiser. It then obeys a·td = 1/r − 1 on a conic.
    """
    tau = dot(d, g) - r_bar**2 * dot(d, g_bar)
    u = divide(g - r * g_new, -t * tau)
    u_bar = divide(r_bar * g_bar - r * g_new, (t_bar - t) * tau)
    return u - r_bar * u_bar


def conic_secant(s: Array, g: Array, g_new: Array, r: Array, a: Array) -> Array:
    """y = A₊s, which stands in for the change of gradient. r = 1 and a = 0 give g₊ − g."""
    return (r * g_new - g - dot(s, g) * a) / r**2


def two_point_horizon(s: Array, g: Array, r: Array) -> Array:
    """The multiple of g with a·s = 1/r − 1: all that two points can tell of the horizon."""
    return (1 / r - 1) * divide(g, dot(s, g))


class Scaling(NamedTuple):
    """The collinear scaling w = S/γ of (2.20), at one point x. G is the Jacobian of w there."""

    a0: Array  # the horizon, referred to the reference point x₀
    offset: Array  # S = x − x₀

    @classmethod
    def behind(cls, a: Array, offset: Array) -> tuple["Scaling", Array]:
        """The scaling from a horizon that is referred to x, and whether x₀ lies in the domain.

        If it does not, the scaling is the identity.
        """
        inverse_gauge = 1 + dot(a, offset)
        inside = inverse_gauge > epsilon(a)
        return cls(divide(a, inverse_gauge, inside), offset), inside

    def back(self, s: Array) -> "Scaling":
        """The same scaling at x − s."""
        return Scaling(self.a0, self.offset - s)

    @property
    def gauge(self) -> Array:
        return 1 - dot(self.a0, self.offset)

    def step_in_w(self, s: Array) -> Array:
        """w(x) − w(x − s), without the cancellation."""
        along = s + divide(dot(self.a0, s), self.gauge) * self.offset
        return divide(along, self.back(s).gauge)

    def direction_in_x(self, v: Array) -> Array:
        """G⁻¹v by (4.2): the direction in x of a direction v in w."""
        return self.gauge * (v - dot(self.a0, v) * self.offset)

    def gradient_in_w(self, g: Array) -> Array:
        """G⁻ᵀg by (4.11): the gradient in w from the gradient in x."""
        return self.gauge * (g - dot(self.offset, g) * self.a0)
