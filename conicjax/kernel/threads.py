"""The threads around a kernel: how many it may use, and waiting for it so that Ctrl-C is heard."""

import concurrent.futures
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from conicjax.jaxtools.compiled import in_background
from conicjax.kernel.runtime import runtime

R = TypeVar("R")

LOOK_EVERY = 0.05  # seconds


def usable_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def watched(run: Callable[[Any], R], report: Callable[[float], None] | None = None) -> R:
    """`run(ticket)` on another thread, while this one waits and reports the share that is done.

    On Ctrl-C the kernel that was given the ticket leaves each loop at its next test.
    """
    with runtime().ticket() as (number, ticket):
        future = in_background(lambda: jax.block_until_ready(run(np.int32(number))))
        try:
            while True:
                try:
                    return future.result(LOOK_EVERY)
                except concurrent.futures.TimeoutError:
                    if report is not None and ticket.groups:
                        report(ticket.finished / ticket.groups)
        finally:
            ticket.stop = 1
            future.exception()  # the ticket must not serve another call until this one has ended
