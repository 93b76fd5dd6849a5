"""Some of the curvature, in O(n) memory: the Hessian's diagonal, then conjugate gradients.

The gain that they find is a lower bound, and they can miss slight negative curvature. They stop
at any that they meet, as in Steihaug's method (Nocedal and Wright, Algorithm 7.2). With a
preconditioner they run once more, and the larger gain counts, so that a poor one does no harm.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.conjugate_gradients import (
    SCALINGS,
    LinearMap,
    by_diagonal,
    equilibrated,
    next_direction,
)
from conicjax.core.linalg import divide, dot, max_abs, norm, root, sums
from conicjax.core.operator import ArrayOperator, Operator
from conicjax.engine.certificate.claim import Claim, Oracle
from conicjax.engine.certificate.model import LocalModel, escape_length, newtons_length, normaliser
from conicjax.engine.certificate.products import product, scaled_image
from conicjax.jaxtools.module import select, where
from conicjax.search.probes import hashed_signs, hashed_vector

ITERATIONS, MOST_ITERATIONS = 10, 200  # a claim gets the first once more for each that was refuted
MIX = 0.03  # an arbitrary vector's weight in the first residual, so that no symmetry hides a saddle


class _Scales(NamedTuple):
    roots: Array  # √|Hᵢᵢ|, or the variable's unit while no product has shown that
    signs: Array  # of Hᵢᵢ, as the last product showed them where no coupling outweighs it
    taken: Array
    evals: Array

    @property
    def going(self) -> Array:
        return self.taken < 2 * SCALINGS

    @property
    def diagonal(self) -> Array:
        return self.signs.astype(self.roots.dtype) * self.roots**2


class _Iterate(NamedTuple):
    """The residual starts from g/size + mix · roots · disturbance, and chooses the directions."""

    s: Array
    residual: Array
    size: Array
    mix: Array
    step: Array
    gain: Array
    escape: Array  # as a multiple of s
    escape_gain: Array
    left: Array  # iterations
    evals: Array

    @property
    def going(self) -> Array:
        return self.left > 0


def measure(claim: Claim, oracle: Oracle, rounds: Array) -> LocalModel:
    def rescale(scales: _Scales) -> _Scales:
        v, unknown = oracle.call(_arbitrary_direction, claim, scales)
        found = product(claim, oracle, v, unknown, scales.evals)
        return oracle.call(_rescale, claim, scales, *found)

    def iterate(guess: Operator | None, evals: Array) -> LocalModel:
        def advance(last: _Iterate) -> _Iterate:
            v, diagonal = oracle.call(_in_x, claim, scales, last.s)
            found = product(claim, oracle, v, diagonal, last.evals)
            return oracle.call(_advance, claim, scales, guess, scale, last, *found)

        first, scale = oracle.call(_first, claim, scales, guess, rounds, evals)
        last = oracle.run(advance, first, claim.room, None)
        return oracle.call(_model, claim, scales, scale, last)

    scales = oracle.run(rescale, oracle.call(_first_scales, claim), claim.room, 2 * SCALINGS)
    model, guess = iterate(None, scales.evals), claim.preconditioner
    if oracle.factor is not None:
        guess = oracle.factor(claim.point.x, claim.unit > 0)
    # The diagonal that was measured is as good as any that is given.
    if guess is None or (isinstance(guess, ArrayOperator) and guess.array.ndim < 2):
        return model
    return oracle.call(_more_telling, model, iterate(guess, model.evals))


def _more_telling(plain: LocalModel, guided: LocalModel) -> LocalModel:
    newton, gain = select(guided.gain > plain.gain, guided[:2], plain[:2])
    escape, escape_gain = select(guided.escape_gain > plain.escape_gain, guided[2:4], plain[2:4])
    return guided._replace(newton=newton, gain=gain, escape=escape, escape_gain=escape_gain)


def _in_x(claim: Claim, scales: _Scales, s: Array) -> tuple[Array, Array]:
    return claim.unit * s, scales.diagonal


def _first_scales(claim: Claim) -> _Scales:
    none = jnp.zeros((), jnp.int32)
    return _Scales(claim.unit, jnp.zeros_like(claim.unit, jnp.int8), none, none)


def _arbitrary_direction(claim: Claim, scales: _Scales) -> tuple[Array, Array]:
    v = divide(claim.unit, scales.roots) * hashed_signs(claim.unit, scales.taken)
    return v, jnp.zeros_like(v)


def _rescale(claim: Claim, scales: _Scales, image: Array, evals: Array) -> _Scales:
    y = scaled_image(claim, image)
    roots = equilibrated(scales.roots, y, scales.taken, claim.eps)
    signs = jnp.sign(y) * hashed_signs(y, scales.taken)
    return _Scales(roots, signs.astype(jnp.int8), scales.taken + 1, evals)


def _disturbance(scales: _Scales) -> Array:
    return MIX / scales.roots.size**0.5 * hashed_vector(scales.roots, scales.taken)


def _precondition(claim: Claim, scales: _Scales, guess: Operator | None) -> LinearMap:
    if guess is None:
        return by_diagonal(scales.roots)
    return lambda v: divide(guess.apply(divide(v, claim.unit)), claim.unit)


def _first(
    claim: Claim, scales: _Scales, guess: Operator | None, rounds: Array, evals: Array
) -> tuple[_Iterate, Array]:
    """g and the disturbance are weighed in the preconditioner's norm."""
    precondition, zero = _precondition(claim, scales, guess), jnp.zeros_like(claim.height)

    def length(v: Array) -> Array:
        unit = divide(v, size := max_abs(v))
        return size * root(dot(unit, precondition(unit)))

    disturbance, mix = scales.roots * _disturbance(scales), 1.0
    if guess is None:
        size = norm(divide(claim.g, scales.roots))
    else:
        size, mix = length(claim.g), divide(MIX, length(disturbance))  # type: ignore[assignment]
    residual = divide(claim.g, size) + mix * disturbance
    first = _Iterate(
        s=-precondition(residual),
        residual=residual,
        size=size,
        mix=zero + mix,
        step=jnp.zeros_like(residual),
        gain=zero,
        escape=zero,
        escape_gain=zero,
        left=jnp.minimum(ITERATIONS * (rounds + 1), MOST_ITERATIONS),
        evals=evals,
    )
    return first, claim.scale(scales.diagonal)


