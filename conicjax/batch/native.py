"""A batch as one kernel, whose threads take its problems a group of lanes at a time."""

from typing import Any

from jax import Array

from conicjax.batch.lanes import run_lanes
from conicjax.batch.problem_batch import ProblemBatch
from conicjax.batch.progress import ProgressMeter
from conicjax.engine.engine import Summary
from conicjax.engine.route import may_take_kernel, on_kernel
from conicjax.jaxtools.compiled import Interruptible, Recent, returns_nothing
from conicjax.jaxtools.placement import Devices
from conicjax.kernel import NO_TICKET, watched


def may_be_kernel(batch: ProblemBatch, devices: Devices | None, is_watched: bool) -> bool:
    """`is_watched` if Python waits for it, and so can show its progress."""
    options = batch.problem.options
    talks = options.callback is not None or (batch.counts_problems and not is_watched)
    return batch.size > 0 and may_take_kernel(batch.objective, options, devices, talks)


def _one(batch: ProblemBatch, slot: Array) -> Summary:
    return batch.loop(slot).run(batch.start(slot)).summary


def summaries_of(ticket: Any, batch: ProblemBatch, *, lanes: int) -> Summary | None:
    """If a kernel serves. Should XLA run the program after all, it does so in this many lanes."""

    def by_xla(batch: ProblemBatch) -> Summary:
        return run_lanes(batch, batch.slots, lanes)

    options = batch.problem.options
    return on_kernel(_one, options, batch, count=batch.size, by_xla=by_xla, ticket=ticket)


_eager, _traced = Interruptible(summaries_of), Recent(summaries_of)


def solve(
    batch: ProblemBatch, lanes: int, now: bool, meter: ProgressMeter | None
) -> Summary | None:
    if not now:
        return _traced(NO_TICKET, batch, lanes=lanes)
    program = _eager.program_for(NO_TICKET, batch, lanes=lanes)
    if returns_nothing(program):
        return None
    report = None if meter is None else meter.show_share
    summaries = watched(lambda ticket: program(ticket, batch), report)
    if report is not None:
        report(1)
    return summaries
