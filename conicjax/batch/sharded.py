"""A batch over the devices of `mesh=`, or without one on arrays whose types name a mesh."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from conicjax.batch.devices import MeshRun
from conicjax.batch.footprint import trace_batch
from conicjax.batch.lanes import Carry
from conicjax.batch.problem_batch import ProblemBatch
from conicjax.batch.results import finish, solve_unrolled
from conicjax.batch.share import Share, solve_whole
from conicjax.core.sharded_layout import mesh_of, with_auto_sharding
from conicjax.engine.engine import Summary
from conicjax.engine.pace import Pace, in_slices
from conicjax.engine.result import Result
from conicjax.jaxtools.cache import ClosureJit
from conicjax.jaxtools.interruptible import Interruptible
from conicjax.jaxtools.placement import devices_of
from conicjax.jaxtools.tracing import is_eager
from conicjax.jaxtools.watch import Version, current_version


def solve_sharded(batch: ProblemBatch, lanes: int | None, mesh: Mesh | None) -> Result:
    if not (is_eager(batch) and batch.size):
        return _traced_stage(batch, None, stage=_whole, lanes=lanes, mesh=mesh)
    version = current_version()
    stage = functools.partial(_eager_stage, batch, lanes=lanes, mesh=mesh, version=version)
    carry = in_slices(
        lambda carry, turns: stage(turns, carry, stage=_advance), stage(None, stage=_begin), Pace()
    )
    return stage(None, carry.summaries, stage=_finish)


def _run_stage(
    batch: ProblemBatch,
    turns: Array | None,
    *own: Any,
    stage: Callable[..., Any],
    lanes: int | None,
    mesh: Mesh | None,
    version: Version = (),  # only to key a cache
) -> Any:
    """`stage` on each device's share, and on its `own` row of what the stage before returned."""
    device = next(iter(devices_of(batch))) if mesh is None else mesh.devices.flat[0]

    def on_share(run: ProblemBatch, turns: Array | None, *own: Any) -> Any:
        run, footprint = trace_batch(run)
        share = Share.of(run, footprint, lanes or footprint.lanes(device.platform))
        return stage(share, run.shape if mesh is None else (run.size,), turns, *own)

    if mesh is None:
        return with_auto_sharding(on_share, mesh_of(batch), PartitionSpec())(batch, turns, *own)
    runs = MeshRun(batch=batch, shared=turns, mesh=mesh)
    return (
        runs.results(on_share, *own) if stage in (_whole, _finish) else runs.stacks(on_share, *own)
    )


_traced_stage, _eager_stage = ClosureJit(_run_stage, watched=True), Interruptible(_run_stage)


def _whole(share: Share, shape: tuple[int, ...], _: None) -> Result:
    if share.batch.problem.options.differentiate == "unrolled":
        return solve_unrolled(share.batch, share.lanes, share.meter, shape)
    return _finish(share, shape, None, solve_whole(lax.stop_gradient(share)))


def _begin(share: Share, *_: object) -> Carry:
    return share.begin()


def _advance(share: Share, _: object, turns: Array, carry: Carry) -> tuple[Carry, Array]:
    return share.advance(carry, turns)


def _finish(share: Share, shape: tuple[int, ...], _: None, summaries: Summary) -> Result:
    return finish(share.batch, [summaries], share.lanes, shape)
