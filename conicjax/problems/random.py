"""Seeded quadratics and conics. Their data lie in `args`, so all seeds share one compilation."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from conicjax.core.checks import check_number, check_size
from conicjax.core.linalg import divide, dot, matmul
from conicjax.problems.problem import Problem


def quadratic(x: Array, matrix: Array, centre: Array) -> Array:
    """½ z·Az, with z = x − centre."""
    x = jnp.asarray(x)
    z = x - jnp.asarray(centre, x.dtype)
    return dot(z, matmul(jnp.asarray(matrix, x.dtype), z)) / 2


def conic(x: Array, matrix: Array, centre: Array, horizon: Array) -> Array:
    """½ z·Az / (1 − a·z)², with z = x − centre, and +∞ from the horizon on."""
    x = jnp.asarray(x)
    gauge = 1 - dot(jnp.asarray(horizon, x.dtype), x - jnp.asarray(centre, x.dtype))
    return divide(quadratic(x, matrix, centre), gauge**2, ~(gauge <= 0), jnp.inf)


def random_conic(
    n: int = 10,
    *,
    seed: int = 0,
    condition: float = 10.0,
    strength: float = 0.9,
    cosine: float | None = None,
) -> Problem:
    """The conic ½ z·Az / (1 − a·z)², with z = x − x*. Its `args` are (A, x*, a).

    It starts at f = ½, and is +∞ where a·z ≥ 1.

    Args:
        n: the number of variables.
        seed: fixes the eigenvectors of A, x*, a and the start.
        condition: the eigenvalues of A are spaced evenly in their logarithm from 1 to this.
        strength: √(a·A⁻¹a). At 0 the conic is a quadratic. Below 1 the level set of the start is
            bounded, so every line searched has a minimiser.
        cosine: of the angle between the start and the horizon, in the metric of A. By default it
            is 0.7, with a random sign if `strength` is below 1. With n = 1 only its sign counts.

    >>> import conicjax as cj
    >>> problem = cj.problems.random_conic(5, seed=1)
    >>> round(float(problem.fun(problem.x0, *problem.args)), 6)
    0.5
    """
    n = check_size("n", n, 1)
    check_number("condition", condition, lambda c: (c >= 1) & (c < np.inf), "finite and at least 1")
    check_number("strength", strength, lambda s: (s >= 0) & (s < np.inf), "finite and at least 0")
    rng = np.random.default_rng(check_size("seed", seed, 0))
    axes = np.linalg.qr(rng.standard_normal((n, n)))[0]
    roots = np.sqrt(np.geomspace(1, condition, n))
    centre = rng.standard_normal(n)
    frame, signs = np.linalg.qr(rng.standard_normal((n, 2)))
    frame = frame * np.sign(np.diag(signs))  # QR alone would fix the sign of a component
    if cosine is None:
        cosine = 0.7 if strength >= 1 else float(rng.choice([-0.7, 0.7]))
    check_number("cosine", cosine, lambda c: np.abs(c) <= 1, "between -1 and 1")
    u = frame[:, 0]
    v = cosine * u + np.sqrt(1 - cosine**2) * frame[:, 1] if n > 1 else np.sign(cosine) * u

    w, horizon = axes @ (u / roots), strength * axes @ (v * roots)
    if 1 + horizon @ w <= 0:
        raise ValueError(
            f"With strength {strength} and cosine {cosine} the start lies beyond the horizon. "
            "Keep their product above -1."
        )
    half = axes * roots
    x0 = centre + w / (1 + horizon @ w)
    return Problem("random_conic", conic, x0, (half @ half.T, centre, horizon), centre.copy(), 0.0)


def random_quadratic(n: int = 10, *, seed: int = 0, condition: float = 10.0) -> Problem:
    """The quadratic ½ z·Az, with z = x − x*. Its `args` are (A, x*).

    It is `random_conic` with the same arguments and strength 0.
    """
    flat = random_conic(n, seed=seed, condition=condition, strength=0.0)
    return Problem("random_quadratic", quadratic, flat.x0, flat.args[:2], flat.minimiser, 0.0)
