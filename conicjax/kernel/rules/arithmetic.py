"""Elementwise primitives."""

import functools
from typing import Any

import numpy as np
from jax import lax

from conicjax.kernel.analysis import needed
from conicjax.kernel.functions import FUNCTIONS
from conicjax.kernel.graph import BOOL, Axis, Function, Graph, Node, along
from conicjax.kernel.native import Unsupported
from conicjax.kernel.translate import DTYPES, Equation, Pair, Value, rule, traced, translate

INLINE_UP_TO = 100  # operations. A longer function is compiled once, and called.


def spread(e: Equation, *xs: Node) -> list[Node]:
    """The operands, with their axes of length 1 stretched to the result's."""
    return [
        x
        if not x.shape or x.shape == e.shape
        else e.graph.view(x, e.shape, tuple(Axis() if n == 1 else along(k) for k, n in sizes))
        for x in xs
        for sizes in [enumerate(x.shape)]
    ]


@rule("mul", "max", "min", "and", "or", "xor", "not", "abs", "sqrt", "floor", "ceil")
@rule("eq", "ne", "lt", "le", "gt", "ge", "population_count", "clz")
@rule("shift_left", "shift_right_logical", "shift_right_arithmetic")
@rule("add", "sub", "neg", by_parts=True)
def _instruction(e: Equation, *xs: Node) -> Node:
    return e.graph.map(e.name, *spread(e, *xs))


@rule("add_any", by_parts=True)
def _add_any(e: Equation, a: Node, b: Node) -> Node:
    return _instruction(e._replace(name="add"), a, b)


@rule("fma", "fmuladd")
def _fma(e: Equation, *xs: Node) -> Node:
    return e.graph.map("fma", *spread(e, *xs))


@rule("div")
def _divide(e: Equation, a: Node, b: Node) -> Node:
    graph, (a, b), limits = e.graph, spread(e, a, b), e.dtype.kind == "f" and np.finfo(e.dtype)
    # XLA too multiplies by the reciprocal of a constant.
    if limits and b.number is not None and limits.tiny < abs(b.number) < 1 / limits.tiny:
        return graph.map("mul", a, graph.broadcast(graph.constant(1 / b.number, e.dtype), b.shape))
    return graph.map("div", a, b)


@rule("rem")
def _remainder(e: Equation, a: Node, b: Node) -> Node:
    if e.dtype.kind == "f":
        return _function(e, a, b)
    return e.graph.map("rem", *spread(e, a, b))


@rule("clamp")
def _clamp(e: Equation, *xs: Node) -> Node:
    low, x, high = spread(e, *xs)
    return e.graph.map("min", e.graph.map("max", low, x), high)


@rule("round")
def _round(e: Equation, x: Node, *, rounding_method: Any) -> Node:
    to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return e.graph.map("roundeven" if to_even else "round", x)


@rule("is_finite")
def _is_finite(e: Equation, x: Node) -> Node:
    return e.graph.map("lt", e.graph.map("abs", x), e.graph.constant(np.inf, x.dtype))


@rule("sign")
def _sign(e: Equation, x: Node) -> Node:
    graph, zero, one = e.graph, *(e.graph.constant(k, x.dtype) for k in (0, 1))
    # A float that is neither above nor below 0 keeps its sign, or stays NaN.
    rest = graph.map("select", graph.map("lt", x, zero), graph.map("neg", one), x)
    return graph.map("select", graph.map("gt", x, zero), one, rest)


@rule("rsqrt")
def _rsqrt(e: Equation, x: Node) -> Node:
    return _integer_pow(e, e.graph.map("sqrt", x), y=-1)


@rule("square")
def _square(e: Equation, x: Node) -> Node:
    return _integer_pow(e, x, y=2)


