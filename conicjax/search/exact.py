"""The exact search: a root finder on the slope."""

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import epsilon
from conicjax.jaxtools.module import static
from conicjax.search.base import Line
from conicjax.search.bracket import BracketSearch, BracketState
from conicjax.search.interpolation import Trial


class Exact(BracketSearch):
    """Finds a minimiser along the ray to rounding. On a conic that takes two evaluations."""

    max_trials: int = static(default=60)

    def start(self, line: Line) -> BracketState:
        return super().start(line._replace(refine=jnp.ones((), bool)))

    def margin(self, state: BracketState) -> Array:
        # The root is soon next to one end, so the margin must not hold the trials off it.
        # Every fourth trial keeps its distance, which shrinks the bracket if the models mislead.
        tiny = 4 * epsilon(state.t)
        return jnp.where(state.trials % 4 == 3, 0.1, tiny).astype(state.t.dtype)

    def acceptable(self, state: BracketState, trial: Trial, noise: Array) -> Array:
        eps = epsilon(trial.t)
        flat = jnp.abs(trial.slope) <= -(eps**0.75) * state.line.slope
        # The secant's correction to t, from the start of the line, is too small to move x.
        bend = trial.slope - state.line.slope
        resolved = jnp.abs(trial.slope) * trial.t <= 4 * state.line.resolution * bend
        width = state.high.t - state.low.t
        closed = (state.high.slope > 0) & (width <= eps**0.75 * trial.t + 4 * state.line.resolution)
        return flat | resolved | closed
