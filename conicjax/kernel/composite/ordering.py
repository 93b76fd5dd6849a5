"""Sorting, the positions of extremes, and comparisons in the total order of floats."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conicjax.kernel.composite.loops import get, loop, over_batch, positions, put, take
from conicjax.kernel.native import Unsupported

LONGEST_COUNTED = 32  # beyond this, a sorting network makes fewer comparisons


def arg_extreme(reduce: Callable[..., Array]) -> Callable[..., Array]:
    """The rule for `argmax` or `argmin`: the first NaN, or else the first extreme."""

    def rule(x: Array, *, axes: tuple[int], index_dtype: Any) -> Array:
        (axis,) = axes
        x = _ordinal(x) if x.dtype == bool else x
        others = [d for d in range(x.ndim) if d != axis]
        best = reduce(x, axes)
        found = lax.eq(x, lax.broadcast_in_dim(best, x.shape, others) if others else best)
        if jnp.issubdtype(x.dtype, jnp.floating):
            found = lax.bitwise_or(found, lax.ne(x, x))
        index = lax.broadcasted_iota(np.int32, x.shape, axis)
        first = lax.reduce_min(lax.select(found, index, lax.full_like(index, x.shape[axis])), axes)
        return lax.convert_element_type(first, index_dtype)

    return rule


def _ordinal(x: Array) -> Array:
    """Integers in IEEE 754's total order: −NaN < −∞ < −0 < 0 < ∞ < NaN."""
    if jnp.issubdtype(x.dtype, jnp.integer):
        return x
    if x.dtype == bool:
        return x.astype(np.int32)
    if x.dtype not in (np.float32, np.float64):
        raise Unsupported(f"the total order of {x.dtype}")
    integer = np.dtype(f"int{8 * x.dtype.itemsize}")
    bits = lax.bitcast_convert_type(x, integer)
    return lax.select(bits < 0, bits ^ np.iinfo(integer).max, bits)


def in_total_order(compare: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    return lambda x, y: compare(_ordinal(x), _ordinal(y))


def _sort_keys(x: Array) -> list[Array]:
    """`sort` takes −0 and 0 as equal, puts every NaN last, and orders complex numbers by parts."""
    if jnp.iscomplexobj(x):
        return _sort_keys(x.real) + _sort_keys(x.imag)
    if jnp.issubdtype(x.dtype, jnp.floating):
        x = jnp.where(x != x, jnp.nan, jnp.where(x == 0, 0, x))
    return [_ordinal(x)]


def _precedes(xs: Sequence[Array], ys: Sequence[Array]) -> Array:
    """The lexicographic order."""
    less = lax.lt(xs[-1], ys[-1])
    for x, y in zip(xs[-2::-1], ys[-2::-1], strict=True):
        less = lax.select(lax.eq(x, y), less, lax.lt(x, y))
    return less


def _bitonic(keys: list[Array]) -> list[Array]:
    """Batcher's bitonic sort, whose indices do not depend on the data.

    Each merge starts by comparing mirrored entries, so that all comparators point the same way.
    The entries that would pad the length to a power of two then never move, and are left out.
    """
    n = keys[0].size

    def layer(level: Array, count: Array, keys: list[Array]) -> list[Array]:
        def exchange(pair: Array, keys: list[Array]) -> list[Array]:
            i = pair + (pair & -gap)
            j = lax.select(i ^ mask < n, i ^ mask, i)
            xs, ys = [get(key, i) for key in keys], [get(key, j) for key in keys]
            swap = _precedes(ys, xs)
            return [
                put(put(key, lax.select(swap, y, x), i), lax.select(swap, x, y), j)
                for key, x, y in zip(keys, xs, ys, strict=True)
            ]

        gap = 1 << (level - count)
        mask = lax.select(count == 0, 2 * gap - 1, gap)
        pairs = ((n >> 1) & -gap) + jnp.minimum(n & (2 * gap - 1), gap)  # those with i < n
        return loop(0, pairs, exchange, keys)

    def merge(level: Array, keys: list[Array]) -> list[Array]:
        return loop(0, level + 1, lambda count, keys: layer(level, count, keys), keys)

    return loop(0, (n - 1).bit_length(), merge, keys)


def _arrange(keys: list[Array], operands: Sequence[Array]) -> list[Array]:
    """Vectors in the order of their keys. The position breaks ties, so the sort is stable."""
    n = keys[0].size
    keys = [*keys, positions(n)]
    if n > LONGEST_COUNTED:
        order = _bitonic(keys)[-1]
        return [take(x, order) for x in operands]
    # An entry's place is the number of entries that precede it.
    others, own = ([lax.broadcast_in_dim(key, (n, n), (d,)) for key in keys] for d in (1, 0))
    places = lax.reduce_sum(_precedes(others, own).astype(np.int32), (1,))
    return [
        x.at[places].set(x, mode="promise_in_bounds", wrap_negative_indices=False) for x in operands
    ]


def _along(axis: int, function: Callable[..., list[Array]], *arrays: Array) -> list[Array]:
    results = over_batch(function, 1, *(jnp.moveaxis(x, axis, -1) for x in arrays))
    return [jnp.moveaxis(x, -1, axis) for x in results]


def sort(*operands: Array, dimension: int, is_stable: bool, num_keys: int) -> list[Array]:
    def arrange(*vectors: Array) -> list[Array]:
        return _arrange([key for x in vectors[:num_keys] for key in _sort_keys(x)], vectors)

    if operands[0].shape[dimension] <= 1:
        return list(operands)
    return _along(dimension, arrange, *operands)


def top_k(x: Array, *, k: int, axis: int = -1, is_stable: bool = True) -> list[Array]:
    def largest(x: Array) -> list[Array]:
        return [y[:k] for y in _arrange([~_ordinal(x)], [x, positions(x.size)])]

    return _along(axis, largest, x)
