"""QR by Householder reflections, with LAPACK's signs.

The loops work on the transpose, in which a column of the matrix is contiguous.
"""

import jax.numpy as jnp
from jax import Array, lax

from conicjax.kernel.composite.loops import binade, get, loop, over_batch, positions, put, require
from conicjax.kernel.native import Unsupported

LARGEST_QR = 64


def _reflect(columns: Array, first: Array, j: Array, stored: Array, tau: Array) -> Array:
    """Apply I − τ v vᵀ to the columns from `first` on, where v = (0, …, 0, 1, stored[j + 1:])."""
    rows = positions(stored.size)
    v = jnp.where(rows == j, 1, stored)
    # A mask, since zeros in v would spread an infinity from the rows above j.
    touched = (rows >= j) & (tau != 0)

    def reflect(k: Array, columns: Array) -> Array:
        x = get(columns, k)
        weight = tau * jnp.where(touched, v * x, 0).sum()
        return put(columns, lax.select(touched, x - weight * v, x), k)

    return loop(first, len(columns), reflect, columns)


def reflection(x: Array, j: Array) -> tuple[Array, Array]:
    """LAPACK's `larfg`: the reflection that takes x[j:] to (β, 0, …, 0).

    Returns x with β in place j and the rest of v after it, and τ.
    """
    rows = positions(x.size)
    lower = jnp.where(rows >= j, x, 0)
    scale = binade(abs(lower).max())
    lower *= 1 / scale
    alpha = get(lower, j)
    beta = -jnp.copysign(lax.sqrt((lower * lower).sum()), alpha)
    needed = ((rows > j) & (x != 0)).any()
    reflected = jnp.where(rows == j, beta * scale, lower * (1 / (alpha - beta)))
    tau = jnp.where(needed, (beta - alpha) / beta, 0)
    return lax.select(needed & (rows >= j), reflected, x), tau


def geqrf(a: Array) -> list[Array]:
    steps = min(a.shape[-2:])
    require("geqrf", a, steps, LARGEST_QR, real=True)

    def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, taus = state
        x, tau = reflection(get(columns, j), j)
        return _reflect(put(columns, x, j), j + 1, j, x, tau), put(taus, tau, j)

    def factor(a: Array, taus: Array) -> list[Array]:
        columns, taus = loop(0, steps, step, (a.T, taus))
        return [columns.T, taus]

    taus = jnp.zeros((*a.shape[:-2], steps), a.dtype)
    return over_batch(factor, 2, a, taus) if a.size else [a, taus]


def _orthogonal(a: Array, taus: Array, width: int) -> Array:
    """The first `width` columns of the product of the reflections, applied from last to first."""
    require("householder_product", a, width, LARGEST_QR, real=True)

    def product(a: Array, taus: Array) -> Array:
        def step(count: Array, columns: Array) -> Array:
            j = taus.size - 1 - count
            return _reflect(columns, j, j, get(stored, j), get(taus, j))

        stored, identity = a.T, jnp.eye(width, len(a), dtype=a.dtype)
        return (loop(0, taus.size, step, identity) if taus.size else identity).T

    return over_batch(product, 2, a, taus)


def householder_product(a: Array, taus: Array) -> Array:
    return _orthogonal(a, taus, a.shape[-1])


def qr(
    a: Array, *, full_matrices: bool, pivoting: bool = False, use_magma: bool | None = None
) -> list[Array]:
    if pivoting:
        raise Unsupported("qr with pivoting")
    width = a.shape[-2] if full_matrices else min(a.shape[-2:])
    packed, taus = geqrf(a)
    return [_orthogonal(packed, taus, width), jnp.triu(packed[..., :width, :])]
