"""The search of `auto`: Wolfe's conditions, and one cubic for each next trial.

It keeps six numbers, where `Wolfe` keeps both ends of a bracket and a choice of models.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.jaxtools.module import static, where
from conicjax.search.base import Line, Search, SearchInfo
from conicjax.search.interpolation import cubic_step

# The shares of a bracket within which the next trial lies.
LEAST_SHARE, MOST_SHARE = 0.05, 0.9
GROWTH = 10  # of t while nothing bounds it, or its square if the cubic has its minimiser that far
LEEWAY = 100  # a trial that promises less than this many times the noise is judged by its slope


class CubicState(NamedTuple):
    t: Array
    f: Array  # at t = 0
    slope: Array
    low: Array  # the longest trial that lowered f enough, or 0
    high: Array  # the shortest that did not, or 0
    trials: Array


class Cubic(Search[CubicState]):
    curvature: float = static(default=0.9)
    strong: bool = static(default=False)  # bound an uphill slope likewise
    max_trials: int = static(default=20)

    def start(self, line: Line) -> CubicState:
        zero = jnp.zeros_like(line.t)
        return CubicState(line.t, line.f, line.slope, zero, zero, jnp.zeros((), jnp.int32))

    def tell(
        self, state: CubicState, f: Array, slope: Array, noise: Array
    ) -> tuple[CubicState, SearchInfo]:
        t, finite, trials = state.t, jnp.isfinite(f), state.trials + 1
        rise, promise = where(finite, f - state.f, 0), -t * state.slope
        # Near a minimiser Armijo's test drowns in the rounding of f. There the slope stands in:
        # the approximate Wolfe conditions of Hager and Zhang.
        by_slope = (rise <= noise) & (promise <= LEEWAY * noise) & (slope <= -0.8 * state.slope)
        lowers = finite & ((rise < -self.decrease * promise) | by_slope)
        if self.strong:
            lowers &= (slope <= -self.curvature * state.slope) | (trials >= self.max_trials)
        low, high = where(lowers, t, state.low), where(lowers, state.high, t)
        narrow = (high > 0) & ((high < 1.2 * low) | (trials >= self.max_trials))
        # The slope of a straight line never flattens, so one is followed to the end of the range.
        far = t > float(jnp.finfo(t.dtype).max) ** 0.9
        accepted = lowers & (
            (slope >= self.curvature * state.slope) | ((f < state.f) & (narrow | far))
        )

        share, exists = cubic_step(rise, -promise, t * slope)
        fitted, width = where(finite & exists, share * t, low), high - low
        inside = jnp.clip(fitted, low + LEAST_SHARE * width, low + MOST_SHARE * width)
        beyond = where(exists, jnp.clip(fitted, 2 * low, GROWTH**2 * low), GROWTH * low)
        # The last trial goes back to the one that lowered f, if any did.
        spent = (high > 0) & (trials >= self.max_trials)
        t = where(spent, low, where(high > 0, inside, beyond))
        failed = ~accepted & spent & ((low == 0) | (trials > self.max_trials))
        return state._replace(t=t, low=low, high=high, trials=trials), SearchInfo(accepted, failed)
