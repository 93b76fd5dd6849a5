"""The Wolfe search and the exact search, driven alone along functions of one variable."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conicjax.core.method import Point, Setting
from conicjax.search.exact import Exact
from conicjax.search.line import line_along
from conicjax.search.wolfe import Wolfe

WOLFE, STRONG, EXACT = Wolfe(), Wolfe(curvature=0.1, strong=True), Exact()
both = pytest.mark.parametrize("search", [WOLFE, EXACT], ids=["wolfe", "exact"])


@jax.jit
def _start(search, x, f, slope, t, refine):
    return search.start(line_along(Point(x[None], f, slope[None]), jnp.ones(1), t, refine))


@jax.jit
def _tell(search, state, f, slope, first_f):
    return search.tell(state, f, slope, Setting(eps=2.0**-52).noise(first_f))


class Outcome(NamedTuple):
    t: float | None  # None if the search failed
    trials: list[float]


def run(search, line, t=1.0, *, refine=False, x=1.0):
    """`line(t)` gives the value and the slope. The ray starts at `x`, with direction 1."""
    first = np.array(line(0.0), float)
    state, trials = _start(search, np.float64(x), *first, np.float64(t), np.bool_(refine)), []
    for _ in range(200):
        trials.append(float(state.t))
        assert 0 < trials[-1] < math.inf
        state, verdict = _tell(search, state, *np.array(line(trials[-1]), float), first[0])
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))
        assert not (verdict.accepted and verdict.failed)
        if verdict.accepted or verdict.failed:
            return Outcome(trials[-1] if verdict.accepted else None, trials)
    pytest.fail("The search never ended.")


OUTSIDE = math.inf, 0.0


def parabola(t):
    return (t - 1) ** 2, 2 * (t - 1)


def conic(t):
    gauge = 1 - 0.5 * (t - 1)
    return ((t - 1) ** 2 / gauge**2 / 2, (t - 1) / gauge**3) if gauge > 0 else OUTSIDE


def exponential(t):
    """Its minimiser is log 3."""
    return (math.exp(t) - 3 * t, math.exp(t) - 3) if t < 700 else OUTSIDE


def test_wolfe_takes_a_good_first_trial():
    assert run(WOLFE, parabola, 0.7) == (0.7, [0.7])


def test_only_the_strong_form_refuses_a_steep_uphill_slope():
    assert run(WOLFE, parabola, 1.95).t == 1.95
    assert run(STRONG, parabola, 1.95).t == pytest.approx(1)


@pytest.mark.parametrize("first", [0.3, 0.7, 2.5])
@both
def test_a_conic_takes_two_trials(search, first):
    outcome = run(search, conic, first, refine=True)
    assert outcome.t == pytest.approx(1, rel=1e-12)
    assert len(outcome.trials) == 2


@both
def test_a_first_trial_at_the_minimiser_is_the_only_one(search):
    assert run(search, conic, 1.0, refine=True) == (1.0, [1.0])


@given(st.floats(-9, 9))
def test_any_first_trial_ends_on_the_wolfe_conditions(power):
    for search in (WOLFE, STRONG):
        t = run(search, exponential, 10**power).t
        f, slope = exponential(t)
        assert f <= 1 - 2e-4 * t
        assert (abs(slope) if search.strong else -slope) <= 2 * search.curvature


@given(st.floats(-9, 9))
def test_any_first_trial_ends_on_the_exact_minimiser(power):
    assert run(EXACT, exponential, 10**power).t == pytest.approx(math.log(3), rel=1e-11)


@both
def test_a_trial_outside_the_domain_is_pulled_back(search):
    outcome = run(search, conic, 1e6)
    assert conic(outcome.t)[0] < conic(0)[0]


@both
def test_values_lost_in_rounding_leave_the_slope_to_decide(search):
    outcome = run(search, lambda t: (1e20 + parabola(t)[0], parabola(t)[1]), 5.0)
    assert outcome.t == pytest.approx(1)


@both
def test_a_lower_valley_is_not_given_up_for_a_flat_trial_beyond_it(search):
    def dip(t):
        return -t * math.exp(-t), (t - 1) * math.exp(-t)

    assert dip(run(search, dip, 100.0).t)[0] < -1e-4


@both
def test_it_fails_if_no_trial_is_finite(search):
    outcome = run(search, lambda t: OUTSIDE if t else (1.0, -1.0))
    assert outcome.t is None
    assert outcome.trials == sorted(outcome.trials, reverse=True)


@both
def test_it_fails_if_the_slope_has_the_wrong_sign(search):
    assert run(search, lambda t: (t, -1.0)).t is None


@both
def test_it_fails_if_f_jumps_up_at_the_start(search):
    assert run(search, lambda t: (parabola(t)[0] + 5 * (t > 0), parabola(t)[1])).t is None


@both
def test_it_fails_at_once_if_a_shorter_step_would_not_move_x(search):
    outcome = run(search, lambda t: (t, -1.0), x=1e16)
    assert outcome.t is None
    assert len(outcome.trials) <= 2


@both
def test_it_fails_when_its_trials_are_spent(search):
    # From x = 0 every step is resolved, so only the count can end it.
    search = search.replace(max_trials=8)
    outcome = run(search, lambda t: (1.0, 1.0) if t else (0.0, -1.0), x=0.0)
    assert outcome.t is None
    assert len(outcome.trials) == search.max_trials


@both
def test_it_settles_for_its_lowest_trial_at_the_edge_of_the_domain(search):
    outcome = run(search, lambda t: (-t, -1.0) if t < 2 else OUTSIDE)
    assert outcome.t == max(t for t in outcome.trials if t < 2)
    assert outcome.t > 1.5


@both
def test_it_settles_at_a_kink_where_the_slope_never_flattens(search):
    strict = STRONG if search is WOLFE else search
    outcome = run(strict, lambda t: (abs(t - 0.3), 1.0 if t > 0.3 else -1.0))
    assert outcome.t == pytest.approx(0.3, abs=1e-4)


@both
def test_a_line_with_no_minimiser_is_followed_ever_faster(search):
    line = run(search, lambda t: (-t, -1.0) if t < 1e100 else OUTSIDE)
    assert line.t > 1e30
