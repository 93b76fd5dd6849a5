"""The models through two points of a line, against functions that they must fit exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conicjax.search.interpolation import Trial, cubic_step, interpolate


@jax.jit
def _interpolate(near, far, noise):
    return interpolate(Trial(*near), Trial(*far), noise)


def minimiser(near, far, noise=0.0):
    """The t that the model through two (t, f, slope) points proposes, or None."""
    fraction, exists = _interpolate(np.array(near, float), np.array(far, float), noise)
    assert not np.isnan(fraction)
    return near[0] + float(fraction) * (far[0] - near[0]) if exists else None


def on_conic(t, centre, horizon):
    z, gauge = t - centre, 1 - horizon * (t - centre)
    return t, z**2 / gauge**2 / 2, z / gauge**3


@given(st.floats(0.05, 0.95), st.floats(-0.9, 0.9), st.floats(0.1, 1.0))
def test_a_conic_is_fitted_exactly_from_either_side(centre, horizon, far):
    found = minimiser(on_conic(0.0, centre, horizon), on_conic(far, centre, horizon))
    assert found == pytest.approx(centre, rel=1e-9)


def test_the_near_point_need_not_be_the_origin():
    assert minimiser(on_conic(2.0, 3.0, 0.4), on_conic(4.5, 3.0, 0.4)) == pytest.approx(3.0)


@pytest.mark.parametrize("units", [1e-200, 1e200])
def test_the_units_of_f_do_not_matter(units):
    near, far = (np.multiply(on_conic(t, 0.3, 0.5), [1, units, units]) for t in (0.0, 1.0))
    assert minimiser(near, far) == pytest.approx(0.3, rel=1e-12)


@given(st.floats(0.1, 3.0), st.floats(0.1, 3.0))
def test_a_cubic_is_fitted_exactly(low, high):
    # The slope is (t − low)(t + high), so the minimiser is `low`.
    rise = 1 / 3 + (high - low) / 2 - low * high
    step, exists = cubic_step(*jnp.array([rise, -low * high, (1 - low) * (1 + high)]))
    assert exists
    assert step == pytest.approx(low, rel=1e-10)


def test_a_cubic_that_only_falls_has_no_minimiser():
    assert not cubic_step(*jnp.array([-2.0, -1.0, -4.0]))[1]  # −t − t³


def test_the_cubic_takes_over_where_no_conic_fits():
    # f = −t + 3t² − 2.1t³ falls at both ends, yet hardly at all between them: p² < 0.
    expected = min(np.roots([-6.3, 6, -1]))
    assert minimiser((0, 0, -1), (1, -0.1, -1.3)) == pytest.approx(expected, rel=1e-12)


def test_values_lost_in_rounding_leave_the_secant_of_the_slopes():
    assert minimiser((0, 1, -1e-20), (1, 1 + 2e-16, 3e-20), noise=1e-12) == pytest.approx(0.25)


def test_a_straight_line_has_no_minimiser():
    assert minimiser((0, 0, -1), (1, -1, -1)) is None


def test_coincident_points_give_no_minimiser_and_no_nan_in_the_derivative():
    assert minimiser((1, 2, -1), (1, 2, -1)) is None
    point = np.array([1.0, 2.0, -1.0])
    assert np.isfinite(jax.grad(lambda p: _interpolate(p, point, 0.0)[0])(point)).all()
