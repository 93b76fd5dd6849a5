"""Slopes from just beside a point, for residuals that are finite where their derivatives are NaN.

Autodiff multiplies 0 by ∞ in (d/c)^h at d = 0, in ‖a − p‖ at p = a, and in 1/(1 + exp(z)) once the
exponential overflows. A forward difference then stands in for those entries of J alone.
"""

import jax.numpy as jnp
from jax import Array

from conicjax.core.box import Box
from conicjax.core.layout import Layout
from conicjax.jaxtools.module import where


def difference_steps(x: Array, layout: Layout, box: Box | None) -> Array:
    """√ε of each variable's size, or of 1 at 0, towards the side that has room."""
    h = layout.eps**0.5 * where(x == 0, 1, abs(x))
    if box is None:
        return layout.round(x + h) - x
    backward = (x + h > box.upper) & (x - box.lower > box.upper - x)
    return layout.round(box.project(x + where(backward, -h, h))) - x


def has_nan(arrays: list[Array]) -> Array:
    return jnp.any(jnp.stack([jnp.any(jnp.isnan(array)) for array in arrays]))
