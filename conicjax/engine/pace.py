"""For calls outside `jit`: when to leave the host loop, and how long a fused one runs at a time."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from conicjax.engine.options import NO_LIMIT, Options
from conicjax.jaxtools.light.function import LightFunction
from conicjax.jaxtools.placement import devices_of

C = TypeVar("C")

# Compiling a fused loop takes a few seconds. It is done once the host loop has cost this many in
# one call, or in all calls: a call that is repeated will likely be repeated again. The seconds are
# reckoned from counts, since with a clock a script would not round the same way in every run.
IN_ONE_CALL, IN_ALL_CALLS = 2.0, 0.3
CALL = 2e-3  # the seconds that the host loop takes to set out and to hand back a result
OPERATION = 1e-9  # the seconds for one of those that `Objective.cost` counts
# Code that was compiled in haste takes these seconds more for a turn, and times as long for the
# arithmetic in it.
HASTY_TURN, HASTY_FACTOR = 1e-5, 5
SLICE = 0.25  # the seconds that a fused loop runs between chances to hear Ctrl-C
GROWTH = 32  # the most that a slice outlasts those seen, whose turns may have been cheaper ones

SPREAD = "with a mesh, or with arrays on several devices"
TRANSFORMED = "under jit, vmap, grad or another transform, nor with jit disabled"


class Pace:
    """What the calls so far have shown of one objective, method and set of options."""

    def __init__(self) -> None:
        self.spent = 0.0  # the seconds that a fused loop would have saved
        self.turns = 1  # for the next slice
        self._slow = False

    def note(self, turns: int, seconds: float) -> None:
        """Size the next slice. One slow slice says little, since it may have had to compile."""
        growth = SLICE / max(seconds, SLICE / GROWTH)
        fitting = int(min(max(turns * growth, 1), NO_LIMIT // 2))
        was_slow, self._slow = self._slow, seconds > SLICE
        self.turns = fitting if was_slow and self._slow else max(fitting, self.turns)

    def allowance(self, loop: str, patience: float = IN_ALL_CALLS) -> float:
        """The seconds that this call may lose in the host loop."""
        if loop == "auto":
            return IN_ONE_CALL if self.spent < patience else 0
        return math.inf if loop == "host" else 0


def in_slices(
    advance: Callable[[C, Any], tuple[C, Array]],
    carry: C,
    pace: Pace,
    stop: threading.Event | None = None,
) -> C:
    """Call `advance(carry, turns)` until it is done, or another thread says to stop.

    Beside the carry it returns pairs, one for each device: the turns taken, and 0 if it is done.
    """
    if jax.process_count() > 1:  # they would all have to cut at the same turn
        return advance(carry, np.int32(NO_LIMIT))[0]
    while True:
        began = time.perf_counter()
        carry, report = advance(carry, np.int32(pace.turns))
        taken, left = np.asarray(report).reshape(-1, 2).max(axis=0).tolist()
        pace.note(taken, time.perf_counter() - began)
        if not left or (stop is not None and stop.is_set()):
            return carry


def gains_little(overhead: float, cost: float) -> bool:
    """Whether the host's overhead in a turn is under a tenth of an objective of this cost."""
    return 10 * overhead < OPERATION * cost < math.inf


def loss_by_haste(turn: LightFunction, cost: float, inputs: object) -> float:
    """The seconds that code compiled in haste would lose in a turn, or 0 if it would lose much."""
    loss = HASTY_TURN + HASTY_FACTOR * (turn.seconds_for_numbers + OPERATION * cost)
    on_cpu = all(device.platform == "cpu" for device in devices_of(inputs))
    return loss if on_cpu and 10 * loss < turn.overhead else 0


def refuse_host_loop(options: Options, obstacle: str) -> None:
    if options.loop == "host":
        raise ValueError(f"loop='host' does not work {obstacle}. Use loop='auto'.")
