"""What a line search is: a state machine over scalars."""

from typing import Generic, NamedTuple, Protocol, TypeVar

from jax import Array

from conicjax.jaxtools.module import Module


class Line(NamedTuple):
    """A ray x + td to be searched."""

    f: Array
    slope: Array  # g·d, which is negative
    t: Array  # the first trial
    resolution: Array  # changes in t below this do not change x
    picky: Array  # go on to the minimiser of the fitted model, even from an acceptable trial


class SearchInfo(NamedTuple):
    accepted: Array
    failed: Array


class SearchState(Protocol):
    @property
    def t(self) -> Array:
        """The step length to try next."""


S = TypeVar("S", bound=SearchState)


class Search(Module, Generic[S]):
    def start(self, line: Line) -> S:
        raise NotImplementedError

    def tell(self, state: S, f: Array, slope: Array, noise: Array) -> tuple[S, SearchInfo]:
        """Take in the value and slope at `state.t`. A rise in f below `noise` may be rounding."""
        raise NotImplementedError
