"""The model B = RᵀR of a sum of squares. B itself is never formed: that would halve the digits."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import diagonal, divide, dot, epsilon, norm, outer, root
from conicjax.core.method import MatrixKind
from conicjax.core.triangles import column_norms, invert, triangle
from conicjax.curvature.base import Move
from conicjax.curvature.quadratic import Quadratic, Region, next_damping
from conicjax.jaxtools.conditional import repeat
from conicjax.jaxtools.module import where

SLOW = 0.02  # a step that takes less than this share of f shows that the residuals stay large
SLACK = 1.1  # a step may exceed the radius by this factor
MOST_FACTORISATIONS = 10
DEPENDENT = 10  # a pivot of fewer roundings of its column's length than this stands for 0


class _Damped(NamedTuple):
    step: Array
    damping: Array  # λ
    ridge: Array  # 0, or √ε once the columns have proved dependent


def _inverse_factor(columns: Array, shift: Array) -> tuple[Array, Array]:
    """T with TTᵀ = (B + diag(shift))⁻¹, and the pivots."""
    ridge = jnp.eye(len(shift), dtype=shift.dtype) * root(shift)[None]
    factor = triangle(jnp.concatenate([columns, ridge], axis=1))
    return invert(factor), diagonal(factor)


def _times(matrix: Array, v: Array) -> Array:
    return dot(matrix, v[None])


def _damp(fixed: tuple[Array, Array, Array], last: _Damped) -> tuple[_Damped, Array]:
    """Solve (B + λ)s = −g, and raise λ if s is too long."""
    (columns, g, radius), eps = fixed, epsilon(last.step)
    squares = dot(columns, columns)
    inverse, pivots = _inverse_factor(columns, last.damping + last.ridge * squares)
    step = -_times(inverse, _times(inverse.T, g))
    length = norm(step)
    whitened = _times(inverse.T, divide(step, length))
    # Along dependent columns the step would be rounding over rounding. A ridge makes it the least.
    dependent = jnp.any(pivots**2 < (DEPENDENT * eps) ** 2 * squares) & (last.ridge == 0)
    damping = next_damping(last.damping, length, dot(whitened, whitened), radius)
    long = length > SLACK * radius
    return _Damped(
        step=step * divide(radius, length, long, 1),
        damping=where(long & ~dependent, damping, last.damping),
        ridge=where(dependent, eps**0.5, last.ridge),
    ), long | dependent


class GaussNewton(Quadratic):
    """R is the Jacobian's factor while f falls fast, and is updated by BFGS while it does not.

    The update learns the curvature Σ rᵢ∇²rᵢ that JᵀJ lacks, which large residuals make large.
    """

    @property
    def needs(self) -> MatrixKind:
        return "jacobian"

    def stiffness(self, matrix: Array) -> Array:
        return column_norms(matrix)

    def times(self, matrix: Array, v: Array) -> Array:
        return _times(matrix.T, _times(matrix, v))

    def step(self, matrix: Array, g: Array, free: Array, region: Region) -> Array:
        weights, zero = where(free, divide(1, region.scale), 0), jnp.zeros_like(region.radius)
        radius = where(region.bold, float(jnp.finfo(g.dtype).max) ** 0.5, region.radius)
        fixed = matrix.T * weights[:, None], g * weights, radius
        first = _Damped(step=jnp.zeros_like(g), damping=zero, ridge=zero)
        return weights * repeat(_damp, MOST_FACTORISATIONS, fixed, first).step

    def inverse(self, matrix: Array, v: Array) -> Array:
        norms = column_norms(matrix)
        weights = divide(1, norms, otherwise=1)
        shift = where(norms > 0, (DEPENDENT * epsilon(v)) ** 2, jnp.ones_like(norms))
        inverse, _ = _inverse_factor(matrix.T * weights[:, None], shift)
        return weights * _times(inverse, _times(inverse.T, weights * v))

    def learn(self, old: Array, new: Array, move: Move, straight: Array) -> Array:
        b, image = dot(move.s, move.y), _times(old, move.s)
        unit = divide(image, norm(image))
        updated = old + outer(unit, divide(move.y, root(b)) - _times(old.T, unit))
        slow = move.old.f - move.new.f < SLOW * move.old.f
        return where(straight & slow & (b > 0), updated, new)
