"""Slopes that are not finite on a bound, as those of √x and of xlogy(n, x) at 0.

An infinite slope that presses a variable against its bound just holds it there. Any other says
nothing, so from then on that variable is evaluated a hair's breadth inside the bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.box import Box
from conicjax.core.layout import Layout
from conicjax.core.method import Point
from conicjax.jaxtools.module import where


def hold_infinite_slopes(box: Box | None, point: Point) -> Point:
    """The point with a token slope in place of each infinite one that a bound blocks."""
    if box is None:
        return point
    x, _, g = point
    token = jnp.clip(g, -(least := float(jnp.finfo(g.dtype).tiny) ** 0.5), least)
    return point._replace(g=where(jnp.isinf(g) & box.blocks(x, -g), token, g))


class Inset(NamedTuple):
    """Some variables' bounds, drawn in."""

    box: Box
    inner: Box
    variables: Array

    @classmethod
    def of(cls, box: Box, layout: Layout, start: Array, variables: Array) -> "Inset":
        def hair(side: Array) -> Array:
            # At 0, the scale is how far from the bound the variable started, or else 1.
            side = where(jnp.isfinite(side), side, start)
            distance = abs(start - side)
            return layout.eps * (abs(side) + layout.eps * where(distance > 0, distance, 1))

        inner = box.lower + hair(box.lower), box.upper - hair(box.upper)
        return cls(box, Box(*map(layout.round, inner)), variables & (inner[0] < inner[1]))

    def apply(self, x: Array) -> Array:
        return where(self.variables, self.inner.project(x), x)

    def undo(self, x: Array) -> Array:
        x = where(self.variables & (x <= self.inner.lower), self.box.lower, x)
        return where(self.variables & (x >= self.inner.upper), self.box.upper, x)


def unknown_slopes(box: Box, point: Point) -> Array:
    """The variables on a bound whose slope says nothing, where f itself is finite."""
    x, f, g = hold_infinite_slopes(box, point)
    return ((x <= box.lower) | (x >= box.upper)) & ~jnp.isfinite(g) & jnp.isfinite(f)
