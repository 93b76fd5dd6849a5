"""Points that look like minimisers to a method's own matrix, and are not."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import xlogy

import conicjax as cj
from benchmarks.statuses import regressions
from tests.engine.solving import FEW, padded, solve

TIMESTAMPS = 1.7e12 + 864e5 * np.arange(3)


def line(w, t):
    """Its least value is 1.5 for any evenly spaced t."""
    return jnp.sum((w[0] * t + w[1] - jnp.array([3, 1, 2], w.dtype)) ** 2)


def assert_solved(result, value, rtol=1e-7):
    assert np.all(result.success)
    np.testing.assert_allclose(result.value, value, rtol=rtol, atol=rtol**2)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"gtol": 0.0},
        {"method": "projection_free_dogleg"},
        {"bounds": (-1e6, None)},
    ],
    ids=str,
)
def test_a_variable_that_the_first_matrix_never_moves(options):
    assert_solved(solve(line, np.zeros(2), TIMESTAMPS, **options), 1.5)


@pytest.mark.parametrize(("unit", "start"), [(1e8, 0), (1e7, 1), (1e12, 1), (1e-9, 0)])
def test_the_same_in_float32(unit, start):
    t = (unit * np.arange(1, 4)).astype(np.float32)
    assert_solved(solve(line, [start, start], t, dtype=np.float32), 1.5, 1e-5)


def test_the_same_in_a_batch():
    times = 1.7e12 + np.outer(np.logspace(4, 11, 8), np.arange(3))
    assert_solved(cj.minimize_batch(line, np.zeros((8, 2)), (times,)), 1.5, 1e-6)


def test_the_same_through_scipy_with_every_call_counted():
    calls = []

    def fun(w):
        calls.append(w)
        residuals = w[0] * TIMESTAMPS + w[1] - [3, 1, 2]
        return residuals @ residuals, 2 * np.array([residuals @ TIMESTAMPS, residuals.sum()])

    result = scipy.optimize.minimize(fun, np.zeros(2), jac=True, method=cj.scipy_method())
    assert result.success
    assert result.fun == pytest.approx(1.5)
    assert result.nfev == len(calls)


def line_among_others(w, t):
    return line(w[:2], t) + jnp.sum(jnp.linspace(1, 10, w.size - 2) * (w[2:] - 1) ** 2)


def test_the_same_among_more_variables_than_are_all_measured():
    result = solve(line_among_others, np.zeros(300), TIMESTAMPS)
    assert_solved(result, 1.5)
    assert result.num_evals < 1000


@pytest.mark.parametrize("unit", [1e10, 1e15, 1e40])
def test_a_huge_fall_does_not_make_the_rest_of_f_negligible(unit):
    assert_solved(solve(line_among_others, np.full(40, 2.0), unit * np.arange(1, 4)), 1.5)


def regression_loss(w, features, targets, kind):
    losses = [functools.partial(regressions.loss, kind=name) for name in regressions.KINDS]
    return jax.lax.switch(kind, losses, w, features, targets)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "excess", "size", "seeds"),
    [
        (np.float64, 1e-9, 4, range(1000, 1012)),
        (np.float32, 1e-4, 5, range(1000, 1012)),
        (np.float64, 1e-9, 40, range(3)),
        (np.float32, 1e-4, 100, range(3)),
    ],
)
def test_regressions_in_raw_units(dtype, excess, size, seeds):
    for seed in seeds:
        fit = regressions.draw(seed, dtype.__name__, size)
        args = fit.features, fit.targets, np.int32(regressions.KINDS.index(fit.kind))
        result = solve(regression_loss, np.zeros(size), *args, dtype=dtype)
        assert result.success
        assert fit.excess(result.x) < excess


def product(x, target):
    return (x[0] * x[-1] - target) ** 2 + jnp.sum(x[1:-1] ** 2)


@pytest.mark.parametrize(("n", "bounds"), [(2, None), (2, (0, None)), (15, None), (300, None)])
def test_a_saddle_at_the_start_is_left(n, bounds):
    for target in (1.0, 1e-2, 1e8):
        result = solve(product, np.zeros(n), target, bounds=bounds)
        assert result.success
        assert result.value < 1e-12 * target**2


def test_a_saddle_at_the_end_of_a_line_of_symmetry_is_left():
    result = solve(lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - x[0] / 2) ** 2, [-3.0, 0.0])
    assert_solved(result, 0)


def test_a_saddle_that_the_bounds_close_is_a_minimiser():
    assert_solved(solve(product, np.zeros(2), -1.0, bounds=(0, None)), 1)


def test_a_gtol_that_is_met_costs_no_probe():
    result = solve(product, np.zeros(2), 1.0, gtol=1e-8)
    assert (result.status, result.num_evals) == (cj.Status.CONVERGED, 1)


def peak(b, t, y):
    return jnp.sum((b[0] / b[1] * jnp.exp(-(((t - b[2]) / b[1]) ** 2) / 2) - y) ** 2)


@pytest.mark.parametrize("centre", [455.0, 490.0, 500.0, 510.0])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_peak_that_has_left_the_data_is_no_success(centre, dtype):
    t = np.linspace(400, 500, 41)
    y = 0.4 * np.exp(-(((t - 451) / 4) ** 2) / 2) + 1e-3 * np.sin(t) * (abs(t - 451) < 15)
    result = solve(peak, padded([1, 10, centre], FEW[dtype]), t, y, dtype=dtype)
    found = result.value < 1e-4
    assert found or centre > 460
    assert result.success if found else result.status == cj.Status.SEARCH_FAILED


def test_a_parameter_that_never_mattered_is_no_plateau():
    def fun(x):
        return 1 + (x[0] + x[1] - 3) ** 2 + 0 * x[2]

    assert_solved(solve(fun, [5.0, 1.0, 2.0, 0.0]), 1)


def saturating(p, power):
    t = jnp.arange(1.0, 9)
    return jnp.sum((p[0] * (1 - jnp.exp(-t / p[1])) - t**power) ** 2)


def test_a_minimiser_at_infinity_is_no_success():
    """For data that bend upwards the best such curve is a line, with both parameters infinite."""
    for start in ([1.0, 2.0], [3.0, 0.5]):
        assert solve(saturating, start, 0.9).success
        gone = solve(saturating, start, 1.1)
        assert gone.status == cj.Status.SEARCH_FAILED and gone.x.min() > 1e6


def collapsing(p, logarithm):
    data = jnp.array([0.3, 1.0, 2.5, 4.0])
    narrow = jax.scipy.stats.norm.pdf(data, p[0], p[1])
    densities = (narrow + jax.scipy.stats.norm.pdf(data, 2, 2)) / 2
    return -jnp.where(logarithm, jnp.sum(jnp.log(densities)), jnp.prod(densities))


@pytest.mark.parametrize("logarithm", [np.False_, np.True_])
@pytest.mark.parametrize("start", [[1.0, 0.1], [1.02, 0.1], [2.47, 0.05], [4.001, 0.01]])
def test_a_pole_is_no_success(start, logarithm):
    result = solve(collapsing, start, logarithm)
    collapsed = abs(result.x[1]) < 1e-6
    assert result.success != collapsed
    assert collapsed or abs(result.x[1]) > 0.1


STEEP_AT_ZERO = {
    "root": lambda x: jnp.sqrt(x[0]) + (x[1] - 3) ** 2,
    "poisson": lambda x: jnp.sum(x - xlogy(jnp.array([0.0, 4.0]), x)),
    "entropy": lambda x: jnp.sum(xlogy(x, x) + jnp.array([9.0, -1.0]) * x),
    "inward": lambda x: x[0] - 2 * jnp.sqrt(x[0]) + (x[1] - 3) ** 2,
}


@pytest.mark.parametrize(
    ("kind", "minimiser"),
    [("root", [0, 3]), ("poisson", [0, 4]), ("entropy", [np.exp(-10), 1]), ("inward", [1, 3])],
)
def test_a_slope_that_is_not_finite_on_a_bound(kind, minimiser):
    for start in ([1.0, 1.0], [0.0, 2.0], [30.0, 0.5]):
        result = solve(STEEP_AT_ZERO[kind], start, bounds=(0, None))
        assert result.success
        np.testing.assert_allclose(result.x, minimiser, rtol=1e-5)


@pytest.mark.parametrize("start", [1e-12, 1e-18])
def test_a_slope_whose_square_overflows(start):
    def fun(x):
        return jnp.where(x[0] > 0, x[0] + 1 / x[0], np.inf)

    result = solve(fun, [start, 0], dtype=np.float32)
    assert result.success
    np.testing.assert_allclose(result.x[0], 1, rtol=1e-3)


def far_away(x, minimiser):
    return (x[0] / minimiser - 1) ** 2


@pytest.mark.parametrize("minimiser", [3e17, 3e25, 3e-25])
def test_a_minimiser_near_the_end_of_the_range(minimiser):
    result = solve(far_away, [minimiser / 2, 0], minimiser, dtype=np.float32)
    assert result.success
    np.testing.assert_allclose(result.x[0], minimiser, rtol=1e-4)
