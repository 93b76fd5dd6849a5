import jax
import numpy as np
import pytest

from conicjax.problems.extended import random_extended_conic

KINDS = [{"p": p} for p in (-3, -2, -1, -0.5, 1, 2)] + [{"phi": "exponential"}]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_minimiser_is_global_at_the_greatest_strength(kind):
    # With G = I, the minimiser on each hyperplane lies along c.
    problem = random_extended_conic(3, seed=2, condition=1.0, strength=0.7, **kind)
    value, gradient = jax.value_and_grad(problem.fun)(problem.minimiser, *problem.args)
    assert value == problem.minimum
    np.testing.assert_allclose(gradient, 0, atol=1e-15)
    axis = problem.minimiser + np.linspace(-30, 30, 20_000)[:, None] * problem.args[2]
    assert np.all(jax.vmap(lambda x: problem.fun(x, *problem.args))(axis) > problem.minimum)


def test_the_data_follow_the_arguments():
    problem = random_extended_conic(6, seed=3, condition=100.0, strength=0.5)
    matrix, centre, c, p = problem.args
    np.testing.assert_allclose(np.linalg.eigvalsh(matrix), np.geomspace(1, 100, 6))
    np.testing.assert_allclose(np.linalg.norm([c, problem.x0 - centre], axis=1), [0.5, 1])
    assert p == -2
    assert problem.fun(centre - 5 * c, *problem.args) == np.inf
    assert problem.fun(problem.x0.astype(np.float32), *problem.args).dtype == np.float32
    np.testing.assert_array_equal(random_extended_conic(6, seed=3).x0, problem.x0)
    assert not np.allclose(random_extended_conic(6, seed=4).x0, problem.x0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"phi": "exponental"}, "Did you mean 'exponential'"),
        ({"phi": "exponential", "p": 2}, "p belongs to"),
        ({"strength": 0.8}, "strength must be"),
        ({"p": np.nan}, "p must be finite"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        random_extended_conic(**arguments)
