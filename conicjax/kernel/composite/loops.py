"""Rolled loops over entries, rows and batch axes, in as few equations as JAX allows."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conicjax.kernel.native import Unsupported

Index = Array | int


def _index(i: Index) -> Any:
    return np.int32(i) if isinstance(i, int) else i


def loop(start: Index, stop: Index, body: Callable[[Array, Any], Any], state: Any) -> Any:
    """`fori_loop`, with a counter of 32 bits whether or not the bounds are constants."""

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return lax.add(carry[0], np.int32(1)), body(*carry)

    return lax.while_loop(lambda c: lax.lt(c[0], _index(stop)), step, (_index(start), state))[1]


def get(a: Array, *index: Index) -> Array:
    """`a[index]`, with none of the equations that wrap a negative index."""
    rest = a.shape[len(index) :]
    start = [_index(i) for i in (*index, *[0] * len(rest))]
    part = lax.dynamic_slice(a, start, (1,) * len(index) + rest, allow_negative_indices=False)
    return lax.reshape(part, rest)


def put(a: Array, value: Array, *index: Index) -> Array:
    """`a.at[index].set(value)`. A value of two axes is a block with its corner at the index."""
    start = [_index(i) for i in (*index, *[0] * (a.ndim - len(index)))]
    part = lax.reshape(value, (1,) * (a.ndim - value.ndim) + value.shape)
    return lax.dynamic_update_slice(a, part, start, allow_negative_indices=False)


def column(a: Array, j: Array) -> Array:
    return lax.dynamic_index_in_dim(a, j, 1, keepdims=False, allow_negative_indices=False)


def take(a: Array, order: Array) -> Array:
    """`a[order]`, for a permutation."""
    return a.at[order].get(mode="promise_in_bounds", wrap_negative_indices=False)


def positions(n: int) -> Array:
    return lax.iota(np.int32, n)


def over_batch(function: Callable[..., Any], rank: int, *arrays: Array) -> Any:
    """Map a function over the axes that precede the last `rank` axes of the first array."""
    batch = arrays[0].shape[: arrays[0].ndim - rank]
    if not batch:
        return function(*arrays)
    flat = [a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in arrays]
    results = lax.map(lambda each: function(*each), flat)
    return jax.tree.map(lambda r: r.reshape(batch + r.shape[1:]), results)


def require(name: str, a: Array, size: int, largest: float, *, real: bool = False) -> None:
    """Refuse a dtype that the rule does not serve, and a size at which LAPACK is faster."""
    served = (np.float32, np.float64) + (() if real else (np.complex64, np.complex128))
    if a.dtype not in served:
        raise Unsupported(f"{name} of {a.dtype}")
    if size > largest:
        raise Unsupported(f"{name} of size {size}, which is over {largest}")


def binade(size: Array) -> Array:
    """The power of two at or below `size`, kept where it and its reciprocal are normal numbers.

    Scaling by it is exact, and keeps squares from overflowing or vanishing.
    """
    info, integer = jnp.finfo(size.dtype), np.dtype(f"int{8 * size.dtype.itemsize}")
    bits = lax.bitcast_convert_type(lax.clamp(info.tiny, size, 1 / info.tiny), integer)
    return lax.bitcast_convert_type(bits & -(1 << info.nmant), size.dtype)
