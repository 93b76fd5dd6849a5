"""The difference formulas, against the equations that they solve."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from conicjax.engine.differences import formulas

exponents = st.floats(-6, 6)
forward_interval = jax.jit(formulas.forward_interval)


@given(exponents, exponents, st.floats(0, 8))
def test_stewarts_interval_is_near_the_root_of_its_cubic(log_kappa, log_error, log_ratio):
    kappa, error = 10**log_kappa, 10 ** (log_error - 10)
    slope, unit = 10**log_ratio * np.sqrt(kappa * error), np.sqrt(error / kappa)

    def excess(t):
        h = t * unit
        return (kappa**2 * h**3 / (4 * slope) + kappa * h**2 / 2) / (2 * error) - 1

    h = forward_interval(-slope, np.sqrt(kappa), error)
    assert h / unit == pytest.approx(brentq(excess, 0, 3), rel=0.06)


@jax.jit
def slope_and_curvature(h, below, above):
    a, b = formulas.place_pair(h, below, above)
    slope, bend = formulas.parabola(a, 3 * a + 2.5 * a**2, b, 3 * b + 2.5 * b**2)
    return a, b, slope, bend / a**2


@given(st.floats(1e-3, 1), st.floats(0, 1), st.floats(1e-3, 1), st.booleans())
def test_a_pair_stays_in_its_room_and_is_exact_on_a_parabola(h, below, above, mirrored):
    below, above = (above, below) if mirrored else (below, above)
    a, b, slope, curvature = jax.device_get(slope_and_curvature(h, below, above))
    assert -below <= min(a, b) < max(a, b) <= above
    np.testing.assert_allclose([slope, curvature], [3, 5], rtol=1e-9)


def test_the_noise_level_ignores_a_smooth_trend():
    t = np.linspace(0, 1, 8)
    noise = 1e-9 * np.random.default_rng(0).standard_normal((4000, 8))
    levels = jax.jit(jax.vmap(formulas.noise_level))(1 + t - 3 * t**2 + t**5 + noise)
    assert np.sqrt(np.mean(np.square(levels))) == pytest.approx(1e-9, rel=0.05)
