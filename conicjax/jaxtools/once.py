"""Doing a thing once for each type of its arguments, as `jit` traces once."""

from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from conicjax.jaxtools.jaxprs import TracedFunction, trace
from conicjax.jaxtools.module import Module, static
from conicjax.jaxtools.tracing import is_traced, setting

P = ParamSpec("P")
R = TypeVar("R")

MAX_KEPT = 256  # a traced turn takes a few megabytes


class _Holder:
    def __init__(self) -> None:
        self.kept: dict[Hashable, Any] = {}


class _Shelf(Module):
    holder: _Holder = static()


def once_per_type(
    function: Callable[P, R], keeps: Callable[[R], bool] = lambda _: True
) -> Callable[P, R]:
    """Keep what a function makes of its arguments' types, unless `keeps` refuses that result.

    As with `jit`, other settings of JAX make it anew, and so does `jax.clear_caches`.
    """

    @jax.jit
    def shelf() -> _Shelf:
        return _Shelf(holder=_Holder())

    def cached(*args: P.args, **keywords: P.kwargs) -> R:
        leaves, tree = jax.tree.flatten(args)
        key = (tree, *map(_type_of, leaves), *keywords.items())
        kept = shelf.eval_shape().holder.kept
        if (result := kept.get(key)) is None:
            result = function(*args, **keywords)
            if keeps(result):
                for oldest in list(kept)[: -MAX_KEPT + 1]:
                    kept.pop(oldest, None)
                kept[key] = result
        return result

    return cached


def _type_of(leaf: Any) -> Hashable:
    """What `jax.typeof` tells apart, at a tenth of its cost."""
    if isinstance(leaf, np.generic | np.ndarray):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    kind = jax.typeof(leaf)
    return (kind.shape, kind.dtype, kind.weak_type) if kind.sharding.mesh.empty else kind


def _trace(*args: object, function: Callable[..., Any]) -> TracedFunction:
    return trace(function, *args)


def _holds_no_tracer(traced: TracedFunction) -> bool:
    # The leak checker minds a closure in the key too, even one that is never read.
    return not (any(map(is_traced, traced.consts)) or setting("check_tracer_leaks"))


_trace_once = once_per_type(_trace, keeps=_holds_no_tracer)


def trace_once(function: Callable[..., Any], *args: object) -> TracedFunction:
    """`trace`, kept for the next call with this function and these types."""
    return _trace_once(*args, function=function)
