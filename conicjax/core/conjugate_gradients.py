"""The recurrence of preconditioned conjugate gradients, and a diagonal to precondition them by.

Newton's step, the certificate and the implicit derivative share these. Each has its own test for
when to stop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, dot
from conicjax.jaxtools.module import where

LinearMap = Callable[[Array], Array]

# Products that halve the error in the logarithm of each scale, and then as many that average.
SCALINGS = 5


class Recurrence(NamedTuple):
    """For the model g·s + s·Hs/2, and a preconditioner M that resembles H⁻¹."""

    residual: Array  # g + Hs
    direction: Array
    size: Array  # residual·M residual


def first_direction(g: Array, precondition: LinearMap) -> Recurrence:
    whitened = precondition(g)
    return Recurrence(g, -whitened, dot(g, whitened))


def next_direction(
    residual: Array,
    p: Array,
    image: Array,
    slope: Array,
    bend: Array,
    precondition: LinearMap,
    ok: Array,
) -> Recurrence:
    """After the step −slope/bend along the direction p, where image = Hp and bend = p·Hp.

    The next is made conjugate to p by the image itself, as Hestenes and Stiefel have it, which
    forgives an inexact product. Unless `ok`, no step is taken.
    """
    residual = residual - divide(slope, bend, ok) * image
    whitened = precondition(residual)
    overlap, size = dot(image, whitened), dot(residual, whitened)
    return Recurrence(residual, divide(overlap, bend, ok) * p - whitened, size)


def by_diagonal(roots: Array) -> LinearMap:
    """The inverse of diag(roots²), which is 0 where they are."""
    weights = divide(1, roots)
    return lambda v: weights * (weights * v)


def equilibrated(roots: Array, image: Array, taken: Array, eps: float) -> Array:
    """A better guess at √|Hᵢᵢ|, from the product with random signs over `roots`.

    In 2 · SCALINGS products, the rows of H/(roots rootsᵀ) tend to a length of 1.
    """
    ratio = abs(divide(image, roots))
    weight = 1 / jnp.maximum(taken - SCALINGS + 2, 1).astype(ratio.dtype)
    averaged = jnp.sqrt(1 - weight + weight * jnp.minimum(ratio, 1 / eps) ** 2)
    return roots * where(ratio > 0, jnp.sqrt(where(weight < 1, averaged, ratio)), 1)
