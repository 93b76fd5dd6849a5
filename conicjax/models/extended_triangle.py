"""Extended conic functions whose outer function is unknown, from Lukšan, *Conjugate direction
algorithms for extended conic functions*.

Gradients alone give the direction of c and ratios of σ. Here c is a unit vector, or 0 for a
function of q alone, and w = Pg = σP∇q is the gradient without its part along c.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.linalg import divide, dot, matmul, outer, root


def unit(v: Array) -> Array:
    """v over its length, for a v whose squares are in range. 0 stays 0."""
    return divide(v, root(dot(v, v)))


def in_range(v: Array) -> Array:
    """v over its largest entry."""
    return divide(v, lax.stop_gradient(jnp.max(jnp.abs(v))))


def project(c: Array, v: Array) -> Array:
    """Pv, by (2.4)."""
    return v - dot(c, v) * c


def _residuals(rows: Array, v: Array) -> Array:
    """Each row without its part along v."""
    # The second pass removes what rounding left of a row that is nearly parallel to v.
    for _ in range(2):
        rows = rows - outer(divide(dot(rows, v[None]), dot(v, v)), v)
    return rows


class Ratio(NamedTuple):
    sigma: Array  # σ₂/σ, or 1 if the three points give no positive ratio
    sine: Array  # near 0 if w₁ ∥ w₂, where the formula fails
    misfit: Array  # the part of w outside the span of w₁ and w₂, or 1 if there is no ratio


def three_point_ratio(rows: Array, fraction: Array | float = 0.5) -> Ratio:
    """(2.3), from the rows w, w₁ and w₂ at x, x + fraction · d and x + d."""
    rows = in_range(rows)
    squares = dot(rows, rows)
    across = _residuals(rows, rows[1])
    products = dot(across, across[2:])
    # If w = A w₁ + B w₂, then σ/σ₂ = B (α₁ − α₂)/α₁.
    b = divide(products[0], products[2])
    sigma = divide(fraction, (fraction - 1) * b)
    exists = (sigma > 0) & jnp.isfinite(sigma)
    rest = across[0] - b * across[2]
    misfit = root(divide(dot(rest, rest), squares[0], exists, 1))
    sine = root(divide(products[2], jnp.maximum(squares[1], squares[2])))
    return Ratio(jnp.where(exists, sigma, 1), sine, misfit)


def two_point_ratio(v: Array, w: Array, w2: Array) -> Array:
    """σ₂/σ by (2.6), for a v that is conjugate to the step."""
    return divide(dot(v, w2), dot(v, w))


def exact_step(ratio: Array, slope: Array, slope2: Array) -> Array:
    """(3.9): the minimiser on a line within a hyperplane, as a multiple of a trial step.

    `ratio` is σ₂/σ, and the slopes are g·d at the two ends. It is 0 if there is no minimiser.
    """
    bend = divide(slope2, ratio) - slope
    return divide(-slope, bend, bend > 0)


def _sides(rows: Array) -> Array:
    """The start, middle and end of each side, from six rows that go round the triangle."""
    return jnp.stack([rows[0::2], rows[1::2], jnp.roll(rows[0::2], -1, axis=0)], axis=1)


def _basis(rows: Array) -> Array:
    """Orthonormal rows with the span of three gradients."""
    rest = _residuals(rows[1:], rows[0])
    return jax.vmap(unit)(jnp.stack([rows[0], rest[1], _residuals(rest[:1], rest[1])[0]]))


def _null_vector(matrix: Array) -> Array:
    """The unit z with Mz = 0, for M with three columns and rank 2: normal to its pivot rows."""
    first = unit(matrix[jnp.argmax(dot(matrix, matrix))])
    rest = matrix - outer(matmul(matrix, first), first)
    return unit(jnp.cross(first, rest[jnp.argmax(dot(rest, rest))]))


def common_direction(gradients: Array) -> Array:
    """c by (2.2), in O(n): the line shared by the spans of the gradients on the three sides."""
    bases = jax.vmap(_basis)(_sides(jax.vmap(in_range)(gradients)))
    own = bases[0].T
    outside = jax.vmap(lambda other: own - matmul(other.T, matmul(other, own)))(bases[1:])
    return unit(matmul(own, _null_vector(outside.reshape(-1, 3))))


def closure_defect(gradients: Array, c: Array) -> Array:
    """How far the ratios of σ round the triangle are from a product of 1, or from (2.3) at all.

    Three spans of three dimensions in four always share a line, so only this test shows a conic.
    """
    sides = _sides(jax.vmap(project, (None, 0))(c, gradients))
    ratios = jax.vmap(three_point_ratio)(sides)
    return jnp.maximum(jnp.abs(jnp.prod(ratios.sigma) - 1), jnp.max(ratios.misfit))


def find_c(gradients: Array, eps: float, given: Array | None = None) -> tuple[Array, Array]:
    """c, and whether F is an extended conic with that c. For n ≤ 3 it is `given`, or else 0."""
    n = gradients.shape[1]
    zero = jnp.zeros_like(gradients[0])
    if given is not None or n <= 3:
        c = zero if given is None else given
        # On a hyperplane of one dimension there is nothing to test.
        return c, (closure_defect(gradients, c) <= eps**0.5) | ((n == 2) & jnp.any(c != 0))
    c = common_direction(gradients)
    defects = jax.vmap(closure_defect, (None, 0))(gradients, jnp.stack([zero, c]))
    # Every c fits a function of q alone, so 0 is taken unless the other fits far better.
    quadratic = (defects[0] <= eps**0.75) | ~(100 * defects[1] < defects[0])
    return jnp.where(quadratic, 0, c), jnp.where(quadratic, defects[0], defects[1]) <= eps**0.5