@rule("integer_pow")
def _integer_pow(e: Equation, x: Node, *, y: int) -> Node:
    graph, one = e.graph, e.graph.constant(1, x.dtype)
    if y < 0:
        return graph.map("div", one, _integer_pow(e, x, y=-y))
    if y < 2:
        return x if y else graph.broadcast(one, x.shape)
    half = _integer_pow(e, graph.map("mul", x, x), y=y // 2)
    return graph.map("mul", x, half) if y % 2 else half


@rule("select_n", by_parts=True)
def _select(e: Equation, which: Node, *cases: Node) -> Node:
    graph, chosen = e.graph, cases[0]
    for k, case in enumerate(cases[1:], 1):
        flag = (
            which if which.dtype == BOOL else graph.map("ge", which, graph.constant(k, which.dtype))
        )
        chosen = graph.map("select", flag, case, chosen)
    return chosen


@rule("convert_element_type", complex_too=True)
def _convert(e: Equation, x: Value, *, new_dtype: np.dtype, weak_type: bool) -> Value:
    return converted(e.graph, x, new_dtype)


def converted(graph: Graph, x: Value, dtype: np.dtype) -> Value:
    if isinstance(x, Node) and dtype.kind != "c":
        return graph.convert(x, dtype)
    x = x if isinstance(x, Pair) else Pair(x, graph.constant(np.zeros(x.shape), x.dtype))
    real, imag = (graph.convert(part, DTYPES[dtype]) for part in x)
    if dtype == BOOL:
        raise Unsupported("there is no rule from complex numbers to flags")
    return Pair(real, imag) if dtype.kind == "c" else real


@rule("bitcast_convert_type")
def _bitcast(e: Equation, x: Node, *, new_dtype: np.dtype) -> Node:
    if x.dtype.itemsize != e.dtype.itemsize or BOOL in (x.dtype, e.dtype):
        raise Unsupported("there is no rule between types of different sizes")
    return x if x.dtype == e.dtype else e.graph.map("bitcast", x, dtype=e.dtype)


@rule("optimization_barrier", complex_too=True)
def _barrier(e: Equation, *xs: Value) -> list[Value]:
    """Nothing is computed twice or reordered here, so it has no work to do."""
    return list(xs)


@rule("times_unknown")
def _times_unknown(e: Equation, t: Node, anchor: Node, *, refusal: str | None) -> Node:
    """Our own primitive, in `jaxtools/tangents.py`."""
    if refusal is not None:
        raise Unsupported(refusal)
    graph = e.graph
    is_zero = graph.map("eq", t, graph.constant(0, t.dtype))
    return graph.map("select", is_zero, t, graph.constant(np.nan, t.dtype))


@rule("complex", complex_too=True)
def _complex(e: Equation, *parts: Node) -> Pair:
    return Pair(*(x if x.shape else e.graph.broadcast(x, e.shape) for x in spread(e, *parts)))


@rule("real", "imag", complex_too=True)
def _part(e: Equation, x: Pair) -> Node:
    return getattr(x, e.name)


@rule(*FUNCTIONS.keys() - {"rem", "pow"})
def _function(e: Equation, *xs: Node) -> Node:
    if e.dtype.kind != "f":
        raise Unsupported(f"there is no rule for it on {e.dtype}")
    function = _function_named(e.name, e.dtype, len(xs))
    operands = [e.graph.convert(x, e.dtype) for x in spread(e, *xs)]
    return e.graph.map("apply", *operands, param=function)


@rule("pow")
def _power(e: Equation, x: Node, y: Node) -> Node:
    if y.number in (-1, 0, 1, 2, 3, 4) and x.shape == e.shape:
        return _integer_pow(e, x, y=int(y.number))
    return _function(e, x, y)


@functools.cache
def _function_named(name: str, dtype: np.dtype, count: int) -> Function:
    return scalar_function(traced(FUNCTIONS[name], (((), dtype),) * count), [dtype] * count)


def scalar_function(jaxpr: Any, dtypes: list[np.dtype], may_inline: bool = True) -> Function:
    graph = Graph()
    arguments = tuple(graph.new("argument", (), (), dtype, k) for k, dtype in enumerate(dtypes))
    (result,) = translate(graph, jaxpr, arguments)
    assert isinstance(result, Node)
    length = sum(node.op != "constant" for node in needed(graph, [result]))
    return Function(arguments, result, length, may_inline and length <= INLINE_UP_TO)
