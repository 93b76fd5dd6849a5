"""Setting up the search along a direction."""

import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.linalg import divide, epsilon, max_abs, reductions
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


def restart_along(
    point: Point, direction: Array, fall: Array, refine: Array | bool = False
) -> tuple[Array, Line]:
    """A direction of unknown scale, in units of its largest entry, and the search along it.

    To first order the first trial lowers f by `fall`. If that is 0, it lowers f as much as a change
    of every variable by half of itself would, which is free of the units of f and x. From x = 0 it
    heads for f = 0, or else goes a unit length.
    """
    leverage, stride = reductions([abs(point.x * point.g)], [lax.stop_gradient(abs(direction))])
    # The slope along −g is a square, which leaves the dtype's range long before g does.
    line = line_along(point, unit := direction * divide(1, stride), refine=refine)
    fall = where(fall > 0, fall, where(leverage > 0, leverage / 2, abs(point.f)))
    return unit, line._replace(t=divide(fall, -line.slope, (fall > 0) & (line.slope < 0), 1.0))


def first_length(point: Point, direction: Array) -> Array:
    """The first trial of `restart_along`, as a multiple of the direction."""
    line = restart_along(point, direction, jnp.zeros_like(point.f))[1]
    return divide(line.t, lax.stop_gradient(max_abs(direction)))
