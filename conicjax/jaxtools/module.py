"""Frozen dataclasses that are pytrees, and selection between pytrees."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that shapes the compiled program. Every other field is a subtree."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
class Module:
    """Subclasses are frozen, keyword-only dataclasses registered as pytrees.

    JAX rebuilds them with placeholder leaves, so arguments are checked in factories instead.
    One with its own `tree_flatten_with_keys` and `tree_unflatten` is registered by those.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        own_repr = cls.__repr__ is not object.__repr__ and "__repr__" in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=not own_repr)(cls)
        if hasattr(cls, "tree_unflatten"):
            jax.tree_util.register_pytree_with_keys_class(cls)
        else:
            jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def map_fields(change: Callable[[str, Any], Any], node: T) -> T:
    """Each field of a module, and of the modules within it, as `change(name, value)` gives it."""
    if not isinstance(node, Module):
        return node
    old = vars(node)
    new = {name: change(name, map_fields(change, value)) for name, value in old.items()}
    return node if all(new[name] is old[name] for name in old) else node.replace(**new)


def where(condition: ArrayLike, if_true: ArrayLike, if_false: ArrayLike) -> Array:
    """`jnp.where`, traced as one equation in place of three or four where the types allow."""
    values = a, b = [int(v) if isinstance(v, enum.IntEnum) else v for v in (if_true, if_false)]
    types = {jax.typeof(v) for v in values if isinstance(v, Array)}
    if len(types) != 1 or not isinstance(condition, Array) or condition.dtype != bool:
        return jnp.where(condition, a, b)
    like = types.pop()
    fits = all(isinstance(v, Array) or _is_literal_for(v, like.dtype) for v in values)
    plain = not like.weak_type and like.sharding.mesh.empty and condition.shape in ((), like.shape)
    if not (fits and plain):
        return jnp.where(condition, a, b)
    return lax.select(condition, *(v if isinstance(v, Array) else _filled(v, like) for v in values))


def _is_literal_for(value: Any, dtype: Any) -> bool:
    kinds = {float: jnp.floating, int: jnp.number}
    return type(value) in kinds and jnp.issubdtype(dtype, kinds[type(value)])


def _filled(value: Any, like: Any) -> Any:
    scalar = np.asarray(value, like.dtype)
    return lax.broadcast(scalar, like.shape) if like.shape else scalar


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else where(condition, a, b), if_true, if_false)
