"""`progress=True` for a batch: a count of finished problems, over all threads and devices."""

import sys
import threading

import jax
import jax.numpy as jnp
from jax import Array, lax

from conicjax.engine.progress import Bar

# A part calls the host about this often, and a line is printed for each tenth of the batch.
REPORTS, LINES = 100, 10


class ProgressMeter:
    """It belongs to a compiled program, and starts again each time that the program runs."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._finished: dict[int, int] = {}
        self._lock, self._bar = threading.Lock(), Bar()

    def report(self, part: Array, size: Array, before: Array, after: Array) -> None:
        """From compiled code: a part's count rose. Counts beyond its `size` are padding."""
        before, after = jnp.minimum(before, size), jnp.minimum(after, size)
        stride = jnp.maximum(size // REPORTS, 1)
        due = (after // stride > before // stride) | ((after == size) & (before < size))
        lax.cond(due, lambda: jax.debug.callback(self._show_if, part, after, due), lambda: None)

    def _show_if(self, part: Array, finished: Array, due: Array) -> None:
        if due:  # under vmap both branches of a cond run
            self.show(int(part), int(finished))

    def show_share(self, share: float) -> None:
        """From the thread that waits for a kernel."""
        if (finished := int(share * self._total)) > self._finished.get(0, 0):
            self.show(0, finished)

    def show(self, part: int, finished: int) -> None:
        with self._lock:
            before = sum(self._finished.values())
            if before == self._total or finished <= self._finished.get(part, 0):
                self._finished, before = {}, 0
            self._finished[part] = finished
            after = sum(self._finished.values())
            text = f"{after:,} of {self._total:,} problems finished"
            if self._bar.is_live():
                self._bar.draw(after / self._total, text, last=after == self._total)
            elif LINES * after // self._total > LINES * before // self._total:
                print(text, file=sys.stderr, flush=True)

    def reset(self) -> None:
        """After a run, which may have been cut short."""
        with self._lock:
            self._finished = {}
            self._bar.close()
