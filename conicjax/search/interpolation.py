"""The minimiser of a model through two points of a line, each with its value and slope."""

from typing import NamedTuple

from jax import Array

from conicjax.core.linalg import divide, root
from conicjax.jaxtools.module import where
from conicjax.models.conic import conic_step, gauge_ratio


class Trial(NamedTuple):
    t: Array
    f: Array
    slope: Array


def cubic_step(rise: Array, slope0: Array, slope1: Array) -> tuple[Array, Array]:
    """The cubic's minimiser as a multiple of the step, and whether there is one ahead."""
    rise, slope1 = divide(rise, -slope0), divide(slope1, -slope0)
    quadratic = 3 * rise + 2 - slope1
    discriminant = quadratic**2 + 3 * (slope1 - 1 - 2 * rise)
    bottom = quadratic + root(discriminant)
    exists = (discriminant > 0) & (bottom > 0)
    return divide(1, bottom, exists), exists


def interpolate(near: Trial, far: Trial, noise: Array) -> tuple[Array, Array]:
    """The minimiser as a multiple of the way from `near` to `far`, and whether there is one.

    The model is a conic, or a cubic where no conic fits. Where the values are lost in rounding
    it is the quadratic through the two slopes, which is the conic with r = 1.
    """
    width = far.t - near.t
    rise, slope0, slope1 = far.f - near.f, width * near.slope, width * far.slope
    r, fits = gauge_ratio(rise, slope0, slope1, noise)
    conic, ahead = conic_step(r, slope0, slope1)
    cubic, exists = cubic_step(rise, slope0, slope1)
    use_conic = fits | (-slope0 <= noise)
    return where(use_conic, conic, cubic), where(use_conic, ahead, exists)
