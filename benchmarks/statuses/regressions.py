"""Linear, logistic and Poisson fits whose features are in raw units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

KINDS = ["linear", "logistic", "poisson"]
# The powers of ten between which a unit lies, and the largest offset in standard deviations.
RANGES = {"float64": (-6, 10, 1e4), "float32": (-4, 7, 30.0)}


class Regression(NamedTuple):
    kind: str
    features: np.ndarray  # the first column is the intercept's
    targets: np.ndarray
    minimiser: np.ndarray

    def exact(self, w: np.ndarray) -> float:
        """The loss in float64."""
        z = self.features.astype(float) @ np.asarray(w, float)
        with np.errstate(all="ignore"):
            return float(_loss(np, self.kind, z, self.targets.astype(float)))

    def excess(self, w: np.ndarray) -> float:
        """How far the loss at w is above the least, as a share of that."""
        least = self.exact(self.minimiser)
        return (self.exact(w) - least) / abs(least)


def _loss(xp, kind, z, y):
    if kind == "linear":
        return xp.sum((z - y) ** 2) / 2
    return xp.sum((xp.logaddexp(0, z) if kind == "logistic" else xp.exp(z)) - y * z)


def loss(w: Array, features: Array, targets: Array, kind: str) -> Array:
    return _loss(jnp, kind, features @ w, targets)


def _mean_and_variance(kind: str, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if kind == "linear":
        return z, np.ones_like(z)
    mean = 1 / (1 + np.exp(-z)) if kind == "logistic" else np.exp(z)
    return mean, mean * (1 - mean) if kind == "logistic" else mean


def _fit(kind: str, features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Newton's method on standardised features, where it needs no safeguards."""
    centre, spread = features.mean(0), features.std(0)
    centre[0], spread[0] = 0, 1
    standard, w = (features - centre) / spread, np.zeros(len(centre))
    w[0] = np.log(targets.mean()) if kind == "poisson" else 0
    for _ in range(30):
        mean, variance = _mean_and_variance(kind, standard @ w)
        w -= np.linalg.solve(standard.T * variance @ standard, standard.T @ (mean - targets))
    w /= spread
    w[0] -= w @ centre
    return w


def draw(seed: int, dtype: str, size: int = 4) -> Regression:
    """A fit of `size` variables. Each feature has its own unit, and half have an offset."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    (least, most, furthest), count = RANGES[dtype], size - 1
    standard = rng.standard_normal((max(100, 10 * size), count))
    z = 0.5 + standard @ rng.standard_normal(count) / np.sqrt(count)
    mean, _ = _mean_and_variance(kind, z)
    draws = {"linear": rng.normal, "logistic": lambda p: rng.random(len(p)) < p}
    targets = draws.get(kind, rng.poisson)(mean).astype(dtype)
    offsets = np.where(rng.random(count) < 0.5, furthest ** rng.random(count), 0)
    raw = (standard + offsets) * 10 ** rng.uniform(least, most, count)
    features = np.c_[np.ones(len(raw)), raw].astype(dtype)
    minimiser = _fit(kind, features.astype(float), targets.astype(float))
    return Regression(kind, features, targets, minimiser)
