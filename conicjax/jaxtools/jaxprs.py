"""Traced code: holding it, calling it, and looking inside it.

Nothing here imports `jax.extend`. Since JAX 0.12 that import adds settings to the key of jit's
cache, so every function that was compiled before it, or is being traced, compiles again.
"""

import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
from jax import Array, lax

from conicjax.jaxtools.module import Module, static

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn
    from jax.extend.core import Primitive as Primitive
else:
    Primitive = type(lax.cond_p)


def is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns")


def unwrapped(jaxpr: Any) -> "Jaxpr":
    """JAX 0.10 wraps a jaxpr to give it constants. Later releases keep them in the jaxpr."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def all_equations(equations: Iterable["JaxprEqn"]) -> Iterator["JaxprEqn"]:
    """The equations, with those of the loops, branches and calls among them."""
    for equation in equations:
        yield equation
        for jaxpr in _inner_jaxprs(equation):
            yield from all_equations(jaxpr.eqns)


def _inner_jaxprs(equation: "JaxprEqn") -> Iterator["Jaxpr"]:
    for value in equation.params.values():
        yield from filter(is_jaxpr, value if isinstance(value, tuple) else (value,))


class DataFlow(NamedTuple):
    """What a function would do under `vmap`."""

    own: int  # how many numbers each lane holds
    shared: int  # how many numbers of the inputs the lanes share
    shares_matrix: bool  # a shared matrix multiplies what differs between lanes
    taped: int  # how many more a lane's scans make in all their passes, which autodiff may keep


class TracedFunction(Module):
    """A function traced for one type of arguments. What it closed over is in the leaves."""

    consts: list[Array]
    jaxpr: "Jaxpr" = static()  # it holds no value: the constants are its first inputs
    out_tree: jax.tree_util.PyTreeDef = static()

    def __call__(self, *args: object) -> Any:
        flat = jax.core.eval_jaxpr(self.jaxpr, [], *self.consts, *jax.tree.leaves(args))
        return self.out_tree.unflatten(flat)

    @property
    def input_types(self) -> list[Any]:
        """As `jax.typeof` gives them, for the constants and then the leaves of the arguments."""
        return [variable.aval for variable in self.jaxpr.invars]

    @property
    def output_types(self) -> Any:
        """Likewise, in the structure of the result."""
        return self.out_tree.unflatten(variable.aval for variable in self.jaxpr.outvars)

    def _holds(self, primitive: str) -> bool:
        return primitive in _survey(self.jaxpr).primitives

    @property
    def has_while_loop(self) -> bool:
        return self._holds("while")

    @property
    def has_custom_vjp(self) -> bool:
        return self._holds("custom_vjp_call")

    @property
    def can_run(self) -> bool:
        """Forward mode through a `custom_vjp` is traced without complaint, and fails when run."""
        return not self._holds("custom_lin")

    @property
    def calls_host(self) -> bool:
        return _survey(self.jaxpr).calls_host

    @property
    def operations(self) -> float:
        """Roughly how much arithmetic a call takes; infinite if part of it is out of sight."""
        return _survey(self.jaxpr).operations

    @property
    def length(self) -> int:
        """In equations, which the time to compile it follows."""
        return _survey(self.jaxpr).length

    def data_flow(self, mapped: Sequence[bool]) -> DataFlow:
        """`mapped` tells, for each leaf of the arguments, whether it differs between lanes."""
        flags = zip(self.jaxpr.invars[len(self.consts) :], mapped, strict=True)
        own = {variable for variable, flag in flags if flag}
        shared, shares_matrix = _size(set(self.jaxpr.invars) - own), False
        taped = 0
        for equation in self.jaxpr.eqns:
            inputs = {atom for atom in equation.invars if not is_literal(atom)}
            if inputs & own:
                steps = list(all_equations([equation]))
                if any(getattr(variable.aval, "ndim", 0) > 1 for variable in inputs - own):
                    shares_matrix |= any(step.primitive is lax.dot_general_p for step in steps)
                own.update(variable for step in steps for variable in step.outvars)
                taped += _taped(equation)
        return DataFlow(own=_size(own), shared=shared, shares_matrix=shares_matrix, taped=taped)


def _taped(equation: "JaxprEqn", passes: int = 1) -> int:
    """Reverse mode does not pass through a `while`, so it keeps nothing from inside one."""
    name = equation.primitive.name
    inside = passes * equation.params["length"] if name == "scan" else passes
    parts = [] if name == "while" else _inner_jaxprs(equation)
    each = [sum(_taped(step, inside) for step in part.eqns) for part in parts]
    return (passes - 1) * _size(equation.outvars) + _of_parts(equation, each)


def _of_parts(equation: "JaxprEqn", each: list[Any]) -> Any:
    """An equation's cost from that of each of its jaxprs."""
    if equation.primitive is not lax.cond_p:
        return sum(each)
    # Of the forms for several platforms, the longer ones hold passes that are skipped.
    return min(each) if "branches_platforms" in equation.params else max(each)


