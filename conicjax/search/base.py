"""What a line search is: a state machine over scalars."""

from typing import Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from conicjax.jaxtools.module import Module, static, where


class Line(NamedTuple):
    """A ray x + td to be searched."""

    f: Array
    slope: Array  # g·d, which is negative
    t: Array  # the first trial
    resolution: Array  # changes in t below this do not change x
    refine: Array  # go on to the minimiser of the fitted model, even from an acceptable trial


def lowers_enough(line: Line, t: Array, f: Array, slope: Array, noise: Array, c: float) -> Array:
    """Armijo's test on a trial: f ≤ f₀ + c·t·slope₀.

    Within rounding of f₀ it takes the form that it has on a quadratic: slope ≤ (2c − 1)·slope₀.
    """
    by_slope = slope <= (2 * c - 1) * line.slope
    return where(jnp.abs(f - line.f) <= noise, by_slope, f <= line.f + c * t * line.slope)


class SearchInfo(NamedTuple):
    accepted: Array
    failed: Array


class SearchState(Protocol):
    @property
    def t(self) -> Array:
        """The step length to try next."""


S = TypeVar("S", bound=SearchState)


class Search(Module, Generic[S]):
    decrease: float = static(default=1e-4)  # the share of the predicted fall that a step must reach

    def start(self, line: Line) -> S:
        raise NotImplementedError

    def tell(self, state: S, f: Array, slope: Array, noise: Array) -> tuple[S, SearchInfo]:
        """Take in the value and slope at `state.t`. A rise in f below `noise` may be rounding."""
        raise NotImplementedError
