"""Recognising a trace that was seen before, so that what was compiled for it serves again.

`jit` knows a jaxpr by its identity. So a new trace hands its constants to the first jaxpr that had
the same equations. Whatever cannot be compared counts as different, which costs a compilation but
never a wrong answer.
"""

import dataclasses
import functools
import hashlib
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from conicjax.jaxtools.jaxprs import TracedFunction, is_jaxpr, is_literal, trace, unwrapped
from conicjax.jaxtools.lifting import SMALL, with_values_lifted
from conicjax.jaxtools.tracing import is_eager, is_traced

MAX_PROGRAMS = 256
ORDER = 2  # custom derivative rules are compared as far as a Hessian uses them
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


def trace_for_reuse(function: Callable[..., Any], *args: object) -> TracedFunction:
    """`trace`, on an earlier jaxpr if only the constants differ.

    Outside any transform Python's floats count as constants. Under `jit` XLA may fold them.
    """
    traced = trace(function, *args)
    traced = with_values_lifted(traced) if is_eager() else traced
    return traced.replace(jaxpr=_first(_Known(_describe(traced.jaxpr, ORDER), traced.jaxpr)))


@dataclasses.dataclass(frozen=True)
class _Known:
    description: Hashable
    jaxpr: Any = dataclasses.field(compare=False)


@functools.lru_cache(MAX_PROGRAMS)
def _first(known: _Known) -> Any:
    return known.jaxpr


class _Description:
    """A long tuple, which is hashed only once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Description) and self._parts == other._parts


class _Identity:
    """It keeps its object alive, so that no other can take that address."""

    def __init__(self, thing: object) -> None:
        self._thing = thing

    def __hash__(self) -> int:
        return id(self._thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._thing is other._thing


def _describe(closed: Any, order: int) -> _Description:
    """The equations, with each variable as its number."""
    jaxpr = unwrapped(closed)
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        for variable in variables:
            numbers.setdefault(variable, len(numbers))
        return tuple(variable.aval for variable in variables)

    def read(atoms: Any) -> Hashable:
        return tuple((a.aval, _value(a.val)) if is_literal(a) else numbers[a] for a in atoms)

    inputs = define([*jaxpr.constvars, *jaxpr.invars])
    steps = [
        (step.primitive, read(step.invars), _parameters(jaxpr, step, order), define(step.outvars))
        for step in jaxpr.eqns
    ]
    constants = tuple(map(_value, getattr(closed, "consts", ())))
    return _Description(inputs, constants, *steps, read(jaxpr.outvars))


def _value(array: Any) -> Hashable:
    """JAX's arrays never change, so a large one need not be read."""
    if isinstance(array, jax.Array | jax.core.Tracer):
        plain = isinstance(array.dtype, np.dtype) and not is_traced(array)
        if not (plain and array.size <= SMALL and array.is_fully_addressable):
            return _Identity(array)
    return hashlib.sha256(np.asarray(array).tobytes()).digest()


def _parameters(jaxpr: Any, step: Any, order: int) -> Hashable:
    custom = step.primitive.name in ("custom_jvp_call", "custom_vjp_call")
    named = [item for item in step.params.items() if not (custom and item[0] in _RULES)]
    described = tuple((name, _parameter(value, order)) for name, value in named)
    if not (custom and order):
        return described
    # Each trace of a `custom_jvp` makes a new thunk, which keeps the rule that it has traced.
    rule = functools.partial(_rule, jaxpr, step, order - 1)
    thunk = getattr(step.params.get("jvp_jaxpr_fun"), "f", None)
    return described, rule() if thunk is None else _once(thunk, order, rule)


# JAX keeps the traces of jitted functions, so the same parts come again at every call.
_seen: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()


def _once(part: Any, order: int, describe: Callable[[], Hashable]) -> Hashable:
    known = _seen.setdefault(part, {})
    return known.get(order) or known.setdefault(order, describe())


def _parameter(value: Any, order: int) -> Hashable:
    if is_jaxpr(value):
        return _once(value, order, lambda: _describe(value, order))
    if isinstance(value, tuple):
        return tuple(_parameter(item, order) for item in value)
    return _host_function(value) if callable(value) else _hashable(value)


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


def _host_function(value: Any) -> Hashable:
    """A callback is made anew by each trace. It is the same if its code and variables are."""
    if isinstance(value, functools.partial):
        return tuple(map(_host_function, (value.func, *value.args, *value.keywords.items())))
    if type(value) is tuple:
        return tuple(map(_host_function, value))
    if type(value).__name__ == "_FlatCallback":
        return _host_function((value.callback_func, value.in_tree))
    if not isinstance(value, types.FunctionType):
        return _hashable(value)
    cells = value.__closure__ or ()
    if value.__globals__.get("__name__", "").startswith("jax."):  # its wrappers keep no state
        held = (cell.cell_contents for cell in cells)
        return value.__code__, *(
            _host_function(tuple(part.items()) if type(part) is dict else part) for part in held
        )
    defaults = (*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
    return tuple(map(_Identity, (value.__code__, value.__globals__, *cells, *defaults)))


def _rule(jaxpr: Any, step: Any, order: int) -> Hashable:
    """A custom rule is Python code that may read changed data, so its own trace stands for it."""
    inputs = list(unwrapped(step.params["call_jaxpr"]).invars)
    steps = [step.replace(invars=inputs)]
    alone = jaxpr.replace(constvars=[], invars=inputs, eqns=steps, outvars=step.outvars)

    def call(*args: Any) -> list[Any]:
        return jax.core.eval_jaxpr(alone, [], *args)

    def derivative(*args: Any) -> Any:
        if step.primitive.name == "custom_jvp_call":
            return jax.jvp(call, args, tuple(map(_tangent_like, args)))
        outputs, pull_back = jax.vjp(call, *args)
        return outputs, pull_back(list(map(_tangent_like, outputs)))

    try:
        return _describe(jax.make_jaxpr(derivative)(*(atom.aval for atom in inputs)), order)
    except Exception as error:  # a rule may refuse in any way, and a solve may never need it
        return type(error).__name__


def _tangent_like(value: Any) -> Any:
    inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return value if inexact else np.zeros(value.shape, jax.dtypes.float0)
