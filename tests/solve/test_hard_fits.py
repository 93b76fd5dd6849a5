"""Fits that people really write, and that break autodiff, float32 or the count of observations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conicjax as cj
from conicjax.solve.error_table import Covariance
from tests import quick
from tests.fits import START, T, Y, by_scipy, curve

NOISE = np.random.default_rng(0).standard_normal(len(T))
DOSES = np.resize([0, 0.1, 0.3, 1, 3, 10, 30, 100], len(T))
ANCHORS = np.random.default_rng(1).uniform(0, 10, (len(T), 3))


def weighted(p, weights):
    return weights * (curve(p, jnp.asarray(T)) - Y)


def hill(p):
    return p[0] / (1 + (DOSES / p[1]) ** p[2]) - 9 / (1 + (DOSES / 3) ** 0.8) - 0.1 * NOISE


def ranges(p):
    measured = np.linalg.norm(ANCHORS - [4, 5, 6], axis=1) + 0.01 * NOISE
    return jnp.linalg.norm(ANCHORS - p, axis=1) - measured


def line(p, y):
    return p[0] * jnp.exp(-(((T.astype(y.dtype) - p[1]) / p[2]) ** 2) / 2) - y


@pytest.mark.slow
def test_points_of_weight_zero_are_no_observations():
    keep, fun = np.arange(len(T)) % 2 == 0, cj.sum_of_squares(weighted)
    result = quick.minimize(fun, START, 1.0 * keep)
    errors = cj.covariance(fun, result, 1.0 * keep)
    found = by_scipy(lambda p: curve(p, T[keep]) - Y[keep], START)
    expected = np.linalg.inv(found.jac.T @ found.jac) * 2 * found.cost / (keep.sum() - 3)
    np.testing.assert_allclose(errors.matrix, expected, rtol=1e-5)
    few = 1.0 * (np.arange(len(T)) % 9 == 0)
    assert not cj.covariance(fun, quick.minimize(fun, START, few), few).valid


@pytest.mark.parametrize(("residuals", "x0"), [(hill, np.ones(3)), (ranges, ANCHORS[0])])
@pytest.mark.parametrize("method", ["auto", "lbfgs"])
@pytest.mark.slow
def test_a_slope_that_autodiff_gives_as_nan(residuals, x0, method):
    result, expected = quick.least_squares(residuals, x0, (), method), by_scipy(residuals, x0 + 0.1)
    assert result.success
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", [None, np.ones((len(T), 3))])
def test_errors_where_a_slope_is_nan(sparsity):
    fun, found = cj.sum_of_squares(hill, sparsity=sparsity), by_scipy(hill, np.ones(3))
    errors = cj.covariance(fun, cj.minimize(fun, np.ones(3)))
    variances = np.diag(np.linalg.inv(found.jac.T @ found.jac)) * 2 * found.cost / (len(T) - 3)
    np.testing.assert_allclose(errors.standard_error, np.sqrt(variances), rtol=1e-5)


@pytest.mark.slow
def test_an_exponential_that_overflows_in_float32():
    t = np.linspace(-200, 200, 201, dtype="float32")
    y = (3 / (1 + np.exp(-0.6 * t.astype(float)))).astype("float32")
    result = cj.least_squares(lambda p: p[0] / (1 + jnp.exp(-p[1] * t)) - y, np.ones(2, "float32"))
    assert result.success
    np.testing.assert_allclose(result.x, [3, 0.6], rtol=1e-4)


@pytest.mark.slow
def test_differences_stay_within_the_bounds():
    result = cj.least_squares(lambda x: jnp.sqrt(1 - x) * jnp.ones(2) - 0.5, 1.0, bounds=(0, 1))
    assert result.success and result.x == pytest.approx(0.75)


@pytest.mark.slow
def test_a_failure_names_the_slope_that_is_not_finite():
    result = quick.minimize(lambda x: jnp.linalg.norm(x) + x[0], np.zeros(2))
    assert result.status == cj.Status.NONFINITE
    assert "0 · ∞" in repr(result) and "its derivative in x is not" in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize("flux", [1e-12, 1e-18, 1e-21])
@pytest.mark.parametrize("from_ones", [False, True])
def test_squares_that_underflow_are_no_success(flux, from_ones):
    shape = np.exp(-(((T - 2) / 0.8) ** 2) / 2) + 0.03 * NOISE
    fun, y = cj.sum_of_squares(line), (flux * shape).astype("float32")
    result = cj.minimize(fun, np.array([1 if from_ones else flux / 2, 1.5, 1], "float32"), y)
    errors = cj.covariance(fun, result, y)
    assert result.success == errors.valid == (flux > 1e-15)
    if result.success:
        expected = by_scipy(line, np.ones(3), shape).x
        np.testing.assert_allclose(result.x / np.array([flux, 1, 1]), expected, rtol=1e-4)
    else:
        assert "too small for float32" in repr(result)


def test_a_peak_is_not_thrown_away_where_its_height_rounds_to_zero():
    """From one start in twenty, the first step lands on a height of exactly 0: a saddle."""
    y = 1e-12 * (np.exp(-(((T - 2) / 0.8) ** 2) / 2) + 0.03 * NOISE)
    starts = [1, 1.5, 1] * (1 + 1e-3 * np.random.default_rng(0).standard_normal((400, 3)))
    inputs = starts.astype("float32"), y.astype("float32")
    fits = cj.minimize_batch(cj.sum_of_squares(line), *inputs, in_axes=(0, None))
    assert fits.success.all()
    np.testing.assert_allclose(fits.x[:, 1], 2, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("flux", [0, 1e-14])
def test_an_exact_fit_may_underflow(flux):
    y = (flux * np.exp(-(((T - 2) / 0.8) ** 2) / 2)).astype("float32")
    result = cj.least_squares(line, np.array([1e-14, 1.5, 1], "float32"), y)
    assert result.success and result.x[0] == pytest.approx(flux, rel=1e-4, abs=1e-19)


def test_a_mask_in_args_is_explained():
    with pytest.raises(IndexError, match=r"args are traced.*jnp\.where\(keep"):
        cj.least_squares(lambda p, keep: weighted(p, 1.0)[keep], START, T > 1)


@pytest.mark.slow
def test_a_dict_of_bounds_takes_limits_for_each_entry():
    bounds = {"tau": (np.array([0.0, 2.5]), np.array([1.5, 9.0])), "c": (None, [0.5, 3.0, 0.7])}
    x0 = {"tau": np.ones(2), "c": np.zeros(3), "free": 0.0}
    result = cj.least_squares(lambda p: jax.tree.map(lambda v: v - 2, p), x0, bounds=bounds)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(result.x)), [0.5, 2, 0.7, 2, 1.5, 2.5])


@pytest.mark.parametrize(
    ("name", "ours"),
    [
        ("f_scale", "loss_scale="),
        ("x_scale", "None is needed"),
        ("jac", "grad="),
        ("hessp", "newton"),
    ],
)
def test_scipys_names_lead_to_ours(name, ours):
    with pytest.raises(TypeError, match=f"{name}.*{ours}"):
        cj.least_squares(weighted, START, 1.0, **{name: 1})


def test_a_covariance_prints_as_a_table_and_still_unpacks():
    x = {"rate": np.float64(1.25), "shape": [np.array([2.0, 3.0])]}
    errors = Covariance(None, jax.tree.map(lambda v: v / 8, x), np.True_, x=x)
    assert [row.split() for row in str(jax.jit(lambda same: same)(errors)).splitlines()] == [
        ["variable", "value", "standard", "error"],
        ["rate", "1.25", "0.156"],
        ["shape.0[0]", "2", "0.25"],
        ["shape.0[1]", "3", "0.375"],
    ]
    _, sizes, valid = errors
    assert valid and sizes is errors.standard_error
