"""Solving a batch: on one thread, on every core, or over a mesh of devices."""

from jax import lax
from jax.sharding import Mesh

from conicjax.batch import native, threads
from conicjax.batch.footprint import Footprint, footprint_of
from conicjax.batch.problem_batch import ProblemBatch
from conicjax.batch.results import finish, solve_unrolled
from conicjax.batch.sharded import solve_sharded
from conicjax.batch.share import Share, solve_in_slices, solve_whole
from conicjax.core.checks import check_size
from conicjax.core.sharded_layout import explicit_axes_of
from conicjax.engine.options import SPREAD, TRANSFORMED, Options, refuse_host_loop
from conicjax.engine.result import Result, naming, ran_on
from conicjax.jaxtools.placement import are_cpus, devices_if_whole, devices_in_reach, devices_of
from conicjax.jaxtools.tracing import is_eager, runs_now
from conicjax.kernel import usable_cores


def solve_batch(
    batch: ProblemBatch, options: Options, lanes: int | None, mesh: Mesh | None
) -> Result:
    """The results, with the batch's axes in front."""
    lanes = None if lanes is None else check_size("lanes", lanes, 1)
    if not is_eager(batch):
        refuse_host_loop(options, TRANSFORMED)
    if mesh is not None and options.callback is not None:
        raise ValueError("callback does not work with mesh=. Use progress or history instead.")
    mesh = mesh if batch.size else None
    footprint = footprint_of(batch)
    devices = devices_in_reach(batch) if mesh is None else list(mesh.devices.flat)
    footprint.check(batch, lanes, devices)
    if mesh is None and not explicit_axes_of(batch.problem):
        return naming(footprint.method, _solve_in_place(batch, footprint, lanes))
    refuse_host_loop(options, SPREAD)
    return naming(footprint.method, solve_sharded(batch, footprint, lanes, mesh))


def _solve_in_place(batch: ProblemBatch, footprint: Footprint, lanes: int | None) -> Result:
    devices = devices_of(batch)
    # Code of the user's that runs on the host need not be safe for threads.
    threaded = are_cpus(devices) and len(devices) == 1 and not footprint.calls_host
    cores = usable_cores() if threaded else 1
    widths = footprint.widths(batch, devices)
    width, chunk = (lanes or threads.lanes_for_all(cores, batch.size, w) for w in widths)
    # Under a jax.grad with no jit around it, this leaves plain arrays, which threads can take.
    eager = is_eager(batch)
    frozen = batch if eager else lax.stop_gradient(batch)
    now = bool(batch.size) and (eager or runs_now(frozen))
    if lanes is None and threaded and batch.size and footprint.is_faster_in_turn:
        lanes = 1
    how = {"lanes": chunk, "shape": batch.shape}
    try:
        if native.may_be_kernel(batch, devices_if_whole(batch), is_watched=now):
            found = native.solve(frozen, lanes or width, now, footprint.meter)
            if found is not None:
                return ran_on("kernel", finish(batch, [found], **how))
        # Outside any transform no derivative is taken, so it does not matter how one would be.
        if batch.problem.options.differentiate == "unrolled" and not eager:
            return ran_on("fused", solve_unrolled(batch, meter=footprint.meter, **how))
        # Every thread fills all its lanes, so it runs the loop that one thread would.
        workers = max(min(cores, batch.size // (lanes or width)), 1) if now else 1
        share = Share.of(frozen, footprint.meter, lanes or width, workers)
        cost = footprint.cost.on(devices, share.lanes)
        summaries = solve_in_slices(share, cost) if now else [solve_whole(share)]
        return ran_on("fused", finish(batch, summaries, **how))
    finally:
        if now and footprint.meter is not None:
            footprint.meter.reset()
