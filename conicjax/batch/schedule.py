"""Solving a batch: on one thread, on every core, or over a mesh of devices."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from conicjax.autodiff.derivatives import run_differentiably, with_implicit_derivatives
from conicjax.batch import threads
from conicjax.batch.devices import check_mesh, devices_of, explaining_closures, over_mesh
from conicjax.batch.footprint import is_faster_in_turn, trace_batch
from conicjax.batch.lanes import run_lanes
from conicjax.batch.problem_batch import ProblemBatch, in_chunks
from conicjax.batch.progress import ProgressMeter
from conicjax.core.checks import check_size
from conicjax.core.sharded_layout import explicit_axes_of, mesh_of, with_auto_sharding
from conicjax.engine.engine import Summary
from conicjax.engine.result import Result, make_result
from conicjax.jaxtools.cache import ClosureJit
from conicjax.jaxtools.tangents import LeafSelection
from conicjax.jaxtools.tracing import runs_now


def solve_batch(batch: ProblemBatch, lanes: int | None, mesh: Mesh | None) -> Result:
    """The results, with the batch's axes in front."""
    lanes = None if lanes is None else check_size("lanes", lanes, 1)
    if mesh is not None:
        check_mesh(mesh)
        if batch.problem.options.callback is not None:
            raise ValueError("callback does not work with mesh=. Use progress or history instead.")
        if batch.size:
            with explaining_closures():
                return _solve_on_mesh(batch, lanes=lanes, mesh=mesh)
    if explicit_axes_of(batch):
        return _solve_automatically(batch, lanes=lanes)
    return _solve_in_place(batch, lanes)


def _solve_in_place(batch: ProblemBatch, lanes: int | None) -> Result:
    batch, footprint = trace_batch(batch)
    devices = devices_of(batch)
    platform = next(iter(devices)).platform
    # Code of the user's that runs on the host need not be safe for threads.
    spread = platform == "cpu" and len(devices) == 1 and not footprint.calls_host
    cores = threads.usable_cores() if spread else 1
    width = lanes or threads.lanes_for_all(cores, batch.size, footprint.lanes(platform))
    if lanes is None and spread and batch.problem.options.differentiate == "implicit":
        # A traced batch may yet be mapped, exported or sharded, and then gets no kernel.
        frozen = lax.stop_gradient(batch)
        lanes = 1 if runs_now(frozen) and is_faster_in_turn(frozen, footprint) else None
    return _solve(batch, lanes or width, width, footprint.meter, batch.shape, cores)


@ClosureJit
def _solve_automatically(batch: ProblemBatch, *, lanes: int | None) -> Result:
    solve = functools.partial(_solve_in_place, lanes=lanes)
    return with_auto_sharding(solve, mesh_of(batch), PartitionSpec())(batch)


@ClosureJit
def _solve_on_mesh(batch: ProblemBatch, *, lanes: int | None, mesh: Mesh) -> Result:
    def solve(piece: ProblemBatch) -> Result:
        piece, footprint = trace_batch(piece)
        width = lanes or footprint.lanes(mesh.devices.flat[0].platform)
        return _solve(piece, width, width, footprint.meter, (piece.size,), cores=1)

    return over_mesh(solve, batch, mesh)


def _solve(
    batch: ProblemBatch,
    lanes: int,
    width: int,
    meter: ProgressMeter | None,
    shape: tuple[int, ...],
    cores: int,
) -> Result:
    """Derivatives are formed for `width` problems at a time."""
    if batch.problem.options.differentiate == "unrolled":
        return _solve_unrolled(batch, width, meter, shape)
    # Under a jax.grad with no jit around it, this leaves plain arrays, which threads can take.
    frozen = lax.stop_gradient(batch)
    # Every thread fills all its lanes, so it runs the loop that one thread would.
    workers = min(cores, batch.size // lanes)
    if workers > 1 and runs_now(frozen):
        summaries = threads.run_on_threads(
            _run, frozen, workers, count=workers, lanes=lanes, meter=meter
        )
    else:
        summaries = [_run(frozen, np.int32(0), count=1, lanes=lanes, meter=meter)]
    return _finish(batch, summaries, width, shape)


def _real_size(batch: ProblemBatch) -> Array:
    """How many of a run's problems are not padding."""
    return jnp.clip(math.prod(batch.shape) - batch.first, 0, batch.size)


@functools.partial(jax.jit, static_argnames=("count", "lanes", "meter"))
def _run(
    batch: ProblemBatch, worker: Array, *, count: int, lanes: int, meter: ProgressMeter | None
) -> Summary:
    slots, real = threads.assign_slots(batch.size, worker, count)
    real = jnp.minimum(real, _real_size(batch))
    report = None if meter is None else functools.partial(meter.report, batch.first + worker, real)
    return run_lanes(batch, slots, lanes, report)


@functools.partial(jax.jit, static_argnames=("lanes", "shape"))
def _finish(
    batch: ProblemBatch, workers: list[Summary], lanes: int, shape: tuple[int, ...]
) -> Result:
    summaries = _with_derivatives(lanes, batch, threads.collect(workers, batch.size))
    return _results(batch, summaries, shape)


def _results(batch: ProblemBatch, summaries: Summary, shape: tuple[int, ...]) -> Result:
    results = jax.vmap(lambda slot, summary: make_result(batch.loop(slot).engine, summary))
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), results(batch.slots, summaries))


@functools.partial(jax.jit, static_argnames=("lanes", "meter", "shape"))
def _solve_unrolled(
    batch: ProblemBatch, lanes: int, meter: ProgressMeter | None, shape: tuple[int, ...]
) -> Result:
    def solve(chunk: ProblemBatch, _: None) -> Summary:
        summaries = jax.vmap(lambda i: run_differentiably(chunk.loop(i), chunk.start(i)).summary)(
            chunk.slots
        )
        if meter is not None:
            before = chunk.first - batch.first
            # Counting from the statuses puts the report after the solves.
            after = before + jnp.count_nonzero(summaries.status).astype(jnp.int32)
            meter.report(batch.first, _real_size(batch), before, after)
        return summaries

    return _results(batch, in_chunks(solve, batch, None, lanes), shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(lanes: int, batch: ProblemBatch, summaries: Summary) -> Summary:
    """The summaries, with their implicit derivatives. Undifferentiated, it costs nothing."""
    return summaries


def _differentiate(
    lanes: int, primals: tuple[ProblemBatch, Summary], tangents: tuple[ProblemBatch, Summary]
) -> tuple[Summary, Summary]:
    batch, summaries = primals
    moving = LeafSelection.moving(tangents[0])

    # Reverse mode then keeps nothing of a chunk but its inputs.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def attach_all(chunk: ProblemBatch, summaries: Summary) -> Summary:
        return jax.vmap(lambda slot, summary: with_implicit_derivatives(chunk.loop(slot), summary))(
            chunk.slots, summaries
        )

    def attached(leaves: list[Array]) -> Summary:
        return in_chunks(attach_all, moving.put(batch, leaves), lax.stop_gradient(summaries), lanes)

    return jax.jvp(attached, (moving.take(batch),), (moving.take(tangents[0]),))


_with_derivatives.defjvp(_differentiate, symbolic_zeros=True)
