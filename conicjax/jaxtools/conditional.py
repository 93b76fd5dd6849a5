"""Skipping work that most turns do not need, under `vmap` too."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from conicjax.jaxtools.module import select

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
    return _split(condition)[0]


def only_if(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where the condition holds, else `otherwise`.

    A batched `lax.cond` runs both branches. This skips `compute` unless some lane needs it.
    """
    anywhere = in_any_lane(condition)
    # Asked inside the branch, the second answer is a constant that removes the select.
    return lax.cond(
        anywhere, lambda: select(_split(condition)[1], compute(), otherwise), lambda: otherwise
    )


def update_if(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`only_if` for a large state, which a `cond` would copy even when it does nothing.

    It is a loop of at most one pass, so no derivative may pass through it.
    """

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.zeros((), bool), select(_split(condition)[1], update(carry[1]), carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (in_any_lane(condition), state))[1]
