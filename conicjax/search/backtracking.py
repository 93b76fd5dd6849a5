"""The backtracking search, for steps that need only lower f."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.jaxtools.module import static
from conicjax.search.base import Line, Search, SearchInfo, lowers_enough


class BacktrackingState(NamedTuple):
    t: Array
    line: Line
    trials: Array


class Backtracking(Search[BacktrackingState]):
    """Accepts the first trial that meets Armijo's test. It never lengthens a step."""

    max_trials: int = static(default=30)

    def start(self, line: Line) -> BacktrackingState:
        return BacktrackingState(line.t, line, jnp.zeros((), jnp.int32))

    def tell(
        self, state: BacktrackingState, f: Array, slope: Array, noise: Array
    ) -> tuple[BacktrackingState, SearchInfo]:
        line = state.line
        accepted = lowers_enough(line, state.t, f, slope, noise, self.decrease)
        # On a quadratic, such a slope means that t is over ten times the best.
        far = ~jnp.isfinite(f) | (slope > -9 * line.slope)
        t, trials = jnp.where(far, 0.1 * state.t, 0.5 * state.t), state.trials + 1
        failed = ~accepted & ((t <= line.resolution) | (trials >= self.max_trials))
        return BacktrackingState(t, line, trials), SearchInfo(accepted, failed)
