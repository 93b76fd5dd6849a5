"""Sizing a batch's lanes by what one problem holds."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from conicjax.autodiff import lagrangian, linear_solve, unrolled
from conicjax.batch.problem_batch import ProblemBatch, described, is_mapped
from conicjax.batch.progress import ProgressMeter
from conicjax.core.memory import bytes_of, check_room, check_total, total_memory
from conicjax.core.sharded_layout import mesh_of, with_auto_sharding
from conicjax.engine.certificate.verdict import COMPLETE_UP_TO
from conicjax.engine.constraints.objective import ConstrainedObjective
from conicjax.engine.engine import EngineState
from conicjax.engine.loop import Loop
from conicjax.jaxtools.compiled import Recent
from conicjax.jaxtools.jaxprs import DataFlow
from conicjax.jaxtools.module import Module, static
from conicjax.jaxtools.placement import Devices, are_cpus
from conicjax.solve.slices import TurnCost

# A CPU's most lanes, and the most numbers that they hold together. 128 to 256 lanes measure
# alike, and 2**18 numbers are twice a core's cache.
CPU_LANES, CPU_NUMBERS = 128, 2**18
CACHED = 2**15  # so many shared numbers stay in a core's cache from one problem to the next
# cuSOLVER's workspace for the eigenvalues of a batch is not in XLA's plan, and grows with it.
MOST_EIGENPROBLEMS = 2**14


class LaneBytes(NamedTuple):
    """The first two are exact. The others are meant to exceed what XLA plans for a GPU."""

    result: int
    state: int
    solve: int
    derivative: int


class Widths(NamedTuple):
    """How many problems are worked on at once."""

    solve: int
    derivative: int


class Footprint(Module):
    """It is all static, and cached as a compiled function is."""

    method: str = static()  # its description
    own: int = static()  # roughly how many numbers a lane's turn touches
    shared: int = static()  # how many the objective reads that all lanes share
    shares_matrix: bool = static()  # lanes then make one matrix product of their many
    sizes: LaneBytes = static()
    takes_eigenvalues: bool = static()  # in each turn
    calls_host: bool = static()
    meter: ProgressMeter | None = static()
    cost: TurnCost = static()  # of one lane

    @property
    def is_faster_in_turn(self) -> bool:
        """Whether one CPU core does better with one problem at a time.

        XLA makes one kernel of a small loop. Lanes win only where they turn many passes over a
        matrix that outgrows the cache into one.
        """
        return not self.shares_matrix or self.shared <= CACHED

    def widths(self, batch: ProblemBatch, devices: Devices, runs: int = 1) -> Widths:
        """For each of so many equal runs of the batch, which share these devices."""
        if are_cpus(devices):
            # One pass over large shared data serves every lane, which outweighs leaving the cache.
            fitting = max(CPU_NUMBERS, self.shared) // self.own
            lanes = min(CPU_LANES, 2 ** max(fitting.bit_length() - 1, 0))
            return Widths(lanes, lanes)
        # Half of what the inputs and two copies of the results leave. The rest is the user's.
        # Under jit they may be spread over more devices than these, and so seem to leave nothing.
        memory = total_memory(devices)
        left = max(memory - bytes_of(batch) - 2 * batch.size * self.sizes.result, memory // 16)
        room, size = left // runs // 2, -(-batch.size // runs)
        most = MOST_EIGENPROBLEMS if self.takes_eigenvalues else size
        limits = (self.sizes.solve, most), (self.sizes.derivative, MOST_EIGENPROBLEMS)
        return Widths(*(max(min(room // each, most, size), 1) for each, most in limits))

    def check(self, batch: ProblemBatch, lanes: int | None, devices: Devices) -> None:
        """Refuse a batch that these devices cannot hold, with the user's `lanes`."""
        what, remedy = described(batch.shape), "Solve them in parts."
        if batch.problem.options.history:
            what, remedy = f"{what}, with history=True,", "Lower max_steps, or solve them in parts."
        check_room(what, batch.size, "results", self.sizes.result, remedy, devices)
        states = min(lanes or 1, batch.size) * self.sizes.state
        least = bytes_of(batch) + batch.size * self.sizes.result + states
        remedy = "Lower lanes, or solve the problems in parts." if lanes else remedy
        check_total(what, least, remedy, devices)


def footprint_of(batch: ProblemBatch) -> Footprint:
    """Nothing is compiled or run."""
    return _measure.eval_shape(batch)


@Recent
def _measure(batch: ProblemBatch) -> Footprint:
    return with_auto_sharding(_measure_lane, mesh_of(batch), PartitionSpec())(batch)


def _measure_lane(batch: ProblemBatch) -> Footprint:
    slot, objective, options = jnp.int32(0), batch.objective, batch.problem.options
    state, loop = batch.start(slot), batch.loop(slot)
    method, mapped = loop.engine.method, list(map(is_mapped, batch.problem.arrays))
    flow = objective.function.data_flow([True] * len(objective.layout.shapes) + mapped)
    passes = objective.layout.size if method.takes_passes else 1
    cost = TurnCost.of(objective, method, state.method)
    calls_host = options.callback is not None or objective.function.calls_host
    calls_host |= objective.pattern is not None
    return Footprint(
        method=method.description,
        own=passes * flow.own + sum(leaf.size for leaf in jax.tree.leaves(state)),
        shared=flow.shared,
        shares_matrix=flow.shares_matrix,
        sizes=_lane_bytes(loop, state, flow),
        takes_eigenvalues=method.needs == "hessian",
        calls_host=calls_host,
        cost=cost._replace(is_known=cost.is_known and not calls_host),
        meter=ProgressMeter(math.prod(batch.shape)) if batch.counts_problems else None,
    )


def _lane_bytes(loop: Loop, state: EngineState, flow: DataFlow) -> LaneBytes:
    """A pass of autodiff is taken to make as many numbers as a call of the objective."""
    layout, held = loop.engine.layout, bytes_of(state)
    n, itemsize = layout.size, layout.dtype.itemsize
    whole = loop.engine.method.takes_passes or loop.objective.may_form_jacobian
    passes = n if whole or loop.objective.grad == "forward" else 1
    passes = max(passes, getattr(loop.objective.pattern, "num_colours", 1))
    certificate = 6 * n * n if n <= COMPLETE_UP_TO else 16 * n
    # A turn keeps the old state beside the new.
    solve = 2 * held + itemsize * ((1 + passes) * flow.own + 2 * flow.taped + certificate)
    own = flow.own + flow.taped
    if constrained := isinstance(loop.objective, ConstrainedObjective):
        m = loop.objective.row_layout.size
        solve += itemsize * 12 * (m + n) * n  # for the quadratic program
        n += lagrangian.most_active(m, n)
    if loop.options.differentiate == "unrolled":
        derivative = unrolled.MOST_STATES * held + 2 * solve
    elif n <= linear_solve.DIRECT_LIMIT or constrained:
        derivative = itemsize * ((2 + min(n, linear_solve.COLUMNS)) * own + 12 * n * n)
    else:
        derivative = itemsize * (3 * own + 24 * n)
    return LaneBytes(bytes_of(state.summary), held, solve, derivative)
