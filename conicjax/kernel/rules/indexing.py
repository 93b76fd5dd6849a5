"""Primitives whose indices are computed. A window clamps them, as XLA does."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode as Mode

from conicjax.kernel.graph import BOOL, Axis, Graph, Node, Shape, Window, along
from conicjax.kernel.native import Unsupported
from conicjax.kernel.translate import COMPLEX_RULES, Equation, Pair, rule

_COMBINERS = {"scatter": None} | {f"scatter-{op}": op for op in ("add", "sub", "mul", "min", "max")}


def _sliding(whole: Shape, part: Shape) -> Window:
    return tuple(along(k)._replace(limit=n - part[k]) for k, n in enumerate(whole))


@rule("dynamic_slice", by_parts=True)
def _dynamic_slice(e: Equation, x: Node, *starts: Node, slice_sizes: Shape) -> Node:
    return e.graph.view(x, e.shape, _sliding(x.shape, e.shape), starts)


@rule("dynamic_update_slice", by_parts=True)
def _dynamic_update(e: Equation, x: Node, values: Node, *starts: Node) -> Node:
    if x.shape == values.shape:
        return values
    return e.graph.update(x, values, _sliding(x.shape, values.shape), starts)


def _windows(
    graph: Graph, whole: Shape, shape: Shape, indices: Node, numbers: Sequence[Shape], mode: Mode
) -> tuple[Window, list[Node], Node]:
    """Where in an array of shape `whole` each element of one of `shape` lies, and if it is inside.

    The dimension numbers of a gather and of a scatter have the same five fields.
    """
    if mode not in (Mode.CLIP, Mode.FILL_OR_DROP, Mode.PROMISE_IN_BOUNDS) or 0 in whole:
        raise Unsupported(f"there is no rule for mode {mode} on shape {whole}")
    if len(numbers) != 5:
        raise Unsupported("its dimension numbers are not known")
    inner, collapsed, indexed, batched, index_batched = (list(map(int, n)) for n in numbers)
    outer = [k for k in range(len(shape)) if k not in inner]
    sliced = iter(inner)
    window, starts, inside = [], [], graph.constant(True, BOOL)
    for k, n in enumerate(whole):
        if k in batched:
            window.append(along(outer[index_batched[batched.index(k)]]))
            continue
        axis = Axis() if k in collapsed else along(next(sliced))
        if k in indexed:
            limit = n - (shape[axis.terms[0][0]] if axis.terms else 1)
            axis = axis._replace(limit=limit)
            start = graph.view(indices, shape, (*map(along, outer), Axis(indexed.index(k))))
            starts.append(start)
            for op, end in (("ge", 0), ("le", min(limit, np.iinfo(start.dtype).max))):
                within = graph.map(op, start, graph.constant(end, start.dtype))
                inside = graph.map("and", inside, within)
        window.append(axis)
    return tuple(window), starts, inside


@rule("gather")
def _gather(
    e: Equation,
    x: Node,
    indices: Node,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: Mode,
    fill_value: Any,
) -> Node:
    window, starts, inside = _windows(e.graph, x.shape, e.shape, indices, dimension_numbers, mode)
    found = e.graph.view(x, e.shape, window, starts)
    if mode != Mode.FILL_OR_DROP:
        return found
    return e.graph.map("select", inside, found, e.graph.constant(fill_value, x.dtype))


@functools.wraps(_gather)
def _complex_gather(e: Equation, x: Pair, indices: Node, *, fill_value: Any, **params: Any) -> Pair:
    fills = np.real(fill_value or 0), np.imag(fill_value or 0)
    parts = zip(x, fills, strict=True)
    return Pair(*(_gather(e, part, indices, fill_value=fill, **params) for part, fill in parts))


COMPLEX_RULES["gather"] = _complex_gather


@rule("scatter-mul", "scatter-min", "scatter-max")
@rule("scatter", "scatter-add", "scatter-sub", by_parts=True)
def _scatter(
    e: Equation,
    x: Node,
    indices: Node,
    values: Node,
    *,
    update_jaxpr: Any,
    update_consts: Any,
    dimension_numbers: Any,
    indices_are_sorted: bool,
    unique_indices: bool,
    mode: Mode,
) -> Node:
    op = _COMBINERS[e.name]
    if op is None and update_jaxpr is not None:
        raise Unsupported("there is no rule for applying a function")
    if not values.size:
        return x
    graph, shape = e.graph, values.shape
    window, starts, inside = _windows(graph, x.shape, shape, indices, dimension_numbers, mode)
    return graph.update(x, values, window, starts, op, None if mode == Mode.CLIP else inside)
