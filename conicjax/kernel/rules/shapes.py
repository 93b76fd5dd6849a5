"""Primitives that move elements to places that are known ahead."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from conicjax.kernel.graph import BOOL, Axis, Graph, Node, Shape, along, identity
from conicjax.kernel.native import Unsupported
from conicjax.kernel.translate import Equation, Value, constant, rule


@rule("stop_gradient", "copy", complex_too=True)
def _same(e: Equation, x: Value) -> Value:
    return x


@rule("name", complex_too=True)
def _named(e: Equation, x: Value, *, name: str) -> Value:
    return x


@rule("reshard", complex_too=True)
def _resharded(
    e: Equation, x: Value, *, dst_sharding: Any, concrete_mesh: Any, reduction_order: Any = None
) -> Value:
    """On one device, as inside a `shard_map`, this changes only the type."""
    return x


@rule("device_put", complex_too=True)
def _placed(e: Equation, *xs: Value, devices: Any, srcs: Any, copy_semantics: Any) -> list[Value]:
    if any(device is not None for device in devices):
        raise Unsupported("it names a device")
    return list(xs)


@rule("empty", complex_too=True)
def _empty(e: Equation, *, shape: Shape, dtype: np.dtype) -> Value:
    return constant(e.graph, 0, e.outputs[0])


@rule("empty2", complex_too=True)
def _empty_scalar(e: Equation, *, dtype: np.dtype, memory_space: Any) -> Value:
    """In a derivative, one branch returns this in place of what only another branch needs."""
    return constant(e.graph, 0, e.outputs[0])


@rule("iota")
def _iota(e: Equation, *, dtype: np.dtype, shape: Shape, dimension: int) -> Node:
    places = e.graph.constant(np.arange(shape[dimension]).astype(dtype), dtype)
    return e.graph.view(places, e.shape, (along(dimension),))


@rule("broadcast_in_dim", by_parts=True)
def _broadcast(e: Equation, x: Node, *, shape: Shape, broadcast_dimensions: Shape) -> Node:
    pairs = zip(broadcast_dimensions, x.shape, strict=True)
    return e.graph.view(x, e.shape, tuple(Axis() if n == 1 else along(int(k)) for k, n in pairs))


@rule("transpose", by_parts=True)
def _transpose(e: Equation, x: Node, *, permutation: Shape) -> Node:
    return transposed(e.graph, x, permutation)


def transposed(graph: Graph, x: Node, order: Sequence[int]) -> Node:
    window = tuple(along(list(order).index(k)) for k in range(len(order)))
    return graph.view(x, tuple(x.shape[k] for k in order), window)


@rule("reshape", by_parts=True)
def _reshape(e: Equation, x: Node, *, new_sizes: Shape, dimensions: Shape | None) -> Node:
    return e.graph.reshape(x if dimensions is None else transposed(e.graph, x, dimensions), e.shape)


@rule("squeeze", by_parts=True)
def _squeeze(e: Equation, x: Node, *, dimensions: Shape) -> Node:
    return e.graph.reshape(x, e.shape)


@rule("slice", by_parts=True)
def _slice(
    e: Equation, x: Node, *, start_indices: Shape, limit_indices: Shape, strides: Shape | None
) -> Node:
    steps = strides or (1,) * len(x.shape)
    window = tuple(along(k, int(steps[k]), int(start)) for k, start in enumerate(start_indices))
    return e.graph.view(x, e.shape, window)


@rule("rev", by_parts=True)
def _reverse(e: Equation, x: Node, *, dimensions: Shape) -> Node:
    sizes = enumerate(x.shape)
    window = tuple(along(k, -1, n - 1) if k in dimensions else along(k) for k, n in sizes)
    return e.graph.view(x, e.shape, window)


def _shifted(rank: int, axis: int, offset: int) -> tuple[Axis, ...]:
    return tuple(along(k, 1, offset if k == axis else 0) for k in range(rank))


@rule("split", by_parts=True)
def _split(e: Equation, x: Node, *, sizes: Shape, axis: int) -> list[Node]:
    starts = itertools.accumulate(map(int, sizes), initial=0)
    return [
        e.graph.view(x, kind.shape, _shifted(len(x.shape), axis, start))
        for kind, start in zip(e.outputs, starts, strict=False)
    ]


@rule("unstack", by_parts=True)
def _unstack(e: Equation, x: Node, *, axis: int) -> list[Node]:
    rest = identity(len(e.shape))
    return [
        e.graph.view(x, e.shape, (*rest[:axis], Axis(k), *rest[axis:]))
        for k in range(x.shape[axis])
    ]


@rule("concatenate", by_parts=True)
def _concatenate(e: Equation, *xs: Node, dimension: int) -> Node:
    if len(pieces := [x for x in xs if x.size]) == 1:
        return pieces[0]
    whole, start = e.graph.new("undefined", (), e.shape, e.dtype, None), 0
    for x in pieces:
        whole = e.graph.update(whole, x, _shifted(len(e.shape), dimension, start))
        start += x.shape[dimension]
    return whole


@rule("stack", by_parts=True)
def _stack(e: Equation, *xs: Node, axis: int) -> Node:
    whole, rest = e.graph.new("undefined", (), e.shape, e.dtype, None), identity(len(e.shape) - 1)
    for k, x in enumerate(xs):
        whole = e.graph.update(whole, x, (*rest[:axis], Axis(k), *rest[axis:]))
    return whole


@rule("tile", by_parts=True)
def _tile(e: Equation, x: Node, *, reps: Shape) -> Node:
    shape = tuple(int(n) for pair in zip(reps, x.shape, strict=True) for n in pair)
    repeated = e.graph.view(x, shape, tuple(along(2 * k + 1) for k in range(len(reps))))
    return e.graph.reshape(repeated, e.shape)


@rule("pad", by_parts=True)
def _pad(e: Equation, x: Node, fill: Node, *, padding_config: Sequence[Shape]) -> Node:
    return padded(e.graph, x, fill, padding_config)


def padded(graph: Graph, x: Node, fill: Node, config: Sequence[Shape]) -> Node:
    """`config` has the padding below, above and between, of which the first two may be negative."""
    shape, kept, source, target = [], [], [], []
    for k, (n, sizes) in enumerate(zip(x.shape, config, strict=True)):
        low, high, step = int(sizes[0]), int(sizes[1]), int(sizes[2]) + 1
        shape.append(max(low + high + max(step * (n - 1) + 1, 0), 0))
        first, end = max(-(low // step), 0), min(-((low - shape[k]) // step), n)
        kept.append(max(end - first, 0))
        source.append(along(k, 1, first))
        target.append(along(k, step, low + step * first))
    whole = graph.broadcast(fill, tuple(shape))
    if 0 in kept:
        return whole
    x = graph.view(x, tuple(kept), tuple(source))
    if kept == shape:
        return x
    if any(n not in (1, size) for n, size in zip(kept, shape, strict=True)):
        return graph.update(whole, x, tuple(target))
    # One row among padding, as in the gradient of x[k], is a choice that fuses with its readers.
    window = tuple(Axis() if n == 1 else along(k) for k, n in enumerate(kept))
    x = graph.view(x, whole.shape, window)
    for k, size in enumerate(shape):
        if kept[k] != size:
            here = graph.constant(np.arange(size) == target[k].offset, BOOL)
            x = graph.map("select", graph.view(here, whole.shape, (along(k),)), x, fill)
    return x
