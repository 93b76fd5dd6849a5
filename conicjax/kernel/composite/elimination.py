"""Cholesky, LU, and triangular and tridiagonal solves, as LAPACK's unblocked loops."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from conicjax.kernel.composite.loops import column, get, loop, over_batch, positions, put, require
from conicjax.kernel.native import Unsupported

LARGEST_CHOLESKY = 64
LARGEST_LU = 64
LARGEST_TRIANGULAR = 128


def cholesky(a: Array) -> Array:
    """Cholesky–Crout. Like `potrf`, it neither reads nor writes above the diagonal."""
    n = a.shape[-1]
    require("cholesky", a, n, LARGEST_CHOLESKY)

    def reduced(a: Array, i: Array, j: Array) -> Array:
        return loop(0, j, lambda k, s: s - get(a, i, k) * get(a, j, k).conj(), get(a, i, j))

    def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, failed = state
        square = reduced(a, j, j).real
        root = lax.sqrt(square).astype(a.dtype)
        inverse = 1 / root
        a = put(a, root, j, j)
        a = loop(j + 1, n, lambda i, a: put(a, reduced(a, i, j) * inverse, i, j), a)
        return a, failed | ~(square > 0)

    def factor(a: Array) -> Array:
        a, failed = loop(0, n, step, (a, False))
        return jnp.where(failed, jnp.nan, a)

    return over_batch(factor, 2, a) if a.size else a


def triangular_solve(
    a: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    """Forward or back substitution, on all the right-hand sides at once."""
    n = a.shape[-1]
    require("triangular_solve", a, n, LARGEST_TRIANGULAR)
    transposed = transpose_a == left_side  # X A = B is Aᵀ Xᵀ = Bᵀ
    forward = lower != transposed

    def substitute(a: Array, b: Array) -> Array:
        def step(count: Array, x: Array) -> Array:
            def subtract(k: Array, row: Array) -> Array:
                return row - (get(a, k, i) if transposed else get(a, i, k)) * get(x, k)

            i = count if forward else n - 1 - count
            known: Any = (0, i) if forward else (i + 1, n)
            row = loop(known[0], known[1], subtract, get(x, i))
            return put(x, row if unit_diagonal else row / get(a, i, i), i)

        b = b if left_side else b.T
        # With one right-hand side the running sum is a scalar, and stays in a register.
        x = loop(0, n, step, b.reshape(n) if b.size == n else b).reshape(b.shape)
        return x if left_side else x.T

    return over_batch(substitute, 2, a.conj() if conjugate_a else a, b) if b.size else b


def _magnitude(x: Array) -> Array:
    """What LAPACK compares to choose a pivot."""
    return abs(x.real) + abs(x.imag) if jnp.iscomplexobj(x) else abs(x)


def _swap(a: Array, i: Array, j: Array) -> Array:
    first, second = get(a, i), get(a, j)
    return put(put(a, first, j), second, i)


def lu(a: Array) -> list[Array]:
    """Gaussian elimination with partial pivoting. A column of zeros is passed over."""
    m, n = a.shape[-2:]
    steps = min(m, n)
    require("lu", a, steps, LARGEST_LU)

    def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def eliminate(i: Array, a: Array) -> Array:
            factor = get(a, i, j) / pivot
            a = put(a, factor, i, j)
            return loop(
                j + 1, n, lambda k, a: put(a, get(a, i, k) - factor * get(a, j, k), i, k), a
            )

        a, pivots = state
        row = lax.argmax(jnp.where(positions(m) < j, -1, _magnitude(column(a, j))), 0, jnp.int32)
        a = _swap(a, j, row)
        pivot = get(a, j, j)
        pivot = jnp.where(pivot == 0, 1, pivot)
        return loop(j + 1, m, eliminate, a), put(pivots, row, j)

    pivots = jnp.zeros((*a.shape[:-2], steps), jnp.int32)
    if a.size:
        a, pivots = over_batch(lambda *state: loop(0, steps, step, state), 2, a, pivots)
    return [a, pivots, lu_pivots_to_permutation(pivots, permutation_size=m)]


def lu_pivots_to_permutation(pivots: Array, *, permutation_size: int) -> Array:
    def permute(pivots: Array) -> Array:
        order = positions(permutation_size)
        if not pivots.size:
            return order
        return loop(0, pivots.size, lambda j, order: _swap(order, j, get(pivots, j)), order)

    return over_batch(permute, 1, pivots)


def tridiagonal_solve(
    dl: Array, d: Array, du: Array, b: Array, *, perturb_singular: bool = False
) -> Array:
    """Elimination with partial pivoting, as in `gtsv`. A singular matrix gives NaN."""
    require("tridiagonal_solve", d, d.shape[-1], math.inf)
    if perturb_singular:
        raise Unsupported("tridiagonal_solve with perturb_singular")

    # A row is three entries of the matrix, from the column being eliminated on, and then b.
    def eliminate(row: Array, below: Array) -> tuple[Array, Array]:
        swap = _magnitude(row[0]) < _magnitude(below[0])
        top, bottom = lax.select(swap, below, row), lax.select(swap, row, below)
        rest = bottom - bottom[0] / top[0] * top
        return jnp.concatenate([rest[1:3], jnp.zeros(1, rest.dtype), rest[3:]]), top

    def substitute(known: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        x = (row[3:] - row[1] * known[0] - row[2] * known[1]) / row[0]
        return (x, known[0]), x

    def solve(dl: Array, d: Array, du: Array, b: Array) -> Array:
        zero = jnp.zeros(1, d.dtype)
        du = jnp.concatenate([du[:-1], zero])
        rows = jnp.concatenate([jnp.stack([dl, d, du], 1), b], 1)
        last, upper = lax.scan(eliminate, jnp.concatenate([rows[0, 1:3], zero, b[0]]), rows[1:])
        upper = jnp.concatenate([upper, last[None]])
        _, x = lax.scan(substitute, (jnp.zeros_like(b[0]),) * 2, upper, reverse=True)
        return jnp.where((upper[:, 0] == 0).any(), jnp.nan, x)

    return over_batch(solve, 1, dl, d, du, b) if b.size else b
