"""Newton's method. Smaller problems are padded to four variables, so that it compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from sklearn import datasets

import conicjax as cj
from tests import quick
from tests.fits import START, by_scipy, decay

rosenbrock = cj.problems.chained_rosenbrock().fun


def solve(fun, x0, *args, **options):
    return jax.device_get(quick.minimize(fun, x0, args, "newton", **options))


def solve_for_two(fun, x0, **options):
    """Two further variables start at the minimiser of their squares."""
    result = solve(lambda x: fun(x[:2]) + x[2:] @ x[2:], np.r_[x0, 0.0, 0.0], **options)
    return result.replace(x=result.x[:2])


def quadratic(x, matrix, b):
    return x @ matrix @ x / 2 - b @ x


def test_a_quadratic_takes_one_step():
    rng, n = np.random.default_rng(0), 4
    root, b = rng.standard_normal((2 * n, n)) * np.geomspace(1, 1e3, n), rng.standard_normal(n)
    result = solve(quadratic, np.full(n, 1e-9), root.T @ root, b, max_evals=2)
    assert result.num_steps == 1
    np.testing.assert_allclose(result.grad, 0, atol=1e-8)
    np.testing.assert_allclose(result.x, np.linalg.solve(root.T @ root, b))
    np.testing.assert_allclose(cj.inverse_hessian(result) @ b, result.x)


def test_logistic_regression_on_raw_features():
    features, labels = datasets.load_breast_cancer(return_X_y=True)

    def loss(w):
        return jnp.sum(jnp.logaddexp(0, (1 - 2 * labels) * (features @ w))) + w @ w / 2

    result = solve(loss, np.zeros(30))
    assert result.status == cj.Status.CONVERGED and result.num_steps <= 20
    chance = scipy.special.expit(features @ result.x)
    hessian = features.T * (chance * (1 - chance)) @ features + np.eye(30)
    step = np.linalg.solve(hessian, features.T @ (chance - labels) + result.x)
    assert np.max(np.abs(step / result.x)) < 1e-6


@pytest.mark.parametrize(
    ("x0", "options"),
    [
        ([0.0, 0.0], {}),
        ([1.0, 0.0], {}),
        ([1.0, 0.0], {"gtol": 1e-9}),
        ([1.0, 0.0], {"bounds": (-5, 5)}),
    ],
)
def test_a_saddle_is_left_though_no_gradient_points_away(x0, options):
    result = solve_for_two(lambda x: x[0] ** 2 - 2 * x[1] ** 2 + x[1] ** 4, x0, **options)
    assert result.success and result.num_evals < 25
    np.testing.assert_allclose(abs(result.x), [0, 1], atol=1e-7)


def test_a_saddle_with_nothing_on_the_diagonal():
    result = solve_for_two(lambda x: x[0] * x[1] + jnp.sum(x**4), np.zeros(2))
    assert result.success
    np.testing.assert_allclose(result.value, -1 / 8)


@pytest.mark.parametrize("start", [0.0, 25.0, -400.0])
def test_a_start_with_next_to_no_curvature(start):
    def fun(x):
        return jnp.sum(jnp.logaddexp(x - 60, 60 - x) + (x[1] - x[0]) ** 2 * np.array([0, 1]))

    result = solve_for_two(fun, np.array([start, 3.0]))
    assert result.success and result.num_evals < 60
    np.testing.assert_allclose(result.x, 60)


def in_units(x, units):
    return rosenbrock(x / units)


@given(seed=st.integers(0, 999))
def test_units_change_nothing(seed):
    units, x0 = (
        2.0 ** np.random.default_rng(seed).integers(-100, 100, 4),
        np.array([0.5, 1, 0.5, 2]),
    )
    plain, scaled = (solve(in_units, x0 * u, u) for u in (np.ones(4), units))
    assert scaled.success and scaled.num_evals == plain.num_evals
    np.testing.assert_allclose(scaled.x / units, 1, rtol=1e-7)


@given(seed=st.integers(0, 999))
def test_bounds_end_at_a_minimiser(seed):
    rng = np.random.default_rng(seed)
    lower = rng.uniform(-2, 1, 4)
    upper = lower + rng.uniform(0, 2, 4) * (rng.random(4) < 0.9)
    result = solve(rosenbrock, rng.uniform(-2, 2, 4), bounds=(lower, upper))
    assert result.success and result.num_evals < 60
    assert np.all((lower <= result.x) & (result.x <= upper))
    peer = scipy.optimize.minimize(scipy.optimize.rosen, result.x, bounds=np.c_[lower, upper])
    assert result.value <= peer.fun * (1 + 1e-12) + 1e-16


@pytest.mark.parametrize("grad", ["forward", True, jax.grad(rosenbrock)])
def test_the_hessian_follows_from_any_gradient(grad):
    fun = jax.value_and_grad(rosenbrock) if grad is True else rosenbrock
    result = solve(fun, np.zeros(4), grad=grad)
    assert result.success and result.num_evals < 35
    np.testing.assert_allclose(result.x, 1, rtol=1e-7)


def test_a_sum_of_squares_and_a_singular_hessian():
    twice = np.array([[1.0, 0, 0, 1], [0, 1, 0, 0], [0, 0, 1, 0]])
    result = solve(cj.sum_of_squares(lambda p: decay(twice @ p)), np.linalg.pinv(twice) @ START)
    assert result.success and result.num_steps < 20
    expected = np.linalg.pinv(twice) @ by_scipy(decay, START).x
    np.testing.assert_allclose(result.x, expected, rtol=1e-4)


def test_unbounded_along_a_line_and_along_negative_curvature():
    for fun in (lambda x: x[0] ** 2 - x[1], lambda x: x[0] ** 2 - x[1] ** 2):
        assert solve_for_two(fun, np.ones(2)).status == cj.Status.UNBOUNDED


def test_wrong_use():
    with pytest.raises(ValueError, match="Hessian from autodiff"):
        solve(rosenbrock, np.zeros(2), grad="differences")


@pytest.mark.slow
def test_rounding_does_not_carry_x_along_many_flat_directions():
    matrix = np.outer(np.arange(1.0, 401), np.arange(1.0, 201))
    result = solve(lambda x: jnp.sum((matrix @ x - 1) ** 2), np.ones(200))
    assert result.success
    np.testing.assert_allclose(result.value, 400 * 399 / (2 * 801), rtol=1e-9)
