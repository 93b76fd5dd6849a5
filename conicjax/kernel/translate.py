"""From a jaxpr to a graph. Whatever is not known here raises `Unsupported`."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from conicjax.jaxtools.jaxprs import is_literal, unwrapped, users_line
from conicjax.kernel.graph import Graph, Node, Shape
from conicjax.kernel.native import Unsupported


class Pair(NamedTuple):
    """A complex array."""

    real: Node
    imag: Node

    @property
    def shape(self) -> Shape:
        return self.real.shape

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.real.dtype, np.complex64)


Value = Node | Pair
Rule = Callable[..., Any]
DTYPES = {
    np.dtype(name): np.dtype(name if "complex" not in name else f"f{np.dtype(name).itemsize // 2}")
    for name in ["bool", "float32", "float64", "complex64", "complex128"]
    + [f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)]
}  # and the dtype of each one's parts

# Rules for real arrays, and for equations with a complex operand or result.
RULES: dict[str, Rule] = {}
COMPLEX_RULES: dict[str, Rule] = {}


class Equation(NamedTuple):
    """What a rule is given before the operands and the parameters."""

    graph: Graph
    name: str
    outputs: Sequence[Any]  # their types

    @property
    def shape(self) -> Shape:
        return self.outputs[0].shape

    @property
    def dtype(self) -> np.dtype:
        """Of the first result, or of its parts."""
        return DTYPES[self.outputs[0].dtype]


def rule(*names: str, complex_too: bool = False, by_parts: bool = False) -> Callable[[Rule], Rule]:
    """Register a rule. `by_parts` applies it to the real and imaginary parts in turn."""

    def register(function: Rule) -> Rule:
        @functools.wraps(function)
        def on_parts(e: Equation, *xs: Value, **params: Any) -> Any:
            parts = ([x[k] if isinstance(x, Pair) else x for x in xs] for k in range(2))
            real, imag = (function(e, *part, **params) for part in parts)
            return Pair(real, imag) if isinstance(real, Node) else list(map(Pair, real, imag))

        RULES.update(dict.fromkeys(names, function))
        if complex_too or by_parts:
            COMPLEX_RULES.update(dict.fromkeys(names, on_parts if by_parts else function))
        return function

    return register


def in_jax(function: Callable[..., Any]) -> Rule:
    """The rule that translates `function(*operands, **params)` in an equation's place."""

    @functools.wraps(function)
    def expand(e: Equation, *xs: Value, **params: Any) -> list[Value]:
        types = tuple((x.shape, x.dtype) for x in xs)
        return translate(e.graph, traced(function, types, tuple(params.items())), xs)

    return expand


@functools.lru_cache(512)
def traced(function: Callable[..., Any], types: Any, params: Any = ()) -> Any:
    """A rule is traced the same whatever the user's settings are."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        shapes = [jax.ShapeDtypeStruct(*kind) for kind in types]
        return jax.make_jaxpr(lambda *xs: function(*xs, **dict(params)))(*shapes)


def checked_type(kind: Any) -> tuple[Shape, np.dtype]:
    shape, dtype = getattr(kind, "shape", None), getattr(kind, "dtype", type(kind).__name__)
    if not isinstance(dtype, np.dtype) or dtype not in DTYPES:
        raise Unsupported(f"there is no rule for values of type {dtype}")
    if shape is None or not all(isinstance(n, int) for n in shape):
        raise Unsupported(f"the shape {shape} is not fixed")
    return shape, dtype


def constant(graph: Graph, numbers: Any, kind: Any) -> Value:
    if isinstance(numbers, jax.core.Tracer):
        raise Unsupported("a constant is traced")
    shape, dtype = checked_type(kind)
    array = np.asarray(numbers, dtype)
    array = array if array.shape == shape else np.broadcast_to(array, shape)
    if dtype.kind == "c":
        return Pair(*(graph.constant(part, DTYPES[dtype]) for part in (array.real, array.imag)))
    return graph.constant(array, dtype)


def translate(graph: Graph, closed: Any, inputs: Sequence[Value]) -> list[Value]:
    jaxpr = unwrapped(closed)
    pairs = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
    known = {variable: constant(graph, value, variable.aval) for variable, value in pairs}
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Value:
        return constant(graph, atom.val, atom.aval) if is_literal(atom) else known[atom]

    for equation in jaxpr.eqns:
        try:
            results = _apply(graph, equation, [read(atom) for atom in equation.invars])
        except Unsupported as error:
            raise error.at(equation.primitive.name, users_line(equation)) from None
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(graph: Graph, equation: Any, operands: list[Value]) -> Sequence[Value]:
    name, outputs = equation.primitive.name, [variable.aval for variable in equation.outvars]
    if any(_is_felt(effect) for effect in equation.effects):
        raise Unsupported("it has a side effect")
    types = [checked_type(kind) for kind in outputs]
    if all(0 in shape for shape, _ in types):
        return [constant(graph, 0, kind) for kind in outputs]
    is_complex = Pair in map(type, operands) or any(dtype.kind == "c" for _, dtype in types)
    if (found := (COMPLEX_RULES if is_complex else RULES).get(name)) is None:
        raise Unsupported("there is no rule for it" + " on complex numbers" * is_complex)
    params = {key: v for key, v in equation.params.items() if not _is_immaterial(key, v)}
    taken, required = _parameters(found)
    if taken is not None and (odd := (params.keys() - taken) | (required - params.keys())):
        raise Unsupported(f"its parameter {min(odd)} is not as expected")
    results = found(Equation(graph, name, outputs), *operands, **params)
    results = [results] if isinstance(results, Node | Pair) else results
    if [(x.shape, x.dtype) for x in results] != types:
        raise Unsupported("its results are not of the types that its rule gives")
    return results


def _is_felt(effect: Any) -> bool:
    """JAX also lists the named axes of a `vmap` or a mesh among the effects."""
    return type(effect).__name__ != "NamedAxisEffect"


def _is_immaterial(name: str, value: Any) -> bool:
    """A kernel runs on one device, at the full precision of its dtypes."""
    if name == "precision":
        return value is None or isinstance(value, tuple | lax.Precision)
    if name == "accuracy":
        return value is None or isinstance(value, lax.AccuracyMode)
    return name in ("sharding", "out_sharding") or (name == "out_dtype" and value is None)


@functools.cache
def _parameters(function: Rule) -> tuple[set[str] | None, set[str]]:
    """Those that a rule takes, or None if it checks them itself, and those that it needs."""
    named = inspect.signature(function).parameters.values()
    if any(p.kind == p.VAR_KEYWORD for p in named):
        return None, set()
    taken = [p for p in named if p.kind == p.KEYWORD_ONLY]
    return {p.name for p in taken}, {p.name for p in taken if p.default is p.empty}


def parts_of(values: Sequence[Value]) -> list[Node]:
    return [part for x in values for part in (x if isinstance(x, Pair) else (x,))]


def from_parts(parts: Sequence[Node], like: Sequence[Any]) -> list[Value]:
    rest = iter(parts)
    return [Pair(next(rest), next(rest)) if x.dtype.kind == "c" else next(rest) for x in like]
