"""Triangular factors, from loops of plain array operations.

Under `vmap` each pass of a loop serves all lanes at once, where LAPACK would be called for each.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from conicjax.core.linalg import diagonal, divide, matmul, outer, root
from conicjax.jaxtools.module import where
from conicjax.jaxtools.placement import by_platform

# Up to this many columns the loop is written out, which halves its work as the columns shrink.
UNROLLED_UP_TO = 8
# Beyond this many, one factorisation is work enough for a call to a library.
LOOPED_UP_TO = 64

Place = int | Array


def _at(array: Array, j: Place) -> Array:
    if isinstance(j, int):
        return lax.index_in_dim(array, j, keepdims=False)
    return lax.dynamic_index_in_dim(array, j, keepdims=False, allow_negative_indices=False)


def _scan(step: Callable[[Array, Array], Any], carry: Array, places: Array) -> Any:
    """Off the CPU it is written out, since a branch that holds a loop waits for the host."""
    scan = functools.partial(lax.scan, step)
    return by_platform(scan, functools.partial(scan, unroll=True), carry, places)


def _eliminate(rest: Array, j: Place, dropped: int = 0) -> tuple[Array, Array]:
    """Take column j out of all but the first `dropped` columns. Also returns that row of R."""
    column = _at(rest, j)
    products = matmul(rest, column)
    square = _at(products, j)
    shares = products / where(square > 0, square, 1)
    return rest[dropped:] - outer(shares[dropped:], column), shares * root(square)


def triangle(columns: Array) -> Array:
    """R of the QR factorisation of a matrix, whose columns are the rows of `columns`.

    The R of modified Gram–Schmidt is as accurate as Householder's. A column that the earlier ones
    span leaves a pivot of 0, or of a few roundings of its length.
    """
    n, rows = len(columns), []
    if n > LOOPED_UP_TO:
        return _by_library(columns)
    if n > UNROLLED_UP_TO:
        places = jnp.arange(n, dtype=jnp.int32)
        factor = _scan(_eliminate, columns, places)[1]
        return where(places[:, None] <= places[None], factor, 0)
    for j in range(n):
        columns, row = _eliminate(columns, 0, dropped=1)
        rows.append(jnp.concatenate([jnp.zeros(j, row.dtype), row]) if j else row)
    return jnp.stack(rows)


def _by_library(columns: Array) -> Array:
    # A column of zeros is given a row of its own, or its row of R would hold parts of the others.
    own = jnp.diag(jnp.all(columns == 0, axis=1).astype(columns.dtype))
    factor = jnp.linalg.qr(jnp.concatenate([columns, own], axis=1).T, mode="r")
    return where(own == 0, where(diagonal(factor)[:, None] < 0, -factor, factor), 0)


def orthonormal(matrix: Array) -> Array:
    """Q of a square matrix's QR factorisation, as the product of its Householder reflections.

    A GPU finds the reflections for a whole batch at once, but would multiply them lane by lane.
    """
    stored, weights = jnp.linalg.qr(matrix, mode="raw")
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)

    def reflect(q: Array, reflection: tuple[Array, Array]) -> tuple[Array, None]:
        v, weight = reflection
        return q - outer(weight * matmul(q, v), v), None

    return lax.scan(reflect, eye, (jnp.triu(stored, 1) + eye, weights))[0]


def _substitute(rows: Array, b: Array, backward: bool) -> Array:
    n, places = len(b), jnp.arange(len(b), dtype=jnp.int32)
    reciprocals = divide(1, diagonal(rows))
    others = where(places[:, None] == places[None], 0, rows * reciprocals[:, None])
    if n > LOOPED_UP_TO:
        return reciprocals * solve_triangular(others.T, b, lower=not backward, unit_diagonal=True)

    def take_out(b: Array, j: Array) -> tuple[Array, None]:
        return b - _at(b, j) * _at(others, j), None

    return reciprocals * _scan(take_out, b, places[:0:-1] if backward else places[:-1])[0]


def solve_upper(factor: Array, b: Array) -> Array:
    """R⁻¹b. A variable whose pivot is 0 gets 0."""
    return _substitute(factor.T, b, backward=True)


def solve_lower(factor: Array, b: Array) -> Array:
    """R⁻ᵀb, likewise."""
    return _substitute(factor, b, backward=False)


def norms(matrix: Array) -> Array:
    """Of the columns, or of a vector."""
    if not squares_overflow(matrix):
        return root(jnp.sum(matrix**2, axis=0))
    size = lax.stop_gradient(jnp.sum(abs(matrix), axis=0))
    return size * root(jnp.sum(divide(matrix, size[None]) ** 2, axis=0))


def squares_overflow(like: Array) -> bool:
    """Whether numbers in plausible units must be scaled before they are squared."""
    return like.dtype.itemsize < 8
