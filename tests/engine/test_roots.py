"""When a solve of equations is a success."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import conicjax as cj
from tests.trees import has_nan

slow = pytest.mark.slow


def root(residuals, x0, args=(), bounds=(-np.inf, np.inf), dtype=float, **options):
    bounds = tuple(map(float, bounds))
    return cj.root(residuals, np.array(x0, dtype), args, bounds=bounds, loop="host", **options)


def paired(function):
    """A scalar equation, beside one that is easy, so that all tests compile one size."""
    return lambda x: jnp.array([function(x[0]), x[1] - 0.5])


@pytest.mark.parametrize(
    ("function", "start", "expected"),
    [
        pytest.param(jnp.arctan, 5, 0, id="Newton diverges"),
        pytest.param(jnp.log, 30, 1, id="Newton leaves the domain"),
        pytest.param(lambda x: x * x - 2, 0, 2**0.5, id="no slope at the start"),
        pytest.param(lambda x: x * x - 2, 2**0.5, 2**0.5, id="a warm start"),
        pytest.param(lambda x: x * x, 1, 0, id="a double root at 0"),
        pytest.param(lambda x: (x - 1) ** 3, 3, 1, id="a triple root"),
        pytest.param(lambda x: jnp.exp(x) - 1 - 1e-9, 1, 1e-9, id="terms that J does not show"),
        pytest.param(lambda x: 1e-200 * (x * x - 2), 3, 2**0.5, id="its square underflows"),
    ],
)
def test_a_root_is_found(function, start, expected):
    result = root(paired(function), [start, 0.5])
    assert result.success and result.violation is None and not has_nan(result.state)
    np.testing.assert_allclose(abs(result.x[0]), expected, atol=1e-11)


@pytest.mark.parametrize(
    ("function", "start", "status"),
    [
        pytest.param(lambda x: x * x + 1, 1e12, "INFEASIBLE", id="after a long fall"),
        pytest.param(lambda x: x * x + 1e-12, 1, "INFEASIBLE", id="a near miss"),
        pytest.param(lambda x: jnp.sin(x) + 2, 1e17, "SEARCH_FAILED", id="x has no digits left"),
        pytest.param(lambda x: jnp.sin(x) + 2, np.pi / 2, "INFEASIBLE", id="a slope of rounding"),
        pytest.param(lambda x: x * x + 1e-30, 1e-15, "INFEASIBLE", id="a miss in small units"),
        pytest.param(jnp.tan, np.pi / 2, "SEARCH_FAILED", id="a pole"),
        pytest.param(lambda x: x + jnp.where(x > 0, 0.5, -0.5), 3, "SEARCH_FAILED", id="a jump"),
        pytest.param(jnp.exp, -300, "SEARCH_FAILED", id="an asymptote"),
        pytest.param(jnp.log, -1, "NONFINITE", id="outside the domain"),
    ],
)
def test_no_root_is_no_success(function, start, status):
    assert root(paired(function), [start, 0.5]).status == cj.Status[status]


def test_a_slope_of_rounding_gives_no_full_step():
    result = root(paired(lambda x: jnp.sin(x) - 0.5), [np.pi / 2, 0.5])  # it would be 10¹⁶ long
    assert result.success and np.all(abs(result.x) < 100)
    np.testing.assert_allclose(np.sin(result.x[0]), 0.5)


def test_bounds():
    inside = root(paired(lambda x: jnp.sqrt(x) - 1), [0, 0], bounds=(0, 1))
    assert inside.success and inside.x[0] == pytest.approx(1)
    outside = root(paired(lambda x: x - 3), [0, 0], bounds=(0, 1))
    assert outside.status == cj.Status.INFEASIBLE and outside.x.tolist() == [1, 0.5]


def test_full_steps_pass_a_local_minimiser_of_the_norm():
    def freudenstein_and_roth(x):
        a, b = x
        return jnp.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])

    np.testing.assert_allclose(root(freudenstein_and_roth, [0.5, -2]).x, [5, 4])


@given(*[st.floats(-30, 30)] * 4)
def test_no_unit_changes_the_root(a, b, c, d):
    def residuals(x, rows, sizes):
        z = x / sizes
        return rows * jnp.array([z @ z - 4, z[0] * z[1] - 1])

    rows, sizes = 10.0 ** np.array([[a, b], [c, d]])
    result = root(residuals, sizes * [3, 1], (rows, sizes))
    assert result.success
    np.testing.assert_allclose(result.x / sizes, np.sqrt([2 + 3**0.5, 2 - 3**0.5]), rtol=1e-13)


@slow
def test_more_equations_than_variables():
    def residuals(x, miss):
        return jnp.array([x[0] - 1, x[1] - 2, x @ x - 5 - miss])

    assert root(residuals, [9, 1], 0.0).success
    assert root(residuals, [9, 1], 1e-8).status == cj.Status.INFEASIBLE


@slow
def test_a_tolerance_limits_r_and_not_the_slope_of_its_norm():
    options = {"gtol": 1e-2, "certify": False, "dtype": np.float32}
    loose = root(paired(lambda x: x * x - 2), [3, 0], **options)
    assert loose.status == cj.Status.CONVERGED and 1e-5 < abs(loose.x[0] ** 2 - 2) <= 1e-2
    assert root(paired(lambda x: x * x + 1), [3, 0], **options).status == cj.Status.INFEASIBLE


@slow
def test_any_method_can_solve_equations():
    options = {"method": "lbfgs", "certify": False}
    assert root(paired(lambda x: x * x - 2), [3, 0], **options).x[0] == pytest.approx(2**0.5)
    assert not root(paired(lambda x: x * x + 1), [3, 0], **options).success


@slow
@pytest.mark.parametrize(("partner", "name"), [(jnp.flip, "sparse"), (jnp.mean, "GMRES")])
def test_beyond_a_dense_jacobian(partner, name):
    """Full steps would diverge from this start."""
    start = np.linspace(-3, 5, 2500)
    result = cj.root(lambda u: jnp.arctan(u - 1) + 0.1 * (u - partner(u)), start, loop="host")
    assert result.success and result.num_evals < 60 and name in repr(result)
    np.testing.assert_allclose(result.x, 1, rtol=1e-12)
