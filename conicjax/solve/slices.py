"""Running a compiled loop a slice at a time, so that Ctrl-C is heard in between.

Where a loop is cut changes no result. The cuts follow from counts of operations, not from a clock.
"""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from conicjax.core.method import Method, MethodState
from conicjax.engine.objective import Objective
from conicjax.engine.options import NO_LIMIT
from conicjax.jaxtools.placement import Devices, are_cpus

C = TypeVar("C")

SLICE = 2e8  # operations, which take a CPU about a tenth of a second
BOOKKEEPING, PASSES = 1000, 10  # a turn's own operations: so many, and so many for each number kept
# An accelerator is taken to do so many operations in the time of one, and to spend that of so many
# on launching a turn's kernels. Neither is measured: they only set how soon Ctrl-C is heard.
SPEED_UP, LAUNCHES = 200, 200_000
# Where the trace does not show what a turn costs, a slice takes so many turns and this share of
# those so far. Ctrl-C then waits about that share of the time that the solve has run.
FEWEST_TURNS, SHARE = 4, 32


class TurnCost(NamedTuple):
    operations: float  # as far as they are known
    is_known: bool

    @classmethod
    def of(cls, objective: Objective, method: Method, state: MethodState) -> "TurnCost":
        function, n = objective.function, objective.layout.size
        calls = n if method.takes_passes or objective.grad == "forward" else 1
        own = BOOKKEEPING + PASSES * sum(leaf.size for leaf in jax.tree.leaves(state))
        own += n**3 if method.takes_passes else 0
        if function.operations == math.inf:
            return cls(own, is_known=False)
        iterates = method.needs is not None and not method.takes_passes
        is_known = not (function.has_while_loop or function.calls_host or iterates)
        return cls(own + calls * function.operations, is_known)

    def on(self, devices: Devices, lanes: int = 1) -> "TurnCost":
        """Of so many lanes, in the operations that a CPU would do meanwhile."""
        total = lanes * self.operations
        return self._replace(operations=total if are_cpus(devices) else LAUNCHES + total / SPEED_UP)

    def turns(self, taken: int) -> int:
        """The length of the next slice."""
        most = max(int(SLICE / self.operations), 1)
        return most if self.is_known else min(most, FEWEST_TURNS + taken // SHARE)


def in_slices(
    advance: Callable[[C, Any], tuple[C, Array]],
    carry: C,
    cost: TurnCost,
    stop: threading.Event | None = None,
) -> C:
    """Call `advance(carry, turns)` until it is done, or another thread says to stop.

    Beside the carry it returns how much is left to do, on each device.
    """
    if jax.process_count() > 1:  # they would all have to hear Ctrl-C at the same cut
        return advance(carry, np.int32(NO_LIMIT))[0]
    taken = 0
    while True:
        turns = cost.turns(taken)
        carry, left = advance(carry, np.int32(turns))
        taken += turns
        if not np.asarray(left).any() or (stop is not None and stop.is_set()):
            return carry
