"""Symmetric eigenproblems by the symmetric QR algorithm (Golub and Van Loan, §8.3).

The tridiagonal matrix has the diagonal d, and e[k] joins rows k − 1 and k, with e[0] = e[n] = 0.
The rows of `basis` become the eigenvectors.
"""

import jax.numpy as jnp
from jax import Array, lax

from conicjax.kernel.composite.householder import reflection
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

LARGEST_EIGH = 28
MOST_STEPS = 30  # for each eigenvalue, as in LAPACK; two or three are usual

Tridiagonal = tuple[Array, Array, Array]  # d, e and the basis


def _tridiagonalise(a: Array, identity: Array) -> Tridiagonal:
    n = len(a)

    def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, basis = state
        stored, tau = reflection(get(a, j - 1), j)
        v = jnp.where(positions(n) > j, stored, (positions(n) == j).astype(a.dtype))
        across, down = v[None], v[:, None]
        p = tau * (a * across).sum(1)
        w = p - tau / 2 * (p * v).sum() * v
        a -= down * w[None] + w[:, None] * across
        return a, basis - down * (tau * (down * basis).sum(0))[None]

    a, basis = loop(1, n - 1, step, (a, identity)) if n > 2 else (a, identity)
    d, e = (lax.slice(a.reshape(-1), (first,), (n * n,), (n + 1,)) for first in (0, 1))
    return d, _deflated(d, e), basis


def _deflated(d: Array, inner: Array) -> Array:
    """e from its n − 1 inner entries, with the negligible ones set to zero. ‖A‖ is about 1."""
    eps, size = jnp.finfo(d.dtype).eps, abs(d)
    kept = abs(inner) > eps / 2 * (size[:-1] + size[1:] + eps)
    return lax.pad(jnp.where(kept, inner, 0), d.dtype.type(0), [(1, 1, 0)])


def _givens(x: Array, z: Array) -> tuple[Array, Array]:
    """The cosine and sine of the rotation that takes (x, z) to (r, 0)."""
    small = 2.0 ** (jnp.finfo(x.dtype).minexp // 3)
    boost = jnp.where(
        abs(x) + abs(z) < small, small**-2, x.dtype.type(1)
    )  # squares must not vanish
    x, z = jnp.where(z == 0, 1, x * boost), z * boost
    r = lax.sqrt(x * x + z * z)
    return x / r, z / r


def _qr_step(last: Array, d: Array, e: Array, basis: Array) -> Tridiagonal:
    """An implicit step on rows 0 to `last`, with Wilkinson's shift.

    The chase starts again below each zero in e, so that no index depends on the data.
    """
    corner, coupling = get(d, last), get(e, last)
    theta = (get(d, last - 1) - corner) / (2 * coupling)
    root = lax.sqrt(theta * theta + 1)
    shift = corner - coupling / (theta + lax.select(theta < 0, -root, root))

    def chase(k: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        d, e, basis, bulge = state
        k1, k2 = k + 1, k + 2
        upper, lower = get(d, k), get(d, k1)
        above, between, below = get(e, k), get(e, k1), get(e, k2)
        fresh = (above == 0) & (bulge == 0)
        c, s = _givens(lax.select(fresh, upper - shift, above), lax.select(fresh, between, bulge))
        q = s * (lower - upper) + 2 * c * between
        d = put(put(d, upper + s * q, k), lower - s * q, k1)
        e = put(put(put(e, c * above + s * bulge, k), c * q - between, k1), c * below, k2)
        x, y = get(basis, k), get(basis, k1)
        return d, e, put(put(basis, c * x + s * y, k), c * y - s * x, k1), s * below

    d, e, basis, _ = loop(0, last, chase, (d, e, basis, d.dtype.type(0)))
    return d, _deflated(d, e[1:-1]), basis


def _eigh(a: Array, lower: bool) -> list[Array]:
    n = len(a)
    if n <= 1:
        return [jnp.ones_like(a), a.reshape(n)]

    def split_off(count: Array, state: Tridiagonal) -> Tridiagonal:
        last = n - 1 - count
        return lax.while_loop(
            lambda s: (s[0] < MOST_STEPS) & (get(s[1][1], last) != 0),
            lambda s: (s[0] + 1, _qr_step(last, *s[1])),
            (jnp.int32(0), state),
        )[1]

    i, j = (lax.broadcasted_iota(jnp.int32, a.shape, axis) for axis in (0, 1))
    a = lax.select(i >= j if lower else i <= j, a, a.T)
    size = abs(a).max()
    scale = binade(size)
    start = _tridiagonalise(a * (1 / scale), (i == j).astype(a.dtype))
    d, _, basis = loop(0, n - 1, split_off, start)
    values, order = lax.sort((d, positions(n)), num_keys=1)
    results = take(basis, order).T, values * scale
    return [jnp.where(lax.is_finite(size), x, jnp.nan) for x in results]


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
    if subset_by_index not in (None, (0, a.shape[-1])) or algorithm is not None:
        raise Unsupported("eigh with a subset or a chosen algorithm")
    return over_batch(lambda a: _eigh(a, lower), 2, a)