class _Survey(NamedTuple):
    primitives: frozenset[str]
    calls_host: bool
    operations: float
    length: int


@functools.lru_cache(256)  # each un-jitted call asks again
def _survey(jaxpr: "Jaxpr") -> _Survey:
    steps = list(all_equations(jaxpr.eqns))
    names = frozenset(step.primitive.name for step in steps)
    calls_host = any(step.effects for step in steps) or any("callback" in name for name in names)
    return _Survey(names, calls_host, _operations(jaxpr), len(steps))


# An elementary function, and the overhead of an equation in a loop, in additions. A `while` is
# taken to run as many times.
_ELEMENTARY, _DISPATCH, _TRIPS = 10, 20, 20
_FUNCTIONS = {
    "exp",
    "expm1",
    "log",
    "log1p",
    "logistic",
    "tanh",
    "sin",
    "cos",
    "pow",
    "erf",
    "lgamma",
}
_FACTORISATIONS = {"cholesky", "lu", "qr", "eigh", "eig", "svd", "triangular_solve"}
_OPAQUE = {"pure_callback", "io_callback", "ffi_call"}


def _operations(jaxpr: "Jaxpr", overhead: int = 0) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        size = max((_size([atom]) for atom in (*equation.invars, *equation.outvars)), default=0)
        if name in _OPAQUE:
            return math.inf
        if inner := list(_inner_jaxprs(equation)):
            trips = {"scan": params.get("length"), "while": _TRIPS}.get(name)
            each = [_operations(part, _DISPATCH if trips else overhead) for part in inner]
            total += (trips or 1) * _of_parts(equation, each)
        elif name == "dot_general":
            shape = _shape(equation.invars[0])
            summed = math.prod(shape[axis] for axis in params["dimension_numbers"][0][0])
            total += _size(equation.outvars) * summed
        elif name in _FACTORISATIONS:
            total += size * _shape(equation.invars[0])[-1]
        else:
            total += size * (_ELEMENTARY if name in _FUNCTIONS else 1) + overhead
    return total


def users_line(equation: "JaxprEqn") -> str | None:
    """The innermost line that led to an equation, outside JAX and this library."""
    traceback: Any = equation.source_info.traceback
    for frame in traceback.frames if traceback else ():
        if not frame.file_name.startswith(_LIBRARIES):
            return f"{frame.file_name}:{frame.line_num}"
    return None


_LIBRARIES = (
    str(Path(jax.__file__).parent) + os.sep,
    str(Path(__file__).parents[1]) + os.sep,
    functools.__file__,
)


def is_literal(atom: object) -> bool:
    return hasattr(atom, "val")


def _shape(variable: Any) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def _size(variables: Iterable[Any]) -> int:
    return sum(math.prod(_shape(variable)) for variable in variables)


def trace(function: Callable[..., Any], *args: object) -> TracedFunction:
    """Only the shapes and dtypes of the arguments are read."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr = unwrapped(closed)
    return TracedFunction(
        consts=list(closed.consts),
        jaxpr=jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars]),
        out_tree=jax.tree.structure(shapes),
    )
