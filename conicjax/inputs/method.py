"""Reading a method for one call."""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

import jax

from conicjax.core.array_likes import as_real
from conicjax.core.method import Method
from conicjax.jaxtools.module import map_fields
from conicjax.jaxtools.watch import Watch

T = TypeVar("T", bound=Method)


def read_method(method: T, watch: Watch) -> T:
    """With arrays for its array-likes, and the user's functions in it at their present version."""

    def read(name: str, value: Any) -> Any:
        if callable(value) and jax.tree_util.all_leaves([value]) and not _is_ours(value):
            return watch.stamp(value)
        return value

    method = jax.tree.map(lambda leaf: as_real("A parameter of the method", leaf), method)
    return map_fields(read, method)


@contextlib.contextmanager
def method_now(method: T) -> Iterator[T]:
    """`read_method`, for a call that traces no objective."""
    with Watch() as watch:
        yield read_method(method, watch)


def _is_ours(function: Any) -> bool:
    module = getattr(function, "__module__", None) or ""
    return module.startswith("conicjax.curvature.")
