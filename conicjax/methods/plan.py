"""What a plan is: the steps of one cycle of an extended-conic method, for `Cyclic` to take.

On a hyperplane l = const, F is an increasing function of the quadratic q. The minimisers of these
hyperplanes form a line, the *axis*, with direction G⁻¹c, and every critical point lies on it.
Each plan reaches the axis inside a hyperplane, and ends with a search along it.
"""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import max_abs
from conicjax.core.method import Point, Setting
from conicjax.jaxtools.module import Module

Q = TypeVar("Q")  # the state of a plan


class PlannedSearch(NamedTuple):
    """The next search. Its direction may have either sign."""

    direction: Array
    exact: Array  # else any step that lowers f will do
    unit: Array  # try a step length of 1 first; else the direction has no scale


class PlannedStep(NamedTuple):
    old: Point
    new: Point
    third: Point  # at old.x + fraction · d
    fraction: Array  # 0 if there is no third point
    ratio: Array  # σ at the new point over σ at the old, or 0 if that is not known

    @classmethod
    def blank(cls, point: Point) -> "PlannedStep":
        zero = jnp.zeros_like(point.f)
        return cls(old=point, new=point, third=point, fraction=zero, ratio=zero)

    @property
    def d(self) -> Array:
        return self.new.x - self.old.x


class Plan(Module, Generic[Q]):
    """Its state follows the rules for the state of a method."""

    @property
    def probes(self) -> int:
        """How many probes a fit takes."""
        raise NotImplementedError

    def init(self, x: Array) -> Q:
        raise NotImplementedError

    def offset(self, point: Point, seed: Array, which: Array) -> Array:
        """Where a probe lies from the iterate, for a probe length of 1."""
        raise NotImplementedError

    def fit(self, state: Q, point: Point, probes: Point, setting: Setting) -> tuple[Q, Array]:
        """The state with a new c, and whether the model holds."""
        raise NotImplementedError

    def begin(self, state: Q, point: Point, bend: Array, setting: Setting) -> Q:
        """The state for a new cycle. `bend` is a guess at the curvature of F."""
        raise NotImplementedError

    def is_done(self, state: Q) -> Array:
        """Whether the cycle has run to its end."""
        raise NotImplementedError

    def propose(self, state: Q, point: Point) -> PlannedSearch:
        raise NotImplementedError

    def admits(self, state: Q, x: Array) -> Array:
        """Whether x is in the model's domain. A trial outside counts as too long."""
        return jnp.ones((), bool)

    def needs_third(self, state: Q, step: PlannedStep, setting: Setting) -> Array:
        """Whether a step with no ratio and no third point is worth a probe at its middle."""
        return jnp.zeros((), bool)

    def ratio(self, state: Q, step: PlannedStep, setting: Setting) -> Array:
        """σ₊/σ for a step or trial within a hyperplane, or 0 if it cannot be found."""
        raise NotImplementedError

    def learn(self, state: Q, step: PlannedStep, stuck: Array, setting: Setting) -> Q:
        """The state after a step. If `stuck`, the next steps must leave the hyperplane."""
        raise NotImplementedError

    def inverse_hessian(self, state: Q, v: Array) -> Array | None:
        return None


def is_flat(w: Array, opening: Array, setting: Setting) -> Array:
    """Whether a gradient within the hyperplane has vanished, beside the cycle's first max|g|."""
    return max_abs(w) <= setting.eps ** (2 / 3) * opening


def is_negligible(d: Array, x: Array, setting: Setting) -> Array:
    """Whether a step is so short that more like it would read as convergence."""
    return max_abs(d) <= setting.eps**0.6 * max_abs(x)
