"""The quadratic model at a claim, as conjugate directions give it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide
from conicjax.engine.certificate.claim import Claim
from conicjax.jaxtools.module import where

FLAT = 100  # curvature of fewer than this many ε² of Σ Hᵢᵢsᵢ² stands for none
ESCAPE = 0.1  # the share of |f| that a first step along negative curvature is to gain


class LocalModel(NamedTuple):
    """The steps are in x, and the rest in the scaled variables."""

    newton: Array  # Newton's step, with negative curvature taken as positive
    gain: Array  # the fall of f that it promises
    escape: Array  # a step along the negative curvature, or 0
    escape_gain: Array
    diagonal: Array  # Hᵢᵢ
    scale: Array  # F
    factor: Array | None  # S with |H|⁻¹ = SᵀS, if all was measured; a flat direction's row is 0
    evals: Array


def normaliser(claim: Claim, b: Array, span: Array) -> tuple[Array, Array]:
    """For a direction with s·Hs = b: the sign of its curvature, and the factor that makes |b| 1."""
    curved = abs(b) > FLAT * claim.eps**2 * span + float(jnp.finfo(b.dtype).tiny)
    return where(curved, jnp.sign(b), 0), 1 / jnp.sqrt(where(curved, abs(b), 1))


def newtons_length(
    claim: Claim, slope: Array, sign: Array, span: Array, scale: Array, gross: Array | None = None
) -> Array:
    """The multiple of a normalised direction in Newton's step.

    `span` is its Σ Hᵢᵢsᵢ². Where Hᵢᵢ may have cancelled, `gross` is that sum without cancellation.
    """
    flat, (scale, longest) = sign == 0, _reach(claim, span, scale)
    # Along a direction that f does not depend on, the slope is the rounding error of g.
    size = where(flat, FLAT * abs(claim.point.f), claim.height)
    error = claim.eps**2 * size + claim.setting.gradient_noise
    rounding = jnp.sqrt(error) * jnp.sqrt(span if gross is None else gross)
    slope = where(abs(slope) > rounding, slope, 0)
    bounded = jnp.minimum(where(flat, divide(scale, abs(slope)), abs(slope)), longest)
    return where(sign > 0, -slope, where(slope > 0, -bounded, bounded))


def escape_length(claim: Claim, slope: Array, span: Array, scale: Array) -> Array:
    """The multiple of a direction with s·Hs = −1 to try first."""
    size, (scale, longest) = abs(claim.point.f), _reach(claim, span, scale)
    length = jnp.minimum(jnp.sqrt(2 * ESCAPE * where(size > 0, size, scale)), longest)
    # Negative curvature of a few roundings of the span is no sign of a saddle.
    return where(10 * claim.eps * span < 1, where(slope > 0, -length, length), 0)


def _reach(claim: Claim, span: Array, scale: Array) -> tuple[Array, Array]:
    """Without positive curvature, a step changes f by at most F, and x by at most its own size."""
    scale = scale + abs(claim.point.f) - claim.height
    scale = where(scale > 0, scale, 1)
    return scale, divide(jnp.sqrt(scale), jnp.sqrt(span), otherwise=jnp.inf)
