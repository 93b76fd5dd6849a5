"""Seeded extended conics. Their data lie in `args`, so all seeds share one compilation."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from conicjax.core.checks import check_choice, check_number
from conicjax.core.linalg import dot
from conicjax.problems.problem import Problem
from conicjax.problems.random import quadratic, random_quadratic


def _parts(x: Array, matrix: Array, centre: Array, c: Array) -> tuple[Array, Array]:
    x = jnp.asarray(x)
    level = dot(jnp.asarray(c, x.dtype), x - jnp.asarray(centre, x.dtype))
    return quadratic(x, matrix, centre), level


def power_conic(x: Array, matrix: Array, centre: Array, c: Array, p: Array) -> Array:
    """(½ z·Gz + p c·z − 1)(1 + c·z)ᵖ, with z = x − centre, and +∞ where 1 + c·z ≤ 0."""
    bowl, level = _parts(x, matrix, centre, c)
    p, outside = jnp.asarray(p, bowl.dtype), level <= -1
    weight = (1 + jnp.where(outside, 0, level)) ** p
    return jnp.where(outside, jnp.inf, (bowl + p * level - 1) * weight)


def exponential_conic(x: Array, matrix: Array, centre: Array, c: Array) -> Array:
    """(½ z·Gz + c·z − 1) exp(c·z), with z = x − centre."""
    bowl, level = _parts(x, matrix, centre, c)
    return (bowl + level - 1) * jnp.exp(level)


def random_extended_conic(
    n: int = 10,
    *,
    seed: int = 0,
    phi: str = "power",
    p: float | None = None,
    condition: float = 10.0,
    strength: float = 0.2,
) -> Problem:
    """An extended conic φ(q, l), with q quadratic and l affine, whose minimum is −1.

    With z = x − x*, it starts at |z| = 1, and is one of:

    - "power": (½ z·Gz + p c·z − 1)(1 + c·z)ᵖ, and +∞ where 1 + c·z ≤ 0; `args` are (G, x*, c, p);
    - "exponential": (½ z·Gz + c·z − 1) exp(c·z); `args` are (G, x*, c).

    Args:
        n: the number of variables.
        seed: fixes the eigenvectors of G, x*, c and the start.
        phi: "power" or "exponential".
        p: the power, −2 by default.
        condition: the eigenvalues of G are spaced evenly in their logarithm from 1 to this.
        strength: |c|. Up to 0.7, x* is the global minimiser whatever the power.

    >>> import conicjax as cj
    >>> problem = cj.problems.random_extended_conic(5, phi="exponential")
    >>> float(problem.fun(problem.minimiser, *problem.args))
    -1.0
    """
    phi = check_choice("phi", phi, ["power", "exponential"])
    check_number("strength", strength, lambda s: (s >= 0) & (s <= 0.7), "between 0 and 0.7")
    matrix, centre = random_quadratic(n, seed=seed, condition=condition).args
    draws = np.random.default_rng([seed, 1]).standard_normal((2, n))
    z, c = draws / np.linalg.norm(draws, axis=1, keepdims=True)
    args: tuple[np.ndarray, ...] = (matrix, centre, strength * c)
    if phi == "power":
        p = -2.0 if p is None else p
        check_number("p", p)
        args += (np.asarray(p, float),)
    elif p is not None:
        raise ValueError("p belongs to phi='power'. Leave it out with phi='exponential'.")
    fun = power_conic if phi == "power" else exponential_conic
    return Problem("random_extended_conic", fun, centre + z, args, centre.copy(), -1.0)
