"""Slopes that are not finite on a bound, as those of √x and of xlogy(n, x) at 0.

An infinite slope that presses a variable against its bound just holds it there. Any other says
nothing, so from then on that variable is evaluated a hair's breadth inside the bound.
"""

import jax.numpy as jnp
from jax import Array

from conicjax.core.box import Box
from conicjax.core.layout import Layout
from conicjax.core.method import Point
from conicjax.jaxtools.module import where


def _least(x: Array) -> float:
    """A number that is nearly 0, and whose square is not."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.5


def _distance(start: Array, side: Array) -> Array:
    """A variable's scale: how far from the bound it started, or 1 if it started there."""
    distance = abs(start - side)
    return where((distance > 0) & (distance < jnp.inf), distance, 1)


def _inner(box: Box, layout: Layout, start: Array) -> Box:
    lower, upper = (where(jnp.isfinite(side), abs(side), 0) for side in box)
    inner = Box(
        box.lower + layout.eps * (lower + layout.eps * _distance(start, box.lower)),
        box.upper - layout.eps * (upper + layout.eps * _distance(start, box.upper)),
    )
    return Box(*(box.project(layout.round(side)) for side in inner))


def step_inside(box: Box, layout: Layout, start: Array, inset: Array, x: Array) -> Array:
    return where(inset, _inner(box, layout, start).project(x), x)


def hold_infinite_slopes(box: Box | None, point: Point) -> Array:
    """The gradient, with a token slope in place of each infinite one that a bound blocks."""
    if box is None:
        return point.g
    x, _, g = point
    token = where(g > 0, _least(g), jnp.full_like(g, -_least(g)))
    return where(jnp.isinf(g) & box.blocks(x, -g), token, g)


def read_on_bounds(
    box: Box, layout: Layout, start: Array, inset: Array, point: Point
) -> tuple[Point, Array]:
    """The point as it was before `step_inside`, and its variables on a bound with unknown slope."""
    x, inner = point.x, _inner(box, layout, start)
    x = where(
        inset & (x <= inner.lower), box.lower, where(inset & (x >= inner.upper), box.upper, x)
    )
    point = point._replace(x=x)
    on_bound = (x <= box.lower) | (x >= box.upper)
    return point, on_bound & ~jnp.isfinite(hold_infinite_slopes(box, point))
