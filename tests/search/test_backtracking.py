import jax
import jax.numpy as jnp
import numpy as np
import pytest

from conicjax.search.backtracking import Backtracking
from conicjax.search.base import Line

tell = jax.jit(Backtracking().tell)


def search(curve, t, noise=0.0, resolution=0.0):
    """The trials, and whether the last was accepted."""
    state = Backtracking().start(Line(*map(jnp.float64, (*curve(0.0), t, resolution)), False))
    trials = []
    while True:
        trials.append(float(state.t))
        state, verdict = tell(state, *map(float, curve(trials[-1])), noise)
        if verdict.accepted or verdict.failed:
            return trials, bool(verdict.accepted)


def parabola(t):
    return (t - 1) ** 2, 2 * (t - 1)


@pytest.mark.parametrize("trials", [[1e-3], [1.9], [6, 3, 1.5], [300, 30, 3, 1.5]])
def test_it_halves_near_the_minimiser_and_divides_by_ten_far_from_it(trials):
    made, accepted = search(parabola, trials[0])
    assert accepted
    np.testing.assert_allclose(made, trials)


def test_it_retreats_into_the_domain():
    assert search(lambda t: parabola(t) if t < 0.5 else (np.inf, 0), 1.0) == ([1.0, 0.1], True)


def test_slopes_decide_when_values_are_lost_in_rounding():
    assert search(lambda t: (1e20, parabola(t)[1]), 3.0, noise=1e8) == ([3.0, 1.5], True)


def test_a_wrong_slope_fails_at_the_resolution_of_x():
    assert search(lambda t: (t, -1), 1.0, resolution=0.2) == ([1.0, 0.5, 0.25], False)
