"""Using every core. XLA runs a loop of small steps on one, so host threads each run a share."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from conicjax.core.layout import PyTree
from conicjax.jaxtools.tracing import setting

T = TypeVar("T")

# With fewer lanes than this, launching a turn's kernels costs more than running them.
FEWEST_LANES = 16


def lanes_for_all(cores: int, size: int, lanes: int) -> int:
    """Fewer lanes, where a small batch would otherwise leave cores without work."""
    return lanes if size < 2 * FEWEST_LANES else min(lanes, max(size // cores, FEWEST_LANES))


def assign_slots(size: int, worker: ArrayLike, workers: int) -> tuple[Array, Array]:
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


def run_on_threads(run: Callable[[int, threading.Event], T], workers: int) -> list[T]:
    """`run(worker, stop)` for every worker at once. `stop` is set on Ctrl-C, or an error."""
    x64, stop = bool(setting("enable_x64")), threading.Event()

    def work(worker: int) -> T:
        with jax.enable_x64(x64):
            return run(worker, stop)

    with ThreadPoolExecutor(max(workers - 1, 1), thread_name_prefix="conicjax") as pool:
        try:
            others = pool.map(work, range(1, workers))
            return [run(0, stop), *others]
        finally:
            stop.set()
