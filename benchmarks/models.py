"""Batches with other primitives than `workloads.py` has. Only the first three were tuned on."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erf, gammaln

from benchmarks.workloads import Workload

T = np.linspace(0, 4, 48)


def _fits(
    name: str, model: Callable[[Any], Array], start: list[float], size: int, seed: int
) -> Workload:
    """Each problem's truth lies within a fifth of the start, and its data have noise 0.02."""
    rng = np.random.default_rng(seed)
    clean = jax.vmap(model)(np.array(start) * rng.uniform(0.8, 1.2, (size, len(start))))

    def misfit(p: Array, y: Array) -> Array:
        return 0.5 * jnp.sum((model(p) - y) ** 2)

    data = clean + 0.02 * rng.standard_normal(clean.shape)
    return Workload(name, misfit, (jnp.array(start), data), (None, 0))


def _predators(p: Array) -> Array:
    """Lotka and Volterra's equations, by the midpoint rule."""

    def rate(u: Array) -> Array:
        return jnp.stack([u[0] * (p[0] - p[1] * u[1]), u[1] * (p[3] * u[0] - p[2])])

    def step(u: Array, _: None) -> tuple[Array, Array]:
        u = u + 0.1 * rate(u + 0.05 * rate(u))
        return u, u

    return lax.scan(step, jnp.array([1.5, 0.7]), length=40)[1]


def _ringing(p: Array) -> Array:
    return p[0] * jnp.exp(-p[1] * T) * jnp.cos(p[2] * T + p[3])


def _stretched(p: Array) -> Array:
    """A quadratic B-spline on a table, read at places that depend on the parameters.

    With `interp`, one minimiser in thirty lies at a kink, and no solver's run would count.
    """
    knots = np.linspace(-2, 8, 201)
    table, place = jnp.asarray(np.sin(knots) + 0.2 * knots**2), (p[1] * T + p[2] + 2) * 20
    k = jnp.clip(jnp.round(place), 1, 199).astype(int)
    u = place - k
    sides = (0.5 - u) ** 2 * table[k - 1] + (0.5 + u) ** 2 * table[k + 1]
    return p[0] * (sides / 2 + (0.75 - u**2) * table[k])


def _blurred(p: Array) -> Array:
    """An edge and a power law, seen through an instrument's response."""
    signal = p[0] * erf((T - p[1]) / p[2]) + (1 + T) ** -p[3]
    return jnp.convolve(signal, np.hanning(7) / 3, mode="valid")


def _counts(size: int, seed: int) -> Workload:
    """The negative binomial's likelihood, in the logarithms of its mean and its dispersion."""

    def loss(p: Array, k: Array) -> Array:
        mean, r = jnp.exp(p)
        odds = r * jnp.log(r / (r + mean)) + k * jnp.log(mean / (r + mean))
        return -jnp.mean(gammaln(k + r) - gammaln(r) + odds)

    data = np.random.default_rng(seed).negative_binomial(2, 0.2, (size, 60)).astype(float)
    return Workload("counts", loss, (jnp.array([1.0, 0.0]), jnp.array(data)), (None, 0))


def _process(size: int, seed: int) -> Workload:
    """A Gaussian process on 12 points, with a prior on the logarithms of its three scales."""
    t, rng = np.linspace(0, 4, 12), np.random.default_rng(seed)

    def loss(p: Array, y: Array) -> Array:
        height, length, noise = jnp.exp(p)
        gaps = (t[:, None] - t) / length
        factor = jnp.linalg.cholesky(height * jnp.exp(-(gaps**2) / 2) + noise * jnp.eye(12))
        z = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return z @ z / 2 + jnp.sum(jnp.log(jnp.diag(factor))) + p @ p / 8

    data = np.sin(t + rng.uniform(0, 6, (size, 1))) + 0.3 * rng.standard_normal((size, 12))
    return Workload("process", loss, (jnp.zeros(3), jnp.array(data)), (None, 0))


def models(scale: float = 1.0, seed: int = 0) -> list[Workload]:
    size = max(round(1024 * scale), 1)
    return [
        _fits("ode", _predators, [1.1, 0.9, 1.0, 0.8], size, seed),
        _fits("ringing", _ringing, [2.0, 0.5, 3.0, 0.7], size, seed),
        _counts(size, seed),
        _fits("blurred", _blurred, [1.0, 2.0, 0.6, 1.5], size, seed),
        _fits("table", _stretched, [1.5, 1.0, 0.5], size, seed),
        _process(size, seed),
    ]
