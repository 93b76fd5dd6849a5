"""The problems, against published values and their own claims."""

import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import conicjax as cj
from conicjax.problems import PROBLEMS, random_conic, random_quadratic

# The well-known values at the standard starts.
START_VALUES = {
    "rosenbrock": 24.2,
    "wood": 19192.0,
    "powell_singular": 215.0,
    "helical_valley": 2500.0,
    "beale": 14.203125,
    "cragg_levy": (np.e - 2) ** 4 + 2,
    "biggs_exp6": 0.7790700757,
    "box_3d": 1031.1538106,
    "random_quadratic": 0.5,
    "random_conic": 0.5,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_stated_minimiser_is_stationary_and_float32_is_kept(name):
    problem = PROBLEMS[name]()
    assert problem.name == name
    assert getattr(cj.problems, name) is PROBLEMS[name]
    evaluate = jax.jit(jax.value_and_grad(problem.fun))
    value, gradient = evaluate(problem.minimiser, *problem.args)
    assert value == pytest.approx(problem.minimum, abs=1e-14)
    np.testing.assert_allclose(gradient, 0, atol=1e-12)
    start = evaluate(problem.x0, *problem.args)[0]
    assert start > problem.minimum
    if name in START_VALUES:
        assert start == pytest.approx(START_VALUES[name], rel=1e-9)
    single = jax.eval_shape(problem.fun, problem.x0.astype(np.float32), *problem.args)
    assert (single.shape, single.dtype) == ((), np.float32)


def test_chained_rosenbrock_is_scipys():
    problem = cj.problems.chained_rosenbrock(7)
    np.testing.assert_array_equal(problem.x0, [-1.2, 1, -1.2, 1, -1.2, 1, -1.2])
    x = np.random.default_rng(0).standard_normal(7)
    assert jax.jit(problem.fun)(x) == pytest.approx(scipy.optimize.rosen(x))


@given(st.integers(2, 12), st.integers(0, 99), st.floats(1, 1e4), st.floats(0.01, 1e3))
def test_a_random_conic_has_the_shape_asked_for(n, seed, condition, strength):
    problem = random_conic(n, seed=seed, condition=condition, strength=strength, cosine=0.3)
    matrix, centre, horizon = problem.args
    np.testing.assert_allclose(np.linalg.eigvalsh(matrix), np.geomspace(1, condition, n), 1e-9)
    assert horizon @ np.linalg.solve(matrix, horizon) == pytest.approx(strength**2)
    z = problem.x0 - centre
    assert horizon @ z < 1
    assert horizon @ z / np.sqrt(z @ matrix @ z) == pytest.approx(0.3 * strength)


def test_a_conic_is_infinite_beyond_its_horizon_with_no_nan():
    problem = random_conic()
    _, centre, horizon = problem.args
    beyond = centre + 2 * horizon / (horizon @ horizon)
    value, gradient = jax.jit(jax.value_and_grad(problem.fun))(beyond, *problem.args)
    assert value == np.inf
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize("factory", [random_conic, random_quadratic])
def test_seeds_change_the_data_and_nothing_else(factory):
    first, again, other = factory(seed=1), factory(seed=1), factory(seed=2)
    assert first.fun is other.fun
    for a, b, c in zip(first.args, again.args, other.args, strict=True):
        np.testing.assert_array_equal(a, b)
        assert not np.allclose(a, c)
    assert factory(1).x0.shape == (1,)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"n": 0}, "n must be at least 1"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"condition": 0.5}, "condition must be"),
        ({"strength": np.inf}, "strength must be"),
        ({"cosine": 2}, "cosine must be"),
        ({"strength": 10, "cosine": -0.5}, "beyond the horizon"),
    ],
)
def test_wrong_arguments_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        random_conic(**given)
