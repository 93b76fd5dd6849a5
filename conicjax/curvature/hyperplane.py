"""Matrices for minimising a quadratic on a hyperplane c·x = const."""

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, dot, epsilon, matmul, norm, outer, root
from conicjax.core.operator import Operator


def first_matrix(initial: Operator | None, x: Array, bend: Array) -> Array:
    """The user's first inverse Hessian, or a multiple of I well above 1/bend."""
    if initial is not None:
        return initial.matrix(x)
    # An H below G⁻¹ amplifies rounding: with 1/bend itself, n = 10 and a condition number of 1000
    # take 12 to 14 steps instead of 10. The factor is 1350 in float64 and 24 in float32.
    return divide(epsilon(x) ** -0.2, bend, otherwise=1) * jnp.eye(x.size, dtype=x.dtype)


def restricted_product(h: Array, c: Array, v: Array) -> Array:
    """(H − Hc(Hc)ᵀ/c·Hc) v, which is orthogonal to c. For c = 0 it is Hv."""
    hc = matmul(h, c)
    return matmul(h, v) - divide(dot(hc, v), dot(c, hc)) * hc


def deflate(h: Array, y: Array) -> Array:
    """H − Hy(Hy)ᵀ/y·Hy, which takes y to 0. H is unchanged unless y·Hy > 0."""
    hy = matmul(h, y)
    p = divide(hy, root(dot(y, hy)))
    return h - outer(p, p)


def rank_one_update(h: Array, d: Array, y: Array) -> Array:
    """H + vvᵀ/y·v with v = d − Hy. H is unchanged where that is nearly 0/0."""
    v = d - matmul(h, y)
    product = dot(y, v)
    defined = jnp.abs(product) > epsilon(y) ** 0.5 * norm(y) * norm(v)
    p = divide(v, root(jnp.abs(product)), defined)
    return h + jnp.sign(product) * outer(p, p)
