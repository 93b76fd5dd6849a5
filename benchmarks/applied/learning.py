"""Statistical models that are not convex: mixtures, Gaussian processes, embeddings, networks."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.distance import pdist
from sklearn import datasets

from benchmarks.applied.model import Model, cross_entropy, flat


def _mixture(data: np.ndarray, full: bool) -> Model:
    """Three Gaussians, started on three of the samples with the spread of them all."""
    count, width = data.shape
    rows, columns = np.triu_indices(width, 1)

    def loss(logits: Array, means: Array, log_diagonal: Array, upper: Array) -> Array:
        roots = jnp.exp(log_diagonal)[:, None] * np.eye(width)  # of the precision matrices
        if full:
            roots = roots.at[:, rows, columns].set(upper)
        z = (data - means[:, None]) @ roots
        log_peak = jax.nn.log_softmax(logits) + log_diagonal.sum(axis=1)
        log_density = jax.nn.logsumexp(log_peak[:, None] - 0.5 * jnp.sum(z**2, axis=2), axis=0)
        # Without a prior, a component could shrink onto one sample and the loss fall for ever.
        prior = 0.005 * jnp.sum((data.std(0)[:, None] * roots) ** 2)
        return prior / count - log_density.mean()

    means = np.random.default_rng(0).choice(data, 3, replace=False)
    log_diagonal = np.tile(-np.log(data.std(0)), (3, 1))
    return flat(loss, np.zeros(3), means, log_diagonal, np.zeros((3, len(rows) if full else 0)))


def mixture_iris() -> Model:
    return _mixture(datasets.load_iris().data, full=True)


def mixture_wine() -> Model:
    return _mixture(datasets.load_wine().data, full=False)


def _evidence(kernel: Array, log_noise: Array, y: np.ndarray) -> Array:
    """Minus the log marginal likelihood of a Gaussian process, for each sample."""
    root = jnp.linalg.cholesky(kernel + (jnp.exp(2 * log_noise) + 1e-6) * np.eye(len(y)))
    z = jax.scipy.linalg.solve_triangular(root, y, lower=True)
    return (0.5 * z @ z + jnp.log(jnp.diag(root)).sum()) / len(y)


def gp_series() -> Model:
    """A rational quadratic kernel on a simulated series with two time scales."""
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 30, 100)
    y = 5 * np.sin(t / 3) + np.sin(1.7 * t) + rng.normal(0, 0.3, 100)
    squares = (t[:, None] - t) ** 2

    def loss(log_height: Array, log_length: Array, log_shape: Array, log_noise: Array) -> Array:
        decay = jnp.exp(log_shape) * jnp.log1p(0.5 * squares / jnp.exp(2 * log_length + log_shape))
        # Without a prior the shape grows for ever, towards a squared exponential kernel.
        prior = 0.5 * (log_shape / 3) ** 2
        return _evidence(jnp.exp(2 * log_height - decay), log_noise, y) + prior / len(y)

    return flat(loss, 0, 0, 0, 0)


def gp_diabetes() -> Model:
    """A squared exponential kernel with a length for each feature."""
    features, y = (a[:100] for a in datasets.load_diabetes(return_X_y=True, scaled=False))
    squares, guess = (features[:, None] - features) ** 2, np.log(features.std(0))

    def loss(log_height: Array, log_lengths: Array, log_noise: Array) -> Array:
        kernel = jnp.exp(2 * log_height - 0.5 * squares @ jnp.exp(-2 * log_lengths))
        # The prior keeps the lengths of useless features finite.
        prior = 0.5 * jnp.sum(((log_lengths - guess) / 3) ** 2)
        return _evidence(kernel, log_noise, y - y.mean()) + prior / len(y)

    return flat(loss, np.log(y.std()), guess, np.log(y.std() / 2))


def stress_cancer() -> Model:
    """Metric scaling of 180 samples into the plane, from a random layout."""
    wanted = pdist(datasets.load_breast_cancer().data[:180])
    i, j = np.triu_indices(180, 1)

    def loss(points: Array) -> Array:
        distances = jnp.sqrt(jnp.sum((points[i] - points[j]) ** 2, axis=1) + 1e-9)
        return jnp.mean((distances - wanted) ** 2)

    return flat(loss, np.random.default_rng(0).normal(size=(180, 2)))


def factorisation_digits() -> Model:
    """Rank 4, with half the pixels of 100 images missing."""
    rng = np.random.default_rng(0)
    images = datasets.load_digits().data[:100]
    known = rng.random(images.shape) < 0.5

    def loss(u: Array, v: Array) -> Array:
        misfit = jnp.sum(known * (u @ v - images) ** 2)
        return (misfit + 5 * (jnp.sum(u**2) + jnp.sum(v**2))) / known.sum()

    return flat(loss, rng.normal(0, 0.1, (100, 4)), rng.normal(0, 0.1, (4, 64)))


def _network(
    inputs: np.ndarray, hidden: int, outputs: int, misfit: Callable[[Array], Array], decay: float
) -> Model:
    def loss(w1: Array, b1: Array, w2: Array, b2: Array) -> Array:
        # The hidden biases decay too, or a saturated unit's would have no finite optimum.
        size = jnp.sum(w1**2) + jnp.sum(b1**2) + jnp.sum(w2**2)
        return misfit(jnp.tanh(inputs @ w1 + b1) @ w2 + b2) + 0.5 * decay * size

    rng = np.random.default_rng(0)
    w1, w2 = rng.normal(0, 0.1, (inputs.shape[1], hidden)), rng.normal(0, 0.1, (hidden, outputs))
    return flat(loss, w1, np.zeros(hidden), w2, np.zeros(outputs))


def network_iris() -> Model:
    features, labels = datasets.load_iris(return_X_y=True)
    return _network(features, 8, 3, lambda out: cross_entropy(out, labels), 1e-3)


def network_friedman() -> Model:
    features, y = datasets.make_friedman1(200, n_features=5, noise=1.0, random_state=0)
    return _network(features, 8, 1, lambda out: jnp.mean((out[:, 0] - y) ** 2), 1e-2)


def network_digits() -> Model:
    images, labels = (a[:500] for a in datasets.load_digits(return_X_y=True))
    return _network(images, 8, 10, lambda out: cross_entropy(out, labels), 1e-2)


def autoencoder_digits() -> Model:
    images = datasets.load_digits().data[:300]
    return _network(images, 4, 64, lambda out: jnp.mean((out - images) ** 2), 1e-2)
