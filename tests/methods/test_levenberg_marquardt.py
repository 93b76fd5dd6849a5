"""Levenberg and Marquardt's method. Problems are padded to a few sizes, to compile little."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import conicjax as cj
from conicjax.core.layout import Layout
from conicjax.engine.loop import TracedProblem
from conicjax.engine.options import read_options
from conicjax.inputs.call import read_inputs
from conicjax.methods.trust_region import TrustRegion
from tests import quick
from tests.fits import START, T, Y, by_scipy, decay

LM = "levenberg_marquardt"


def fit(residuals, x0, *args, **options):
    """Further variables start at 0, and each is its own residual."""
    x0 = np.atleast_1d(x0)
    n = len(x0)
    size = 7 if x0.dtype == np.float32 else 4 if n <= 4 else max(n, 30)

    def padded(x, *args):
        return residuals(x[:n], *args), x[n:]

    # With bounds it is reached through `auto`, as in test_auto.py.
    method = "auto" if "bounds" in options else LM
    fun = residuals if n == size else padded
    result = jax.device_get(
        quick.least_squares(fun, np.pad(x0, (0, size - n)), args, method, **options)
    )
    assert result.state.method.description.endswith(LM)
    return result.replace(x=result.x[:n])


def linear(x, matrix, b):
    return matrix @ x - b


def in_units(p, units, size):
    return size * decay(p / units, Y.astype(p.dtype))


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "reach"), [(np.float64, 200), (np.float32, 40)])
@settings(max_examples=10)
@given(seed=st.integers(0, 999))
def test_units_change_nothing(dtype, reach, seed):
    powers = np.random.default_rng(seed).integers(-reach, reach, 4)
    *units, size = (2.0 ** (powers // [1, 1, 1, 4])).astype(dtype)
    plain = fit(in_units, START.astype(dtype), np.ones(3, dtype), dtype(1))
    scaled = fit(in_units, START.astype(dtype) * units, np.array(units), size)
    assert plain.success and scaled.success and scaled.num_steps == plain.num_steps
    np.testing.assert_allclose(scaled.x / np.array(units), plain.x, rtol=20 * np.finfo(dtype).eps)


@pytest.mark.parametrize("n", [1, 4, 30, pytest.param(80, marks=pytest.mark.slow)])
def test_a_linear_fit_takes_one_step_from_zero_and_two_from_nearby(n):
    rng = np.random.default_rng(n)
    matrix, b = rng.standard_normal((2 * n + 1, n)), 1e3 * rng.standard_normal(2 * n + 1)
    for start, steps in ((0.0, 1), (1.0, 2)):
        result = fit(linear, np.full(n, start), matrix, b, max_evals=steps + 1)
        np.testing.assert_allclose(result.grad, 0, atol=1e-6)
        np.testing.assert_allclose(result.x, np.linalg.lstsq(matrix, b)[0], rtol=1e-8)


@pytest.mark.parametrize(("m", "rank"), [(3, 3), (12, 2)])
@settings(max_examples=10)
@given(seed=st.integers(0, 999))
def test_low_rank_takes_the_shortest_way(m, rank, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, 30))
    matrix /= np.linalg.norm(matrix, axis=0)
    b = rng.standard_normal(m)
    result = fit(linear, np.zeros(30), matrix, b, max_evals=6)
    np.testing.assert_allclose(result.grad, 0, atol=1e-7)
    np.testing.assert_allclose(result.x, np.linalg.pinv(matrix, 1e-10) @ b, atol=1e-5)
    assert fit(linear, np.zeros(30), matrix, b).success


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_redundant_and_unused_parameters(dtype):
    def residuals(p):
        return decay(jnp.stack([p[0] * p[1], p[2], p[3]]), Y.astype(dtype))

    result = fit(residuals, np.array([1, 2, 0.5, 0, 7], dtype))
    assert result.success and result.num_evals < 60 and result.x[4] == 7
    np.testing.assert_allclose(result.value, by_scipy(decay, START).cost, rtol=1e-5)


def test_one_equation_in_many_variables():
    result = fit(lambda x: jnp.sum(x**2) - 1, np.arange(1.0, 31))
    assert result.success and result.value < 1e-20


@pytest.mark.slow
def test_float32_solves_a_fit_whose_normal_equations_are_singular():
    matrix = np.vander(np.linspace(0, 1, 60), 7).astype(np.float32)
    assert np.linalg.cond(matrix.astype(float)) ** 2 > 10 / np.finfo(np.float32).eps
    result = fit(linear, np.zeros(7, np.float32), matrix, matrix.sum(axis=1))
    assert result.success and result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, 1, atol=5e-3)


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def jennrich_sampson(x):
    i = np.arange(1, 11)
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


def slow_line(x):
    """Near its minimiser, Gauss-Newton gains 5% a step."""
    return x + 1, 0.95 * x**2 + x - 1


@pytest.mark.parametrize(
    ("residuals", "x0", "least"),
    [
        (brown_dennis, [25.0, 5, -5, -1], 85822.2),
        (jennrich_sampson, [0.3, 0.4], 124.362),
        (slow_line, 1.0, 2.0),
    ],
)
def test_large_residuals_do_not_slow_it(residuals, x0, least):
    result = fit(residuals, x0)
    assert result.success and result.num_evals <= 80
    np.testing.assert_allclose(2 * result.value, least, rtol=1e-5)


def test_a_narrow_curved_valley_takes_few_steps():
    result = fit(lambda x: (1e3 * (x[1] - x[0] ** 2), 1 - x[0]), [-1.2, 1.0])
    assert result.success and result.num_evals <= 90
    np.testing.assert_allclose(result.x, 1, rtol=1e-7)


@given(seed=st.integers(0, 999))
def test_bounds_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((12, 4)) + 2 * rng.standard_normal((12, 1))
    b, bounds = 3 * rng.standard_normal(12), (-rng.random(4), rng.random(4))
    result = fit(linear, rng.standard_normal(4), matrix, b, bounds=bounds, max_steps=20)
    expected = scipy.optimize.lsq_linear(matrix, b, bounds, "bvls", tol=1e-14)
    assert result.success and result.num_steps <= 12
    np.testing.assert_allclose(result.x, expected.x, atol=1e-7)


def test_an_infinite_slope_on_a_bound():
    result = fit(lambda p: jnp.sqrt(p[0]) * T + p[1] - Y, [1.0, 0.0], bounds=(0, None))
    assert result.success
    np.testing.assert_allclose(result.x, [0, Y.mean()], atol=1e-7)


def test_nan_residuals_reject_a_trial_and_nan_data_ends_the_solve():
    def residuals(x):
        return jnp.log(x - 9) + np.array([5.0, 6.0])

    assert fit(residuals, 20.0, max_steps=2).num_evals > 3
    result = fit(residuals, 20.0)
    assert result.success
    np.testing.assert_allclose(result.x, 9 + np.exp(-5.5))
    spoiled = fit(decay, START, np.where(T == 2, np.nan, Y))
    assert (spoiled.status, spoiled.num_evals) == (cj.Status.NONFINITE, 1)
    assert "data" in cj.Status.NONFINITE.message


@pytest.mark.parametrize("rate", [300.0, 1e5])
def test_a_plateau_is_left(rate):
    result = fit(decay, np.array([1.0, rate, 0.0]))
    assert result.success
    np.testing.assert_allclose(result.x, by_scipy(decay, START).x, rtol=1e-6)


def test_a_maximum_is_left():
    result = fit(lambda x: x**2 - np.array([1.0, 4.0]), np.zeros(2))
    assert result.success
    np.testing.assert_allclose(abs(result.x), [1, 2], rtol=1e-7)


def test_the_inverse_hessian_is_that_of_gauss_and_newton():
    matrix = np.random.default_rng(0).standard_normal((9, 4))
    inverse = cj.inverse_hessian(fit(linear, np.zeros(4), matrix, matrix[:, 0] + 0.1))
    np.testing.assert_allclose(inverse.dense(), np.linalg.inv(matrix.T @ matrix))


@pytest.mark.parametrize(
    ("m", "n", "options", "picked"),
    [
        (30, 3, {}, True),
        (10**6, 5, {}, True),
        (30, 3, {"bounds": (0, 1)}, True),
        (100, 80, {}, True),
        (10**4, 80, {}, False),
        (10**4, 10**4, {}, False),
        (10**7, 20, {}, False),
        (30, 3, {"grad": "differences"}, False),
        (30, 3, {"method": cj.auto(initial=2.0)}, False),
    ],
)
def test_where_auto_picks_it(m, n, options, picked):
    options = dict(options)
    method = options.pop("method", "auto")
    fun = cj.sum_of_squares(lambda x: jnp.resize(x, m) - 1)
    inputs = read_inputs(fun, np.zeros(n), (), method, read_options(**options))
    problem = TracedProblem.of(
        inputs.objective(Layout.of(inputs.x0)), inputs.method, inputs.bounded(inputs.x0)
    )
    assert isinstance(problem.suited_method(), TrustRegion) == picked


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cj.as_optax("newton"), "needs the Hessian"),
        (lambda: cj.scale_by_method("newton"), "needs the Hessian"),
        (lambda: cj.scipy_method("newton"), "needs the Hessian"),
    ],
)
def test_wrong_use(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_singular_zero_beside_variables_that_one_step_solves():
    result = fit(lambda x: (x[0] - 5, x[1] ** 2, x[2] / (x[1] - x[0])), [2.0, 5.0, 1.0])
    assert result.status == cj.Status.CONVERGED and result.num_evals < 60


def test_a_start_whose_height_is_far_too_low():
    def residuals(p, height):
        return (p[0] / (p[1] + T) - height / (0.7 + T)) * T

    for height in np.geomspace(1, 1e4, 9):
        np.testing.assert_allclose(fit(residuals, np.ones(2), height).x[1], 0.7, rtol=1e-6)
