"""Setting up the search along a direction."""

import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.linalg import divide, dot, epsilon, max_abs, reductions
from conicjax.core.method import Point
from conicjax.jaxtools.module import where
from conicjax.search.base import Line


def line_along(
    point: Point, direction: Array, t: Array | float = 1.0, refine: Array | bool = False
) -> Line:
    # The variable that the direction moves most, for its size, is the first to feel a step.
    x, d = lax.stop_gradient((jnp.abs(point.x), jnp.abs(direction)))
    speeds = where(x == 0, jnp.inf, d) / where(x == 0, 1, x)
    slope, fastest = reductions([point.g * direction], [where(d > 0, speeds, 0)])
    # From x = 0 any step is felt, but t must not underflow.
    resolution = jnp.maximum(divide(epsilon(x), fastest), jnp.finfo(x.dtype).tiny / epsilon(x))
    return Line(
        f=point.f,
        slope=slope,
        t=jnp.asarray(t, x.dtype),
        resolution=resolution,
        refine=jnp.asarray(refine, bool),
    )


def first_length(point: Point, direction: Array) -> Array:
    """A step length for a direction of unknown scale, free of the units of f and x.

    To first order it changes f as much as a change of every variable by half of itself would.
    From x = 0 it heads for f = 0, or else goes a unit length.
    """
    fall = jnp.sum(jnp.abs(point.x * point.g)) / 2
    fall = where(fall > 0, fall, jnp.abs(point.f))
    # In units of its largest entry, the direction's slope stays in range.
    stride = max_abs(direction)
    slope = -dot(point.g, divide(direction, stride))
    return divide(divide(fall, slope, (fall > 0) & (slope > 0), 1.0), stride)
