"""Products at full precision, and arithmetic that is guarded before it happens.

A division or root that is masked only afterwards still puts NaN into an unrolled derivative.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from conicjax.jaxtools.module import where

# A CPU gives one thread to each result of a reduction, so a long vector is reduced in strips.
LONG, STRIPS = 2**15, 16
SMALL_MATRIX = 256  # in entries
FEW_ROWS = 10  # a CPU takes up to five times as long over a product with so few, as over their sums


def dot(a: Array, b: Array) -> Array:
    # A sum fuses with its neighbours, needs no precision flag, and follows any sharding.
    return jnp.sum(a * b, axis=-1)


@jax.custom_jvp
def reductions(to_sum: Sequence[Array], to_maximise: Sequence[Array]) -> tuple[Array, ...]:
    """The sums of some vectors, then the largest entries of others, which carry no derivative.

    They share one kernel and one pass over memory, which is most of what a reduction costs.
    """
    terms, summed = (*to_sum, *to_maximise), len(to_sum)
    starts = [np.array(0 if i < summed else -np.inf, t.dtype) for i, t in enumerate(terms)]

    def combine(a: Sequence[Array], b: Sequence[Array]) -> tuple[Array, ...]:
        return (*map(lax.add, a[:summed], b[:summed]), *map(lax.max, a[summed:], b[summed:]))

    def apart(terms: Sequence[Array]) -> tuple[Array, ...]:
        return (*map(jnp.sum, terms[:summed]), *map(jnp.max, terms[summed:]))

    if not all(jax.typeof(term).sharding.mesh.empty for term in terms):
        # Devices can combine their parts of a plain reduction without gathering them.
        return apart(terms)
    if terms[0].size < LONG:
        return lax.reduce(terms, tuple(starts), combine, (0,))
    padding = [(0, -terms[0].size % STRIPS, 0)]
    strips = (
        lax.pad(t, s, padding).reshape(STRIPS, -1) for t, s in zip(terms, starts, strict=True)
    )
    return apart(lax.reduce(tuple(strips), tuple(starts), combine, (1,)))


@reductions.defjvp
def _reductions_rule(primals: Any, tangents: Any) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    constant = (jnp.zeros((), term.dtype) for term in primals[1])
    return reductions(*primals), (*map(jnp.sum, tangents[0]), *constant)


def sums(*terms: Array) -> tuple[Array, ...]:
    return reductions(terms, ())


def matmul(a: Array, b: Array) -> Array:
    # Accelerators otherwise round the factors to three or four digits.
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def times(matrix: Array, v: Array) -> Array:
    """Av. A small one is a sum, which fuses with its neighbours where a product would not."""
    if matrix.size <= SMALL_MATRIX:
        return dot(matrix, v[None])
    if v.size >= LONG and len(matrix) <= FEW_ROWS:
        return jnp.stack(sums(*(row * v for row in jnp.unstack(matrix))))
    return matmul(matrix, v)


def gram(a: Array, b: Array) -> Array:
    """AᵀB. A small one is a sum, which fuses with its neighbours."""
    return jnp.sum(a[:, :, None] * b[:, None], axis=0) if a.size < SMALL_MATRIX else matmul(a.T, b)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


def diagonal(matrix: Array) -> Array:
    # `jnp.diagonal` is a gather behind a choice of platform, and neither fuses as a slice does.
    return lax.slice_in_dim(matrix.ravel(), 0, None, len(matrix) + 1)


def max_abs(v: Array) -> Array:
    return jnp.max(jnp.abs(v), axis=-1)


@jax.custom_jvp
def _quotient(top: ArrayLike, bottom: Array) -> Array:
    return jnp.divide(top, bottom)


@_quotient.defjvp
def _quotient_rule(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # JAX's own rule forms 1/bottom², which leaves float32's range beyond 1e±19.
    ratio = _quotient(*primals)
    slope = where(jnp.isfinite(ratio), ratio, 0)
    return ratio, (tangents[0] - slope * tangents[1]) / primals[1]


def divide(
    top: ArrayLike, bottom: ArrayLike, ok: ArrayLike | None = None, otherwise: ArrayLike = 0.0
) -> Array:
    """top / bottom where `ok` (by default, where bottom is not zero), else `otherwise`."""
    if ok is None:
        ok = jnp.not_equal(bottom, 0)
    if not jnp.issubdtype(jnp.result_type(top), jnp.inexact):
        top = 1.0 * top
    return where(ok, _quotient(top, where(ok, bottom, 1.0)), otherwise)


def root(value: Array) -> Array:
    """The square root of a positive value, else 0."""
    positive = value > 0
    return where(positive, jnp.sqrt(where(positive, value, 1)), 0)


def norm(v: Array) -> Array:
    """The Euclidean norm, scaled so that its squares neither overflow nor underflow."""
    size = lax.stop_gradient(max_abs(v))
    unit = divide(v, size)
    return size * root(dot(unit, unit))


def in_range(value: Array) -> Array:
    """Whether a number is far enough from overflow and underflow to be worked with."""
    limits, size = jnp.finfo(value.dtype), jnp.abs(value)
    return (size > float(limits.tiny / limits.eps)) & (size < float(limits.max * limits.eps))


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)
