"""Goldstein's search, which accepts a trial on its value alone."""

import jax.numpy as jnp
from jax import Array

from conicjax.search.bracket import BracketSearch, BracketState
from conicjax.search.interpolation import Trial

MARGIN = 0.01  # step 21 of Lukšan's Algorithm 6.1


class Goldstein(BracketSearch):
    """Accepts a fall in f between 1% and 99% of what the first slope predicts."""

    def acceptable(self, state: BracketState, trial: Trial, noise: Array) -> Array:
        line = state.line
        fall, predicted = line.f - trial.f, -trial.t * line.slope
        # Where rounding hides the fall, the mean of the two slopes stands in for it.
        fall = jnp.where(jnp.abs(fall) <= noise, -trial.t * (line.slope + trial.slope) / 2, fall)
        # The bracket moves the way the slope points, so a bound counts only if that mends it.
        too_short = (fall > (1 - MARGIN) * predicted) & (trial.slope < 0)
        too_long = (fall < MARGIN * predicted) & (trial.slope > 0)
        return ~too_short & ~too_long
