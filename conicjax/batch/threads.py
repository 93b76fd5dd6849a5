"""Using every core. XLA runs a loop of small steps on one, so host threads each run a share."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conicjax.core.layout import PyTree
from conicjax.jaxtools.tracing import setting

# With fewer lanes than this, launching a turn's kernels costs more than running them.
FEWEST_LANES = 16


def usable_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def lanes_for_all(cores: int, size: int, lanes: int) -> int:
    """Fewer lanes, where a small batch would otherwise leave cores without work."""
    return lanes if size < 2 * FEWEST_LANES else min(lanes, max(size // cores, FEWEST_LANES))


def deal(size: int, hand: Array, hands: int) -> tuple[Array, Array]:
    """One thread's slots, and how many of them are real: the last may be a repeat.

    Slots are dealt like cards, as difficulty often grows along a batch. The deal starts one hand
    further on in each round, so that no hand gets just one column of a grid.
    """
    rounds = jnp.arange(-(-size // hands), dtype=jnp.int32)
    slots = hands * rounds + (hand + rounds) % hands
    return jnp.minimum(slots, size - 1), jnp.sum(slots < size, dtype=jnp.int32)


def collect(hands: list[PyTree], size: int) -> PyTree:
    """The rows that the hands of `deal` produced, in the order of their slots."""
    if len(hands) == 1:
        return hands[0]
    rounds, place = jnp.divmod(jnp.arange(size, dtype=jnp.int32), len(hands))
    hand = (place - rounds) % len(hands)
    return jax.tree.map(lambda *rows: jnp.stack(rows)[hand, rounds], *hands)


def run_on_threads(jitted: Any, operand: PyTree, hands: int, **static: Any) -> list[PyTree]:
    """`jitted(operand, hand, **static)` for every hand at once, from one compilation."""
    # JAX's settings are local to a thread, so all that reads them happens in the caller's.
    operand = jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), operand)
    program: Callable[..., PyTree] = jitted.lower(operand, np.int32(0), **static).compile()
    x64 = bool(setting("enable_x64"))

    def run(hand: int) -> PyTree:
        with jax.enable_x64(x64):
            return jax.block_until_ready(program(operand, np.int32(hand)))

    with ThreadPoolExecutor(hands, thread_name_prefix="conicjax") as pool:
        return list(pool.map(run, range(hands)))
