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


def assign_slots(size: int, worker: Array, workers: int) -> tuple[Array, Array]:
    """One thread's slots, and how many of them are real: the last may be a repeat.

    Slots go round-robin, as difficulty often grows along a batch. Each round starts one worker
    further on, so that no worker gets just one column of a grid.
    """
    rounds = jnp.arange(-(-size // workers), dtype=jnp.int32)
    slots = workers * rounds + (worker + rounds) % workers
    return jnp.minimum(slots, size - 1), jnp.sum(slots < size, dtype=jnp.int32)


def collect(workers: list[PyTree], size: int) -> PyTree:
    """The rows that the workers produced, in the order of their slots."""
    if len(workers) == 1:
        return workers[0]
    rounds, place = jnp.divmod(jnp.arange(size, dtype=jnp.int32), len(workers))
    worker = (place - rounds) % len(workers)
    return jax.tree.map(lambda *rows: jnp.stack(rows)[worker, rounds], *workers)


def run_on_threads(jitted: Any, operand: PyTree, workers: int, **static: Any) -> list[PyTree]:
    """`jitted(operand, worker, **static)` for every worker at once, from one compilation."""
    # JAX's settings are local to a thread, so all that reads them happens in the caller's.
    operand = jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), operand)
    program: Callable[..., PyTree] = jitted.lower(operand, np.int32(0), **static).compile()
    x64 = bool(setting("enable_x64"))

    def run(worker: int) -> PyTree:
        with jax.enable_x64(x64):
            return jax.block_until_ready(program(operand, np.int32(worker)))

    with ThreadPoolExecutor(workers, thread_name_prefix="conicjax") as pool:
        return list(pool.map(run, range(workers)))
