"""Frozen dataclasses that are pytrees, and selection between pytrees."""

import dataclasses
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that shapes the compiled program. Every other field is a subtree."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
class Module:
    """Subclasses are frozen, keyword-only dataclasses registered as pytrees.

    JAX rebuilds them with placeholder leaves, so arguments are checked in factories instead.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        own_repr = cls.__repr__ is not object.__repr__ and "__repr__" in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=not own_repr)(cls)
        jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
