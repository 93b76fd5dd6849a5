"""Real models on raw, unscaled features, under default options, against Newton solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import datasets
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import conicjax as cj


def agrees(result, fun, expected, args, rtol):
    assert result.success
    assert result.value <= fun(expected, *args) + 1e-10 * abs(result.value)
    for ours, theirs in zip(result.x, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=rtol * np.max(np.abs(theirs)))


def logistic(params, features, labels):
    w, b = params
    z = features @ w + b
    return jnp.sum(jnp.logaddexp(0, z) - labels * z) + w @ w / 2


def test_logistic_regression():
    data = datasets.load_breast_cancer(return_X_y=True)
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(*data)
    result = cj.minimize(logistic, (np.zeros(30), 0.0), data)
    agrees(result, logistic, (peer.coef_[0], peer.intercept_[0]), data, 1e-6)


def softmax(params, features, labels):
    w, b = params
    log_p = jax.nn.log_softmax(features @ w.T + b)
    return -jnp.sum(log_p[jnp.arange(len(labels)), labels]) + jnp.sum(w**2) / 2


@pytest.mark.parametrize("load", [datasets.load_iris, datasets.load_wine, datasets.load_digits])
def test_softmax_regression(load):
    data = tuple(part[:600] for part in load(return_X_y=True))
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(*data)
    result = cj.minimize(softmax, (0 * peer.coef_, 0 * peer.intercept_), data)
    # A constant added to every intercept changes nothing.
    result = result.replace(x=(result.x[0], result.x[1] - result.x[1].mean()))
    agrees(result, softmax, (peer.coef_, peer.intercept_ - peer.intercept_.mean()), data, 1e-5)


def poisson(params, features, counts):
    z = features @ params[0] + params[1]
    return jnp.sum(jnp.exp(z) - counts * z)


def test_poisson_regression():
    data = datasets.load_diabetes(return_X_y=True, scaled=False)
    peer = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10).fit(*data)
    result = cj.minimize(poisson, (np.zeros(10), 0.0), data)
    agrees(result, poisson, (peer.coef_, peer.intercept_), data, 1e-6)


def gaussian(params, features, y, logarithmic):
    w, scale = params
    log_sigma = scale if logarithmic else jnp.log(scale)
    return len(y) * log_sigma + jnp.sum((features @ w - y) ** 2) * jnp.exp(-2 * log_sigma) / 2


@pytest.mark.parametrize(("logarithmic", "start"), [(True, 0.0), (True, 3.0), (False, 1.0)])
def test_a_likelihood_with_a_scale_parameter(logarithmic, start):
    features, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    features = np.c_[features, np.ones(len(y))]
    w, squares = np.linalg.lstsq(features, y)[:2]
    sigma = np.sqrt(squares[0] / len(y))
    args = (features, y, logarithmic)
    result = cj.minimize(gaussian, (np.zeros(11), start), args)
    agrees(result, gaussian, (w, np.log(sigma) if logarithmic else sigma), args, 1e-6)
