"""Regressions on features in their own units, started at zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from sklearn import datasets

from benchmarks.applied.model import Model, cross_entropy, flat


def _diabetes() -> tuple[np.ndarray, np.ndarray]:
    return datasets.load_diabetes(return_X_y=True, scaled=False)


def _penalty(w: Array, samples: int) -> Array:
    """scikit-learn's default, C = 1, beside a mean loss."""
    return 0.5 * jnp.sum(w**2) / samples


def _softmax(features: np.ndarray, labels: np.ndarray) -> Model:
    def loss(w: Array, b: Array) -> Array:
        return cross_entropy(features @ w + b, labels) + _penalty(w, len(labels))

    classes = labels.max() + 1
    return flat(loss, np.zeros((features.shape[1], classes)), np.zeros(classes))


def softmax_wine() -> Model:
    return _softmax(*datasets.load_wine(return_X_y=True))


def softmax_iris() -> Model:
    return _softmax(*datasets.load_iris(return_X_y=True))


def softmax_digits() -> Model:
    return _softmax(*datasets.load_digits(return_X_y=True))


def logistic_cancer() -> Model:
    features, y = datasets.load_breast_cancer(return_X_y=True)

    def loss(w: Array, b: Array) -> Array:
        z = features @ w + b
        return jnp.mean(jax.nn.softplus(z) - y * z) + _penalty(w, len(y))

    return flat(loss, np.zeros(30), 0)


def ridge_diabetes() -> Model:
    features, y = _diabetes()

    def loss(w: Array, b: Array) -> Array:
        return 0.5 * jnp.mean((features @ w + b - y) ** 2) + _penalty(w, len(y))

    return flat(loss, np.zeros(10), 0)


def huber_diabetes() -> Model:
    """The smooth form of Huber's loss, which turns linear at residuals of about 30."""
    features, y = _diabetes()

    def loss(w: Array, b: Array) -> Array:
        return jnp.mean(jnp.sqrt(30**2 + (features @ w + b - y) ** 2) - 30)

    return flat(loss, np.zeros(10), 0)


def poisson_diabetes() -> Model:
    features, y = _diabetes()

    def loss(w: Array, b: Array) -> Array:
        z = features @ w + b
        return jnp.mean(jnp.exp(z) - y * z + gammaln(y + 1))

    return flat(loss, np.zeros(10), np.log(y.mean()))


def _patients(rng: np.random.Generator, count: int = 600) -> tuple[np.ndarray, np.ndarray]:
    """Age, body mass index, blood pressure and four flags; and the log risk that they carry."""
    measured = rng.normal([60, 27, 130], [12, 4, 18], (count, 3))
    features = np.hstack([measured, rng.random((count, 4)) < [0.5, 0.3, 0.2, 0.1]])
    return features, (features - features.mean(0)) @ [0.03, 0.04, 0.01, -0.5, 0.4, 0.2, 0.7]


def weibull_survival() -> Model:
    """Proportional hazards on simulated times in months, censored on the right."""
    rng = np.random.default_rng(0)
    features, risk = _patients(rng)
    death = 40 * rng.weibull(1.5, len(risk)) * np.exp(-risk / 1.5)
    last_seen = rng.uniform(12, 72, len(risk))
    log_time, died = np.log(np.minimum(death, last_seen)), death <= last_seen

    def loss(w: Array, b: Array, log_shape: Array) -> Array:
        z = features @ w + b + jnp.exp(log_shape) * log_time
        return jnp.mean(jnp.exp(z) - died * (log_shape + z - log_time))

    return flat(loss, np.zeros(7), 0, 0)


def negative_binomial() -> Model:
    """Simulated counts of visits, with their dispersion fitted too."""
    rng = np.random.default_rng(1)
    features, risk = _patients(rng)
    y = rng.negative_binomial(2, 2 / (2 + 4 * np.exp(risk))).astype(float)

    def loss(w: Array, b: Array, log_r: Array) -> Array:
        z, r = features @ w + b, jnp.exp(log_r)
        ways = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
        return -jnp.mean(ways + r * log_r + y * z - (r + y) * jnp.logaddexp(z, log_r))

    return flat(loss, np.zeros(7), 0, 0)


def item_response() -> Model:
    """The two-parameter logistic model of 500 people's simulated answers to 40 questions."""
    rng = np.random.default_rng(2)
    skill, level, slope = rng.normal(size=(500, 1)), rng.normal(size=40), rng.lognormal(0, 0.4, 40)
    right = rng.logistic(size=(500, 40)) < slope * (skill - level)

    def loss(skill: Array, level: Array, log_slope: Array) -> Array:
        z = jnp.exp(log_slope) * (skill - level)
        prior = jnp.sum(skill**2) + jnp.sum((level / 2) ** 2) + jnp.sum((log_slope / 0.5) ** 2)
        return (jnp.sum(jax.nn.softplus(z) - right * z) + 0.5 * prior) / 500

    return flat(loss, np.zeros((500, 1)), np.zeros(40), np.zeros(40))
