"""Running sums, products and extremes."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

Combine = Callable[[Array, Array], Array]
BLOCK = 32


def _running(combine: Combine, x: Array, start: Array, axis: int, reverse: bool) -> Array:
    def step(total: Array, entry: Array) -> tuple[Array, Array]:
        total = combine(total, entry)
        return total, total

    x = jnp.moveaxis(x, axis, 0)
    _, totals = lax.scan(step, lax.broadcast(start, x.shape[1:]), x, reverse=reverse)
    return jnp.moveaxis(totals, 0, axis)


def _blocked(combine: Combine, x: Array, start: Array) -> Array:
    """Run along the first axis in blocks, and then over them, so that rounding grows as log n."""
    n, *rest = x.shape
    if n <= BLOCK:
        return _running(combine, x, start, 0, False)
    count, unpadded = math.ceil(n / BLOCK), [(0, 0, 0)] * len(rest)
    blocks = lax.pad(x, start, [(0, count * BLOCK - n, 0), *unpadded]).reshape(count, BLOCK, *rest)
    within = _running(combine, blocks, start, 1, False)
    before = lax.pad(_blocked(combine, within[:-1, -1], start), start, [(1, 0, 0), *unpadded])
    return combine(before[:, None], within).reshape(count * BLOCK, *rest)[:n]


def accumulation(combine: Combine, identity: float) -> Callable[..., Array]:
    """The rule for `cumsum`, `cumprod` or `cumlogsumexp`."""

    def rule(x: Array, *, axis: int, reverse: bool) -> Array:
        start = jnp.asarray(identity, x.dtype)
        if x.shape[axis] <= BLOCK or not jnp.issubdtype(x.dtype, jnp.inexact):
            return _running(combine, x, start, axis, reverse)
        order = slice(None, None, -1 if reverse else 1)
        totals = _blocked(combine, jnp.moveaxis(x, axis, 0)[order], start)
        return jnp.moveaxis(totals[order], 0, axis)

    return rule


def running_extreme(combine: Combine) -> Callable[..., Array]:
    """The rule for `cummax` or `cummin`. It starts from the first entry, not an identity."""

    def rule(x: Array, *, axis: int, reverse: bool) -> Array:
        def step(best: Array, entry: Array) -> tuple[Array, Array]:
            best = combine(best, entry)
            return best, best

        if not x.size:
            return x
        x = jnp.moveaxis(x, axis, 0)
        return jnp.moveaxis(lax.scan(step, x[-1 if reverse else 0], x, reverse=reverse)[1], 0, axis)

    return rule
