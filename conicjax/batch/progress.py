"""`progress=True` for a batch: a count of finished problems, over all threads and devices."""

import sys
import threading

import jax
import jax.numpy as jnp
from jax import Array, lax

# A part calls the host about this often, and a line is printed for each tenth of the batch.
REPORTS, LINES = 100, 10


class ProgressMeter:
    """It belongs to a compiled program, and starts again each time that the program runs."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._finished: dict[int, int] = {}
        self._lock = threading.Lock()

    def report(self, part: Array, size: Array, before: Array, after: Array) -> None:
        """From compiled code: a part's count rose. Counts beyond its `size` are padding."""
        before, after = jnp.minimum(before, size), jnp.minimum(after, size)
        stride = jnp.maximum(size // REPORTS, 1)
        due = (after // stride > before // stride) | ((after == size) & (before < size))
        lax.cond(due, lambda: jax.debug.callback(self._show, part, after, due), lambda: None)

    def _show(self, part: Array, finished: Array, due: Array) -> None:
        if not due:  # under vmap both branches of a cond run
            return
        part_, finished_ = int(part), int(finished)
        with self._lock:
            before = sum(self._finished.values())
            if before == self._total or finished_ <= self._finished.get(part_, 0):
                self._finished, before = {}, 0
            self._finished[part_] = finished_
            after = sum(self._finished.values())
            if LINES * after // self._total > LINES * before // self._total:
                print(
                    f"{after:,} of {self._total:,} problems finished", file=sys.stderr, flush=True
                )
