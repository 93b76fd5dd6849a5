"""Rules for conjugate directions on a hyperplane, with equation numbers from Lukšan, *Conjugate
direction algorithms for extended conic functions*.

They see only the quadratic: w is its gradient within the hyperplane, d a step, y the change of w
along it, and h the w that exact searches would have reached.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, dot, matmul
from conicjax.core.operator import Operator
from conicjax.curvature.broyden import broyden_update
from conicjax.curvature.hyperplane import deflate, first_matrix
from conicjax.jaxtools.module import Module


class DirectionRule(Module):
    """The state of a rule is one array."""

    is_dense: ClassVar[bool]

    def start(self, c: Array, bend: Array) -> Array:
        raise NotImplementedError

    def learn(self, state: Array, d: Array, y: Array, h: Array) -> Array:
        raise NotImplementedError

    def direction(self, state: Array, w: Array, h: Array) -> Array:
        raise NotImplementedError


class ConjugateGradientRule(DirectionRule):
    """(3.4), and (4.2) after inexact steps. The state is the term d (y·h)/(y·d)."""

    is_dense: ClassVar[bool] = False

    def start(self, c: Array, bend: Array) -> Array:
        return jnp.zeros_like(c)

    def learn(self, state: Array, d: Array, y: Array, h: Array) -> Array:
        return divide(d, dot(y, d)) * dot(y, h)

    def direction(self, state: Array, w: Array, h: Array) -> Array:
        return state - h


class VariableMetricRule(DirectionRule):
    """(3.6) and (3.7) with θ = 1. The state is H, which takes c to 0."""

    is_dense: ClassVar[bool] = True

    initial: Operator | None = None

    def start(self, c: Array, bend: Array) -> Array:
        return deflate(first_matrix(self.initial, c, bend), c)

    def learn(self, state: Array, d: Array, y: Array, h: Array) -> Array:
        return broyden_update(state, d, y)

    def direction(self, state: Array, w: Array, h: Array) -> Array:
        return -matmul(state, w)


class ProjectionRule(VariableMetricRule):
    """(4.4) and (4.5) with θ = 0. The state is Q, which takes c and every y so far to 0."""

    def learn(self, state: Array, d: Array, y: Array, h: Array) -> Array:
        return deflate(state, y)
