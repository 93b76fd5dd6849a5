"""Rank-one changes to a Cholesky factor in O(n²)."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from conicjax.core.linalg import divide, root


def modify_cholesky(factor: Array, w: Array, sign: int) -> tuple[Array, Array]:
    """The lower factor of LLᵀ + sign·wwᵀ, and whether that matrix is positive definite.

    With Lp = w it is L times the factor of I + sign·ppᵀ, which running sums give in closed form.
    `lax.linalg.cholesky_update` would not do: it cannot subtract.
    """
    p = solve_triangular(factor, w, lower=True)
    # The determinants of the leading blocks of I + sign·ppᵀ.
    after = 1 + sign * jnp.cumsum(p * p)
    before = jnp.concatenate([jnp.ones_like(after[:1]), after[:-1]])
    diagonal = root(divide(after, before))
    weight = divide(sign * p, root(after) * root(before))

    def column(later: Array, j: tuple[Array, ...]) -> tuple[Array, Array]:
        old, p_j, diagonal_j, weight_j = j
        return later + p_j * old, diagonal_j * old + weight_j * later

    _, columns = lax.scan(column, jnp.zeros_like(w), (factor.T, p, diagonal, weight), reverse=True)
    return columns.T, (after[-1] > 0) & jnp.isfinite(after[-1])
