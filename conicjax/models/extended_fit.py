"""Finding c for a known φ, and testing the model, from the anchor x and three probes.

The probes are x + d, x + d/2 and one point off that line. The line gives c by (2.2) of Lukšan,
*Variable metric methods for a class of extended conic functions*. The last probe chooses among the
roots, which the line alone cannot do for p = 1: F is a cubic there, and any factor can act as l.
"""

import jax
import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, dot, max_abs
from conicjax.core.method import Point
from conicjax.models.extended import Model, Weights


def quadratic_gradient(g: Array, weights: Weights, c: Array) -> Array:
    """∇q, by (2.1)."""
    return (g - weights.tau * c) / weights.sigma


def _second_difference(values: Array) -> Array:
    return values[0] + values[1] - 2 * values[2]


def _c_from_line(model: Model, points: Point, level: Array) -> Array:
    """(2.2), given the level at x + d."""
    line = jax.tree.map(lambda rows: rows[:3], points)
    sigma, tau, _ = jax.vmap(model.weights)(line, level * jnp.array([0, 1, 0.5], level.dtype))
    c = divide(_second_difference(line.g / sigma[:, None]), _second_difference(tau / sigma))
    return jnp.where(jnp.all(jnp.isfinite(c)), c, 0)


def misfit(model: Model, points: Point, c: Array, eps: float) -> Array:
    """How far the q that c implies is from a convex quadratic, relative to its curvature."""
    offsets = points.x - points.x[:1]
    weights = jax.vmap(model.weights)(points, dot(offsets, c[None]))
    gradients = jax.vmap(quadratic_gradient, (0, 0, None))(points.g, weights, c)
    y = gradients - gradients[:1]
    # ∇q is affine along the line, and its Jacobian is symmetric.
    bent = dot(jnp.abs(offsets[1]), jnp.abs(_second_difference(y)))
    defect = bent + jnp.abs(dot(offsets[1], y[3]) - dot(offsets[3], y[1]))
    if model.is_product:
        # The trapezoid rule is exact for q, but for the rounding of its values.
        q = points.f / weights.sigma
        errors = q - q[0] - dot(offsets, gradients - y / 2)
        defect += jnp.maximum(max_abs(errors) - eps**0.75 * max_abs(q), 0)
    curvatures = dot(offsets, y)[1:]
    usable = jnp.all(weights.valid) & jnp.all(curvatures > 0) & jnp.isfinite(defect)
    return divide(defect, jnp.sum(curvatures), usable, jnp.inf)


def fit(model: Model, points: Point, eps: float) -> tuple[Array, Array]:
    """c, and whether the model holds. The rows of `points` are x and the three probes.

    c is 0 wherever that fits. (2.2) is 0/0 there, or rounding noise.
    """
    d = points.x[1] - points.x[0]
    levels = model.levels(points.f[0], points.f[1], dot(points.g[0], d), dot(points.g[1], d))
    found = jax.vmap(lambda level: _c_from_line(model, points, level))(levels)
    candidates = jnp.concatenate([jnp.zeros_like(d)[None], found])
    misfits = jax.vmap(lambda c: misfit(model, points, c, eps))(jax.lax.stop_gradient(candidates))
    best = jnp.where(misfits[0] <= eps**0.75, 0, jnp.argmin(misfits))
    return candidates[best], misfits[best] <= eps**0.5