def _advance(
    claim: Claim,
    scales: _Scales,
    guess: Operator | None,
    scale: Array,
    last: _Iterate,
    image: Array,
    evals: Array,
) -> _Iterate:
    """One iteration. They end at the first direction without positive curvature (Steihaug)."""
    # Without the barrier, XLA would keep in memory each vector below that the loop does not change.
    scales, last = lax.optimization_barrier((scales, last))
    s, y, roots = last.s, scaled_image(claim, image), scales.roots
    b, span, along, disturbed = sums(
        s * y, (roots * s) ** 2, s * last.residual, s * roots * _disturbance(scales)
    )
    slope = last.size * (along - last.mix * disturbed)
    sign, factor = normaliser(claim, b, span)
    newton = newtons_length(claim, factor * slope, sign, factor * factor * span, scale)
    escape = where(sign < 0, escape_length(claim, slope, factor * factor * span, scale), 0)
    convex, precondition = sign > 0, _precondition(claim, scales, guess)
    new = next_direction(last.residual, s, y, along, b, precondition, convex)
    return last._replace(
        s=where(convex, new.direction, s),
        residual=new.residual,
        step=last.step + newton * factor * s,
        gain=last.gain - newton * factor * slope / 2,
        escape=escape * factor,
        escape_gain=escape * escape / 2,
        left=where(convex & (new.size > claim.eps**1.5), last.left - 1, 0),
        evals=evals,
    )


def _model(claim: Claim, scales: _Scales, scale: Array, last: _Iterate) -> LocalModel:
    return LocalModel(
        newton=claim.unit * last.step,
        gain=last.gain,
        escape=claim.unit * last.escape * last.s,
        escape_gain=last.escape_gain,
        diagonal=scales.diagonal,
        scale=scale,
        factor=None,
        evals=last.evals,
    )
