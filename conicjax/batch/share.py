"""One worker's share of a batch: solved whole, or in slices between which Ctrl-C is heard."""

import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conicjax.batch import threads
from conicjax.batch.lanes import Carry, ProgressCallback, advance_lanes, fill_lanes, run_lanes
from conicjax.batch.problem_batch import ProblemBatch
from conicjax.batch.progress import ProgressMeter
from conicjax.engine.engine import Summary
from conicjax.jaxtools.compiled import Interruptible, Recent
from conicjax.jaxtools.module import Module, static
from conicjax.solve.slices import TurnCost, in_slices


class Share(Module):
    batch: ProblemBatch
    worker: Array | np.int32
    workers: int = static()
    lanes: int = static()
    meter: ProgressMeter | None = static()

    @classmethod
    def of(
        cls, batch: ProblemBatch, meter: ProgressMeter | None, lanes: int, workers: int = 1
    ) -> "Share":
        """The first worker's."""
        return cls(batch=batch, worker=np.int32(0), workers=workers, lanes=lanes, meter=meter)

    def _slots(self) -> tuple[Array, ProgressCallback | None]:
        slots, real = threads.assign_slots(self.batch.size, self.worker, self.workers)
        if self.meter is None:
            return slots, None
        part, size = self.batch.first + self.worker, jnp.minimum(real, self.batch.real_size)
        return slots, functools.partial(self.meter.report, part, size)

    def solve(self) -> Summary:
        slots, report = self._slots()
        return run_lanes(self.batch, slots, self.lanes, report)

    def begin(self) -> Carry:
        return fill_lanes(self.batch, self._slots()[0], self.lanes)

    def advance(self, carry: Carry, turns: Array) -> tuple[Carry, Array]:
        """The carry after a slice, and how many problems are left."""
        slots, report = self._slots()
        carry = advance_lanes(self.batch, slots, carry, report, turns)
        return carry, len(slots) - carry.finished


solve_whole = Recent(Share.solve)
_begin, _advance = Recent(Share.begin), Interruptible(Share.advance, donate_argnums=1)


def solve_in_slices(share: Share, cost: TurnCost) -> list[Summary]:
    """The shares of all the workers, each on a thread, from one compilation.

    `cost` is that of a turn of one worker's lanes.
    """
    share = jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), share)
    shares = [share.replace(worker=np.int32(worker)) for worker in range(share.workers)]
    carries = list(map(_begin, shares))
    # JAX's settings are local to a thread, so all that reads them happens in the caller's.
    advance = _advance.program_for(shares[0], carries[0], np.int32(0))

    def run(worker: int, stop: threading.Event) -> Summary:
        step = functools.partial(advance, shares[worker])
        return in_slices(step, carries[worker], cost, stop).summaries

    return threads.run_on_threads(run, share.workers)
