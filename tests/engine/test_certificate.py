"""Points that look like minimisers to a method's own matrix, and are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import xlogy

import conicjax as cj
from benchmarks.statuses import regressions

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
        {"method": "bfgs"},
        {"method": "cg"},
        {"method": "projection_free_dogleg"},
        {"bounds": (-1e6, 1e6)},
        {"grad": "differences"},
    ],
    ids=str,
)
def test_a_variable_that_the_first_matrix_never_moves(options):
    assert_solved(cj.minimize(line, np.zeros(2), (TIMESTAMPS,), **options), 1.5)


@pytest.mark.parametrize(("unit", "start"), [(1e8, 0), (1e7, 1), (1e12, 1), (1e-9, 0)])
def test_the_same_in_float32(unit, start):
    t = (unit * np.arange(1, 4)).astype(np.float32)
    assert_solved(cj.minimize(line, np.full(2, start, np.float32), (t,)), 1.5, 1e-5)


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


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_the_same_among_many_variables(method):
    result = cj.minimize(line_among_others, np.zeros(3000), (TIMESTAMPS,), method)
    assert_solved(result, 1.5)
    assert result.num_evals < 1000


@pytest.mark.parametrize("unit", [1e10, 1e15, 1e40])
def test_a_huge_fall_does_not_make_the_rest_of_f_negligible(unit):
    assert_solved(cj.minimize(line_among_others, np.full(40, 2.0), (unit * np.arange(1, 4),)), 1.5)


@pytest.mark.parametrize(("dtype", "excess"), [("float64", 1e-9), ("float32", 1e-4)])
@pytest.mark.parametrize(("size", "seeds"), [(4, range(1000, 1060)), (60, range(1, 12, 3))])
def test_regressions_in_raw_units(dtype, excess, size, seeds):
    for seed in seeds:
        fit = regressions.draw(seed, dtype, size)
        args = (fit.features, fit.targets, fit.kind)
        result = cj.minimize(regressions.loss, np.zeros(size, dtype), args)
        assert result.success
        assert fit.excess(result.x) < excess


def product(x, target):
    return (x[0] * x[-1] - target) ** 2 + jnp.sum(x[1:-1] ** 2)


@pytest.mark.parametrize(("n", "bounds"), [(2, None), (2, (0, None)), (9, None), (500, None)])
def test_a_saddle_at_the_start_is_left(n, bounds):
    for target in (1.0, 1e-2, 1e8):
        result = cj.minimize(product, np.zeros(n), (target,), bounds=bounds)
        assert result.success
        assert result.value < 1e-12 * target**2


def test_a_saddle_at_the_end_of_a_line_of_symmetry_is_left():
    result = cj.minimize(lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - x[0] / 2) ** 2, [-3.0, 0.0])
    assert_solved(result, 0)


def test_a_saddle_that_the_bounds_close_is_a_minimiser():
    assert_solved(cj.minimize(product, np.zeros(2), (-1.0,), bounds=(0, None)), 1)


def test_a_gtol_that_is_met_costs_no_probe():
    result = cj.minimize(product, np.zeros(2), (1.0,), gtol=1e-8)
    assert (result.status, result.num_evals) == (cj.Status.CONVERGED, 1)


def peak(b, t, y):
    return jnp.sum((b[0] / b[1] * jnp.exp(-(((t - b[2]) / b[1]) ** 2) / 2) - y) ** 2)


@pytest.mark.parametrize("centre", [490.0, 500.0, 510.0])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_peak_that_has_left_the_data_is_no_success(centre, dtype):
    t = np.linspace(400, 500, 41)
    y = 0.4 * np.exp(-(((t - 451) / 4) ** 2) / 2) + 1e-3 * np.sin(t) * (abs(t - 451) < 15)
    result = cj.minimize(peak, np.array([1, 10, centre], dtype), (t.astype(dtype), y.astype(dtype)))
    assert not result.success or result.value < 1e-4


def test_a_parameter_that_never_mattered_is_no_plateau():
    def fun(x):
        return 1 + (x[0] + x[1] - 3) ** 2 + 0 * x[2]

    assert_solved(cj.minimize(fun, [5.0, 1.0, 2.0]), 1)


def collapsing(p, logarithm):
    data = jnp.array([0.3, 1.0, 2.5, 4.0])
    narrow = jax.scipy.stats.norm.pdf(data, p[0], p[1])
    densities = (narrow + jax.scipy.stats.norm.pdf(data, 2, 2)) / 2
    return -jnp.sum(jnp.log(densities)) if logarithm else -jnp.prod(densities)


@pytest.mark.parametrize("logarithm", [False, True])
@pytest.mark.parametrize("start", [[1.0, 0.1], [1.02, 0.1], [2.47, 0.05], [4.001, 0.01]])
def test_a_pole_is_no_success(start, logarithm):
    result = cj.minimize(collapsing, np.array(start), (logarithm,))
    assert not result.success or abs(result.x[1]) > 0.1


def steep_at_zero(x, kind):
    poisson = jnp.sum(x - xlogy(jnp.array([0.0, 4.0]), x))
    return {
        "root": jnp.sqrt(x[0]) + (x[1] - 3) ** 2,
        "poisson": poisson,
        "entropy": jnp.sum(xlogy(x, x) + jnp.array([9.0, -1.0]) * x),
        "inward": x[0] - 2 * jnp.sqrt(x[0]) + (x[1] - 3) ** 2,
    }[kind]


@pytest.mark.parametrize(
    ("kind", "minimiser"),
    [("root", [0, 3]), ("poisson", [0, 4]), ("entropy", [np.exp(-10), 1]), ("inward", [1, 3])],
)
def test_a_slope_that_is_not_finite_on_a_bound(kind, minimiser):
    for start in ([1.0, 1.0], [0.0, 2.0], [30.0, 0.5]):
        result = cj.minimize(steep_at_zero, np.array(start), (kind,), bounds=(0, None))
        assert result.success
        np.testing.assert_allclose(result.x, minimiser, rtol=1e-5)


@pytest.mark.parametrize("start", [1e-12, 1e-18])
def test_a_slope_whose_square_overflows(start):
    result = cj.minimize(lambda x: jnp.where(x > 0, x + 1 / x, np.inf), np.float32(start))
    assert result.success
    np.testing.assert_allclose(result.x, 1, rtol=1e-3)


def far_away(x, minimiser):
    return (x / minimiser - 1) ** 2


@pytest.mark.parametrize("minimiser", [3e17, 3e25, 3e-25])
def test_a_minimiser_near_the_end_of_the_range(minimiser):
    result = cj.minimize(far_away, np.float32(minimiser / 2), (np.float32(minimiser),))
    assert result.success
    np.testing.assert_allclose(result.x, minimiser, rtol=1e-4)
