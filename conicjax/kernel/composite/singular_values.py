"""The SVD by one-sided Jacobi rotations (Golub and Van Loan, §8.6)."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from conicjax.kernel.composite.householder import qr
from conicjax.kernel.composite.loops import (
    binade,
    get,
    loop,
    over_batch,
    positions,
    put,
    require,
    take,
)
from conicjax.kernel.native import Unsupported

LARGEST_SVD = 8
MOST_SWEEPS = 40  # convergence is quadratic, and about 8 are usual at the largest size


def _tangent(app: Array, aqq: Array, apq: Array, needed: Array) -> Array:
    """The tangent of the smaller angle that makes [[app, apq], [apq, aqq]] diagonal."""
    theta = (aqq - app) / (apq + apq)
    root = lax.sqrt(theta * theta + 1)
    return jnp.where(needed, 1 / (theta + lax.select(theta < 0, -root, root)), 0)


def _rotate(x: Array, y: Array, t: Array) -> tuple[Array, Array]:
    """Rutishauser's form of a rotation, whose rounding errors shrink with the angle."""
    secant = lax.sqrt(t * t + 1)
    sine, half = t / secant, t / (1 + secant)
    return x - sine * (y + half * x), y + sine * (x - half * y)


def _orthogonalise(rows: Array, m: int) -> Array:
    """Hestenes's method: rotate pairs of rows until their first m entries are orthogonal."""
    n, info = len(rows), jnp.finfo(rows.dtype)
    tolerance = math.sqrt(m) * float(info.eps)

    def visit(p: Array, q: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, rotated = state
        x, y = get(rows, p), get(rows, q)
        u, v = x[:m], y[:m]
        app, aqq, apq = (u * u).sum(), (v * v).sum(), (u * v).sum()
        # A row so short that its squares underflow is far below the rounding of the largest.
        measurable = lax.min(app, aqq) > info.tiny / info.eps
        needed = measurable & (abs(apq) > tolerance * lax.sqrt(app) * lax.sqrt(aqq))
        t = _tangent(app, aqq, apq, needed)
        x, y = _rotate(x, y, t)
        return put(put(rows, x, p), y, q), rotated | (t != 0)

    def sweep(state: Any) -> Any:
        def pairs(p: Array, state: Any) -> Any:
            return loop(p + 1, n, lambda q, state: visit(p, q, state), state)

        count, rows, _ = state
        return count + 1, *loop(0, n - 1, pairs, (rows, False))

    return lax.while_loop(lambda s: (s[0] < MOST_SWEEPS) & s[2], sweep, (jnp.int32(0), rows, True))[
        1
    ]


def _svd(a: Array, full: bool, vectors: bool) -> list[Array]:
    """One-sided Jacobi, which finds V such that the columns of A V are orthogonal."""
    m, n = a.shape
    if m < n:
        values, *sides = _svd(a.T, full, vectors)
        return [values, *(side.T for side in reversed(sides))]
    if n == 0:
        sides = [jnp.eye(m, m if full else 0, dtype=a.dtype), jnp.eye(0, dtype=a.dtype)]
        return [jnp.zeros(0, a.dtype), *(sides if vectors else [])]
    if m >= 4 * n > 4 and not (full and vectors):  # the sweeps are much cheaper on R
        q, r = qr(a, full_matrices=False)
        values, *sides = _svd(r, full, vectors)
        return [values, q @ sides[0], sides[1]] if vectors else [values]

    size = abs(a).max()
    scale = binade(size)
    rows = a.T * (1 / scale)
    if vectors:
        rows = jnp.concatenate([rows, jnp.eye(n, dtype=a.dtype)], 1)
    rows = _orthogonalise(rows, m)
    units = binade(abs(rows[:, :m]).max(1))
    norms = units * lax.sqrt(lax.square(rows[:, :m] / units[:, None]).sum(1))
    negated, order = lax.sort((-norms, positions(n)), num_keys=1)
    results = [-negated * scale]
    if vectors:
        # QR normalises the columns, and completes the basis where singular values are zero.
        rows = take(rows, order)
        q, r = qr(rows[:, :m].T, full_matrices=full)
        flipped = jnp.tril(jnp.triu(r < 0)).any(1)[None]
        results += [jnp.where(flipped, -q, q), rows[:, m:]]
    return [jnp.where(lax.is_finite(size), x, jnp.nan) for x in results]


def svd(
    a: Array,
    *,
    full_matrices: bool,
    compute_uv: bool,
    subset_by_index: tuple[int, int] | None,
    algorithm: Any = None,
) -> list[Array]:
    require("svd", a, min(a.shape[-2:]), LARGEST_SVD, real=True)
    if subset_by_index not in (None, (0, min(a.shape[-2:]))):
        raise Unsupported("svd with subset_by_index")
    if algorithm not in (None, lax.linalg.SvdAlgorithm.DEFAULT):
        raise Unsupported("svd with a chosen algorithm")
    return over_batch(lambda a: _svd(a, full_matrices, compute_uv), 2, a)
