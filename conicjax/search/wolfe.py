"""The safeguarded Wolfe search."""

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import epsilon
from conicjax.jaxtools.module import static
from conicjax.search.bracket import BracketSearch, BracketState
from conicjax.search.interpolation import Trial


class Wolfe(BracketSearch):
    """Accepts a trial once the slope has flattened to `curvature` times its first value."""

    curvature: float = static(default=0.9)
    strong: bool = static(default=False)  # bound an uphill slope likewise

    def acceptable(self, state: BracketState, trial: Trial, noise: Array) -> Array:
        steepness = jnp.abs(trial.slope) if self.strong else -trial.slope
        flattened = steepness <= -self.curvature * state.line.slope
        level = jnp.abs(trial.slope) <= -(epsilon(trial.t) ** 0.64) * state.line.slope
        return flattened & (~state.line.refine | state.fitted | level | (state.trials >= 3))
