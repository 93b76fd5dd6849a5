"""Two corrections that make a secant pair tell more than s and y do as they stand."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, epsilon, sums
from conicjax.curvature.base import Move
from conicjax.curvature.storage import SecantPair
from conicjax.jaxtools.module import where


def value_factor(fall: Array, slope: Array, b: Array, noise: Array) -> Array:
    """The factor on y that makes s·y the curvature of the fitted cubic at the end of the step.

    Uncorrected, it is the mean curvature over the step. `slope` is g·s at its start.
    """
    rho = 1 + 3 * divide(2 * (fall + slope) + b, b, (b > 0) & (jnp.abs(fall) > 30 * noise))
    # A cubic cannot explain a factor far outside the range that is clipped to: that is noise in f.
    return where((rho > -3) & (rho < 30), jnp.clip(rho, 0.1, 10), 1)


class Corrected(NamedTuple):
    pair: SecantPair
    raw_b: Array  # the move's own s·y
    is_quadratic: Array  # along the step, as far as the values of f show


def corrected_pair(move: Move, last: SecantPair) -> Corrected:
    """The move's pair, scaled by the values of f and made conjugate to the last.

    With conjugate pairs BFGS keeps both secant equations, as it would after an exact search.
    """
    s, y = move.s, move.y
    raw_b, slope, s_last_y, last_s_y = sums(s * y, s * move.old.g, s * last.y, last.s * y)
    raw_b = where(jnp.isfinite(raw_b), raw_b, 0)
    rho = value_factor(move.old.f - move.new.f, slope, raw_b, move.noise)
    b, nu = rho * raw_b, divide(1, last.b, last.b > 0)
    alpha, beta = nu * s_last_y, nu * rho * last_s_y
    rest, gap = b - alpha * beta * last.b, jnp.abs(alpha - beta)
    # On a quadratic α = β. Elsewhere the correction would mix two different Hessians.
    symmetric = (gap < 0.1 * jnp.abs(alpha)) & (gap * last.b < b)
    ok = symmetric & (rest > epsilon(s) ** 0.4 * b)
    alpha, beta = where(ok, alpha, 0), where(ok, beta, 0)
    pair = SecantPair(s - alpha * last.s, rho * y - beta * last.y, where(ok, rest, b))
    return Corrected(pair, raw_b, is_quadratic=abs(rho - 1) < epsilon(s) ** 0.4)
