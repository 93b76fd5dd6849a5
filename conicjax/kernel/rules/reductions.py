"""Reductions, and the products and convolutions that are sums over views."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from conicjax.jaxtools.jaxprs import unwrapped
from conicjax.kernel.graph import Axis, Graph, Node, Shape, along, identity, neutral
from conicjax.kernel.native import Unsupported
from conicjax.kernel.rules.arithmetic import converted
from conicjax.kernel.rules.shapes import padded, transposed
from conicjax.kernel.translate import Equation, Pair, Value, rule

_OPERATIONS = {"sum": "add", "prod": "mul"} | {op: op for op in ("max", "min", "and", "or", "xor")}


def _over_last(graph: Graph, op: str, count: int, *factors: Node) -> Node:
    shape, dtype = factors[0].shape, factors[0].dtype
    if 0 in shape:
        return graph.broadcast(
            graph.constant(neutral(op, dtype), dtype), shape[: len(shape) - count]
        )
    return graph.reduce(op, count, *factors)


def _over(graph: Graph, op: str, x: Node, axes: Sequence[int]) -> Node:
    kept = [k for k in range(len(x.shape)) if k not in axes]
    return _over_last(graph, op, len(axes), transposed(graph, x, [*kept, *sorted(axes)]))


@rule(*(f"reduce_{name}" for name in _OPERATIONS if name != "sum"))
@rule("reduce_sum", by_parts=True)
def _reduce(e: Equation, x: Node, *, axes: Shape) -> Node:
    return _over(e.graph, _OPERATIONS[e.name.removeprefix("reduce_")], x, axes)


@rule("reduce")
def _reduce_several(
    e: Equation, *xs: Node, computation: Any, jaxpr: Any, dimensions: Shape
) -> list[Node]:
    """Only where each array has one operation of its own."""
    body, count, results = unwrapped(jaxpr), len(e.outputs), []
    steps: dict[Any, Any] = {step.outvars[0]: step for step in body.eqns}
    for k, output in enumerate(body.outvars):
        step, pair = steps.get(output), [body.invars[k], body.invars[count + k]]
        if step is None or step.invars not in (pair, pair[::-1]) or any(step.params.values()):
            raise Unsupported("its arrays are not reduced each by one operation")
        if (op := step.primitive.name) not in _OPERATIONS.values():
            raise Unsupported(f"there is no rule for reducing by {op}")
        total, first = _over(e.graph, op, xs[k], dimensions), xs[count + k]
        is_neutral = first.number == neutral(op, first.dtype)
        results.append(total if is_neutral else e.graph.map(op, first, total))
    return results


def _bilinear(e: Equation, product: Callable[[Node, Node], Node], *factors: Value) -> Value:
    a, b = (converted(e.graph, x, e.outputs[0].dtype) for x in factors)
    if isinstance(a, Node) and isinstance(b, Node):
        return product(a, b)
    assert isinstance(a, Pair) and isinstance(b, Pair)
    return Pair(
        e.graph.map("sub", product(a.real, b.real), product(a.imag, b.imag)),
        e.graph.map("add", product(a.real, b.imag), product(a.imag, b.real)),
    )


@rule("dot_general", complex_too=True)
def _dot(
    e: Equation, a: Value, b: Value, *, dimension_numbers: Any, preferred_element_type: Any
) -> Value:
    summed, batch = dimension_numbers
    shape = (*e.shape, *(a.shape[k] for k in summed[0]))
    free, windows = iter(range(len(batch[0]), len(e.shape))), []
    for side, x in enumerate((a, b)):
        places = {int(k): i for i, k in enumerate(batch[side])}
        places |= {int(k): i for i, k in enumerate(summed[side], len(e.shape))}
        axes = range(len(x.shape))
        windows.append(tuple(along(places[k] if k in places else next(free)) for k in axes))

    def product(*factors: Node) -> Node:
        views = map(e.graph.view, factors, (shape, shape), windows)
        return _over_last(e.graph, "add", len(summed[0]), *views)

    return _bilinear(e, product, a, b)


@rule("conv_general_dilated", complex_too=True)
def _convolution(
    e: Equation,
    a: Value,
    b: Value,
    *,
    window_strides: Shape,
    padding: Sequence[Shape],
    lhs_dilation: Shape,
    rhs_dilation: Shape,
    dimension_numbers: Any,
    feature_group_count: int,
    batch_group_count: int,
    preferred_element_type: Any,
) -> Value:
    graph, (in_order, kernel_order, out_order) = e.graph, dimension_numbers
    batch, features, *space = (e.shape[k] for k in out_order)
    _, channels, *taps = (b.shape[k] for k in kernel_order)
    groups, rank = int(feature_group_count * batch_group_count), len(space)
    # The sum runs over the channels and the taps.
    shape = (batch, groups, features // groups, *space, channels, *taps)
    config = [(0, 0, 0)] * 2 + [(*p, d - 1) for p, d in zip(padding, lhs_dilation, strict=True)]
    of_signal = (
        Axis(0, ((0, 1), (1, batch)) if batch_group_count > 1 else ((0, 1),)),
        Axis(0, ((3 + rank, 1), (1, channels)) if feature_group_count > 1 else ((3 + rank, 1),)),
        *(
            Axis(0, ((3 + k, int(window_strides[k])), (4 + rank + k, int(rhs_dilation[k]))))
            for k in range(rank)
        ),
    )
    of_kernel = (Axis(0, ((1, shape[2]), (2, 1))), *identity(len(shape))[3 + rank :])

    def product(signal: Node, kernel: Node) -> Node:
        zero = graph.constant(0, signal.dtype)
        signal = padded(graph, transposed(graph, signal, in_order), zero, config)
        kernel = graph.view(transposed(graph, kernel, kernel_order), shape, of_kernel)
        total = _over_last(graph, "add", 1 + rank, graph.view(signal, shape, of_signal), kernel)
        total = graph.reshape(total, (batch, features, *space))
        return transposed(graph, total, list(map(int, np.argsort(out_order))))

    return _bilinear(e, product, a, b)


@rule("reduce_window_max", "reduce_window_min")
@rule("reduce_window_sum", by_parts=True)
def _reduce_window(
    e: Equation,
    x: Node,
    *,
    window_dimensions: Shape,
    window_strides: Shape,
    padding: Sequence[Shape],
    base_dilation: Shape,
    window_dilation: Shape,
) -> Node:
    graph, op, rank = e.graph, _OPERATIONS[e.name.removeprefix("reduce_window_")], len(e.shape)
    config = [(*p, d - 1) for p, d in zip(padding, base_dilation, strict=True)]
    x = padded(graph, x, graph.constant(neutral(op, x.dtype), x.dtype), config)
    steps = functools.partial(zip, window_strides, window_dilation, strict=True)
    window = tuple(Axis(0, ((k, int(s)), (rank + k, int(d)))) for k, (s, d) in enumerate(steps()))
    shape = (*e.shape, *map(int, window_dimensions))
    return _over_last(graph, op, rank, graph.view(x, shape, window))
