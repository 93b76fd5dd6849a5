"""Symmetric eigenproblems and the SVD by Jacobi rotations (Golub and Van Loan, §8.5 and §8.6)."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from conicjax.kernel.composite.householder import qr
from conicjax.kernel.composite.loops import binade, get, loop, over_batch, positions, put, require
from conicjax.kernel.native import Unsupported

LARGEST_EIGH = 32
LARGEST_SVD = 32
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


def _sweep(n: int, visit: Callable[[Array, Array, Any], Any], state: Any) -> Any:
    """Visit each pair p < q, by rows."""
    return loop(0, n - 1, lambda p, s: loop(p + 1, n, lambda q, s: visit(p, q, s), s), state)


def _require_whole(name: str, subset: tuple[int, int] | None, n: int) -> None:
    if subset is not None and tuple(subset) != (0, n):
        raise Unsupported(f"{name} with subset_by_index")


def _eigh(a: Array, lower: bool) -> list[Array]:
    """Cyclic Jacobi. Row p of `rows` holds row p of A and then row p of Vᵀ."""
    n, eps = len(a), jnp.finfo(a.dtype).eps
    if n <= 1:
        return [jnp.ones_like(a), a.reshape(n)]
    i, j = (lax.broadcasted_iota(jnp.int32, a.shape, axis) for axis in (0, 1))

    def diagonal(rows: Array) -> Array:
        return lax.slice(rows.reshape(-1), (0,), (rows.size,), (2 * n + 1,))

    def annihilate(p: Array, q: Array, rows: Array) -> Array:
        app, aqq, apq = get(rows, p, p), get(rows, q, q), get(rows, p, q)
        t = _tangent(app, aqq, apq, abs(apq) > eps * lax.min(abs(app), abs(aqq)))
        x, y = _rotate(get(rows, p), get(rows, q), t)
        zero, shift = jnp.zeros((), a.dtype), t * apq
        x, y = put(put(x, app - shift, p), zero, q), put(put(y, aqq + shift, q), zero, p)
        for k, row in ((p, x), (q, y)):
            rows = put(put(rows, row, k), lax.slice(row, (0,), (n,)).reshape(n, 1), 0, k)
        return rows

    def unfinished(state: tuple[Array, Array]) -> Array:
        count, rows = state
        root = lax.sqrt(eps * abs(diagonal(rows)))
        return (count < MOST_SWEEPS) & (
            (i < j) & (abs(rows[:, :n]) > lax.mul(root[:, None], root[None]))
        ).any()

    a = lax.select(i >= j if lower else i <= j, a, a.T)
    size = abs(a).max()
    scale = binade(size)
    rows = jnp.concatenate([a * (1 / scale), (i == j).astype(a.dtype)], 1)
    _, rows = lax.while_loop(
        unfinished, lambda s: (s[0] + 1, _sweep(n, annihilate, s[1])), (jnp.int32(0), rows)
    )
    values, order = lax.sort((diagonal(rows), positions(n)), num_keys=1)
    vectors = _take(rows[:, n:], order).T
    return [jnp.where(lax.is_finite(size), x, jnp.nan) for x in (vectors, values * scale)]


def _take(rows: Array, order: Array) -> Array:
    return rows.at[order].get(mode="promise_in_bounds", wrap_negative_indices=False)


def eigh(
    a: Array,
    *,
    lower: bool,
    sort_eigenvalues: bool,
    subset_by_index: tuple[int, int] | None,
    algorithm: object = None,
) -> list[Array]:
    """The values ascend whatever `sort_eigenvalues` says, as LAPACK's do."""
    require("eigh", a, a.shape[-1], LARGEST_EIGH, real=True)
    _require_whole("eigh", subset_by_index, a.shape[-1])
    if algorithm is not None:
        raise Unsupported("eigh with a chosen algorithm")
    return over_batch(lambda a: _eigh(a, lower), 2, a)


def _orthogonalise(rows: Array, m: int) -> Array:
    """Hestenes's method: rotate pairs of rows until their first m entries are orthogonal."""
    info = jnp.finfo(rows.dtype)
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

    start: Any = (jnp.int32(0), rows, True)
    return lax.while_loop(
        lambda s: (s[0] < MOST_SWEEPS) & s[2],
        lambda s: (s[0] + 1, *_sweep(len(rows), visit, (s[1], False))),
        start,
    )[1]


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
        rows = _take(rows, order)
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
    _require_whole("svd", subset_by_index, min(a.shape[-2:]))
    if algorithm not in (None, lax.linalg.SvdAlgorithm.DEFAULT):
        raise Unsupported("svd with a chosen algorithm")
    return over_batch(lambda a: _svd(a, full_matrices, compute_uv), 2, a)
