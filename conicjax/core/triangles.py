"""Triangular factors, from loops of plain array operations.

Under `vmap` each pass of a loop serves all lanes at once, where LAPACK would be called for each.
"""

import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.linalg import divide, dot, outer, root


def triangle(columns: Array) -> Array:
    """R of the QR factorisation of a matrix, whose columns are the rows of `columns`.

    The R of modified Gram–Schmidt is as accurate as Householder's. A column that the earlier ones
    span leaves a pivot of 0, or of a few roundings of its length.
    """

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column = lax.dynamic_index_in_dim(rest, j, keepdims=False, allow_negative_indices=False)
        products = dot(rest, column[None])
        square = jnp.sum(jnp.where(places == j, products, 0))
        shares = jnp.where(places == j, 1, divide(products, square))
        return rest - outer(shares, column), shares * root(square)

    places = jnp.arange(len(columns), dtype=jnp.int32)
    return lax.scan(eliminate, columns, places)[1]


def invert(factor: Array) -> Array:
    """The inverse of an upper triangle. A row whose pivot is 0 is left out, with its variable."""

    def substitute(inverse: Array, known: tuple[Array, Array]) -> tuple[Array, None]:
        row, j = known
        unit = (places == j).astype(factor.dtype)
        new = divide(unit - jnp.sum(row[:, None] * inverse, axis=0), dot(row, unit))
        return inverse + outer(unit, new), None

    places = jnp.arange(len(factor), dtype=jnp.int32)
    return lax.scan(substitute, jnp.zeros_like(factor), (factor, places), reverse=True)[0]


def column_norms(matrix: Array) -> Array:
    """Scaled, so that their squares neither overflow nor underflow."""
    size = lax.stop_gradient(jnp.max(abs(matrix), axis=0))
    return size * root(jnp.sum(divide(matrix, size[None]) ** 2, axis=0))
