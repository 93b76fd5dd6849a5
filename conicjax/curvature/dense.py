"""What the curvature models with a dense inverse Hessian H share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, dot, matmul, norm
from conicjax.curvature.base import Curvature, Move
from conicjax.curvature.shift import Shift
from conicjax.jaxtools.module import static


class DenseState(NamedTuple):
    h: Array
    first: Array  # H is the identity, and has yet to be given the units of the problem
    shift_constant: Array  # 0 until a step has fixed it


def first_scale(s: Array, y: Array) -> Array:
    """The multiple of the identity to update first. It has the units of an inverse Hessian."""
    length = norm(s)
    bend = dot(divide(s, length), y)
    # The first step meets mostly the stiff directions, and an update mends too large an H sooner
    # than too small a one. On 18 small problems BFGS took 60, 56, 62 and 67 evaluations (geometric
    # mean) with a factor of 1, 10, 100 and 1,000.
    return divide(10 * length, bend, bend > 0, 1.0)


def expected_bend(move: Move, first: Array) -> Array:
    """c = s·H⁻¹s, from s = −tHg. It is 0 for a first step, which did not come from H."""
    return jnp.where(first, 0, -move.t * dot(move.old.g, move.s))


def shortfall(move: Move, y: Array, first: Array) -> Array:
    """max(1, c/b): the factor by which H was too small along the step.

    DFP and its like hardly ever enlarge H by themselves. On 18 small problems DFP took 116
    evaluations (geometric mean) with a tight search, and 58 with this factor and the usual search.
    """
    b, c = dot(move.s, y), expected_bend(move, first)
    return divide(c, b, (b > 0) & (c > b), 1.0)


class DenseCurvature(Curvature[DenseState]):
    """Subclasses give `update`."""

    exact: bool = static(default=False)  # start from the identity as it is
    shift: Shift | None = None

    def update(self, h: Array, move: Move, y: Array, first: Array) -> Array:
        """H after the move, with y for the change of gradient."""
        raise NotImplementedError

    def init(self, x: Array) -> DenseState:
        blank = self.forget(None, x)
        if self.initial is None:
            return blank
        return blank._replace(h=self.initial.matrix(x), first=jnp.asarray(False))

    def forget(self, state: DenseState | None, x: Array) -> DenseState:
        return DenseState(jnp.eye(x.size, dtype=x.dtype), jnp.asarray(True), jnp.zeros((), x.dtype))

    def learn(self, state: DenseState, move: Move) -> DenseState:
        y, constant = move.y, state.shift_constant
        if self.shift is not None:
            y, constant = self.shift.secant(move, constant)
        h = self.update(self.scaled(state, move.s, y), move, y, state.first)
        return DenseState(h, state.first & ~(dot(move.s, y) > 0), constant)

    def scaled(self, state: DenseState, s: Array, y: Array) -> Array:
        """The H to update with this pair."""
        return state.h if self.exact else jnp.where(state.first, first_scale(s, y), 1) * state.h

    def apply(self, state: DenseState, v: Array) -> Array:
        return matmul(state.h, v)

    @property
    def is_dense(self) -> bool:
        return True
