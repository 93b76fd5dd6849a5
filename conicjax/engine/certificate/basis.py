"""All of the curvature: one Hessian product for each variable, along conjugate directions.

This is an LDLᵀ factorisation, so its result does not depend on the variables' units. Each product
is taken along a direction that is already conjugate to those before, which resolves a flat valley
that a Hessian formed entry by entry would lose in rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.linalg import divide, dot, gram, outer, root, sums, times
from conicjax.engine.certificate.claim import Claim, Oracle
from conicjax.engine.certificate.model import LocalModel, escape_length, newtons_length, normaliser
from conicjax.engine.certificate.products import product, scaled_image
from conicjax.jaxtools.conditional import only_if
from conicjax.jaxtools.module import where
from conicjax.search.probes import hashed_vector


class _Basis(NamedTuple):
    rows: Array  # S, with S H Sᵀ = diag(signs)
    images: Array  # SH, or 0 for a flat direction
    signs: Array
    diagonal: Array  # Hᵢᵢ, as far as those rows account for it
    sizes: Array  # the same sum without its signs, which cannot cancel at a saddle
    place: Array  # the variable whose row comes next
    partner: Array  # what is added to its axis, after a pivot of 0
    evals: Array

    @property
    def going(self) -> Array:
        return self.place < self.signs.size


def measure(claim: Claim, oracle: Oracle) -> LocalModel:
    def advance(basis: _Basis) -> _Basis:
        s, v = oracle.call(_next_direction, claim, basis)
        image, evals = product(claim, oracle, v, basis.diagonal, basis.evals)
        if oracle.product is None:
            s, image = oracle.call(_conjugate_again, claim, basis, s, image)
        return oracle.call(_add, claim, basis, s, image, evals)

    most = 2 * claim.unit.size  # a pivot of 0 is taken again
    basis = oracle.run(advance, oracle.call(_empty, claim), claim.room, most)
    return oracle.call(_model, claim, basis)


def _places(claim: Claim) -> Array:
    return jnp.arange(claim.unit.size, dtype=jnp.int32)


def _first_free(claim: Claim, place: Array) -> Array:
    if claim.setting.box is None:
        return place
    places = _places(claim)
    return jnp.min(where((claim.unit > 0) & (places >= place), places, places.size))


def _empty(claim: Claim) -> _Basis:
    zeros, none = jnp.zeros_like(claim.unit), jnp.zeros((), jnp.int32)
    rows = outer(zeros, zeros)
    return _Basis(rows, rows, zeros, zeros, zeros, _first_free(claim, none), zeros, none)


def _next_direction(claim: Claim, basis: _Basis) -> tuple[Array, Array]:
    seed = where(_places(claim) == basis.place, 1, basis.partner)
    s = seed - times(basis.rows.T, basis.signs * times(basis.images, seed))
    return s, claim.unit * s


def _conjugate_again(claim: Claim, basis: _Basis, s: Array, image: Array) -> tuple[Array, Array]:
    """The error of differences leaves a part along the earlier rows, which would hide a valley."""
    overlaps = basis.signs * times(basis.rows, scaled_image(claim, image))
    return s - times(basis.rows.T, overlaps), image - divide(
        times(basis.images.T, overlaps), claim.unit
    )


def _add(claim: Claim, basis: _Basis, s: Array, image: Array, evals: Array) -> _Basis:
    y, places = scaled_image(claim, image), _places(claim)
    here, later = places == basis.place, where(places > basis.place, y, 0)
    b, own, coupling, paired = sums(
        s * y, where(here, basis.sizes, 0), abs(later), abs(basis.partner)
    )
    sign, factor = normaliser(claim, b, own)
    # A pivot of 0 whose variable is coupled to later ones, as at the saddle of a product, is
    # taken again together with those: the purpose of Bunch and Kaufman's pivots on pairs.
    again = (sign == 0) & (coupling > claim.eps**0.5 * own) & (paired == 0)
    place, y = jnp.minimum(basis.place, s.size - 1), abs(sign) * factor * y

    def with_row(matrix: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(matrix, row, place, 0, allow_negative_indices=False)

    return _Basis(
        rows=with_row(basis.rows, where(again, 0, factor * s)),
        images=with_row(basis.images, y),
        signs=where(here, sign, basis.signs),
        diagonal=basis.diagonal + sign * y * y,
        sizes=basis.sizes + y * y,
        place=_first_free(claim, basis.place + (~again).astype(jnp.int32)),
        partner=divide(-later, coupling, again),
        evals=evals,
    )


def _model(claim: Claim, basis: _Basis) -> LocalModel:
    rows, diagonal = basis.rows, abs(basis.diagonal)
    slopes, spans = times(rows, claim.g), times(rows * rows, diagonal)
    scale, gross = claim.scale(diagonal), times(rows * rows, basis.sizes)
    lengths = newtons_length(claim, slopes, basis.signs, spans, scale, gross)
    gain, concave = sums(-lengths * slopes / 2, jnp.minimum(basis.signs, 0))
    level = jnp.zeros_like(slopes), jnp.zeros_like(gain)
    escape, escape_gain = only_if(concave < 0, lambda: _escape(claim, basis, scale), level)
    return LocalModel(
        newton=claim.unit * times(rows.T, lengths),
        gain=gain,
        escape=escape,
        escape_gain=escape_gain,
        diagonal=basis.diagonal,
        scale=scale,
        factor=abs(basis.signs)[:, None] * rows,
        evals=basis.evals,
    )


def _escape(claim: Claim, basis: _Basis, scale: Array) -> tuple[Array, Array]:
    """The step along the lowest eigenvector of H, scaled to a unit diagonal, and its gain.

    A row of the basis would not do: after a small pivot, it lies almost along a flat direction.
    """
    diagonal = abs(basis.diagonal)
    # Where the diagonal is 0, the pivots on pairs have left a row's size in the images.
    sizes = jnp.maximum(diagonal, claim.eps**0.5 * basis.sizes)
    weights = divide(1, root(sizes))
    images = basis.images * weights[None]
    matrix = gram(basis.signs[:, None] * images, images)
    vector = _lowest_eigenvector(matrix)
    b = dot(vector, times(matrix, vector))
    s = weights * vector * divide(1, root(-b))
    slope, span = sums(s * claim.g, s * s * diagonal)
    length = escape_length(claim, slope, span, scale)
    return claim.unit * length * s, where(b < 0, length * length / 2, 0)


def _lowest_eigenvector(matrix: Array) -> Array:
    """By the power method on ‖A‖I − A, squared once for each digit of the dtype.

    That takes far less code than an eigendecomposition, and is seldom run.
    """

    def square(_: Array, power: Array) -> Array:
        power /= jnp.sqrt(jnp.sum(power * power))
        return gram(power, power)

    shift = (1 + jnp.sqrt(jnp.sum(matrix * matrix))) * jnp.eye(len(matrix), dtype=matrix.dtype)
    power = lax.fori_loop(0, jnp.finfo(matrix.dtype).nmant, square, shift - matrix)
    return times(power, hashed_vector(matrix[0], jnp.int32(0)))
