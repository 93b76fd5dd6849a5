"""Skipping work that most turns do not need, under `vmap` too."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from conicjax.jaxtools.module import select
from conicjax.jaxtools.placement import is_for_kernel

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def _split(condition: Array) -> tuple[Array, Array]:
    """Whether any lane needs the work, and whether this one does if so."""
    return condition, jnp.ones((), bool)


@_split.def_vmap
def _split_over_lanes(
    size: int, batched: list[bool], condition: Array
) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    return (_split(jnp.any(condition))[0], condition), (False, batched[0])


def in_any_lane(condition: Array) -> Array:
    """One flag for all lanes of a vmap, so that a cond on it still skips work."""
    return condition if is_for_kernel() else _split(condition)[0]


def in_this_lane(condition: Array) -> Array:
    """Given that it holds in some lane. Outside a vmap that is a constant, and needs no select."""
    return _split(condition)[1]


def only_if(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where the condition holds, else `otherwise`.

    A batched `lax.cond` runs both branches. This skips `compute` unless some lane needs it.
    """
    structure: Any
    old, structure = jax.tree.flatten(otherwise)
    changed: list[int] = []

    def branch() -> list[Array]:
        new = structure.flatten_up_to(compute())
        changed[:] = [place for place, leaf in enumerate(old) if new[place] is not leaf]
        return new if is_for_kernel() else select(in_this_lane(condition), new, old)

    new = lax.cond(in_any_lane(condition), branch, lambda: old)
    # What the branch leaves alone goes round it, or XLA would copy that.
    return structure.unflatten(new[i] if i in changed else leaf for i, leaf in enumerate(old))
