"""A batch over the devices of `mesh=`, or without one on arrays whose types name a mesh."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from conicjax.batch import native
from conicjax.batch.devices import MeshRun
from conicjax.batch.footprint import Footprint, Widths
from conicjax.batch.lanes import Carry
from conicjax.batch.problem_batch import ProblemBatch
from conicjax.batch.progress import ProgressMeter
from conicjax.batch.results import finish, solve_unrolled
from conicjax.batch.share import Share, solve_whole
from conicjax.core.sharded_layout import mesh_of, with_auto_sharding
from conicjax.engine.engine import Summary
from conicjax.engine.result import Result, ran_on
from conicjax.jaxtools.compiled import Interruptible, Recent, returns_nothing
from conicjax.jaxtools.placement import devices_of
from conicjax.jaxtools.tracing import is_eager
from conicjax.kernel import NO_TICKET, watched
from conicjax.solve.slices import in_slices


class _Results(NamedTuple):
    shape: tuple[int, ...]
    lanes: int  # so many are differentiated at once


def solve_sharded(
    batch: ProblemBatch, footprint: Footprint, lanes: int | None, mesh: Mesh | None
) -> Result:
    devices = devices_of(batch) if mesh is None else list(mesh.devices.flat)
    runs = 1 if mesh is None else mesh.size
    widths = Widths(lanes, lanes) if lanes else footprint.widths(batch, devices, runs)
    placed = {"meter": footprint.meter, "widths": widths, "mesh": mesh}
    if native.may_be_kernel(batch, None if mesh is None else devices, is_watched=False):
        if is_eager(batch):
            program = _eager_stage.program_for(batch, NO_TICKET, stage=_natively, **placed)
            run = functools.partial(program, batch)
            result = None if returns_nothing(program) else watched(run)
        else:
            result = _traced_stage(batch, NO_TICKET, stage=_natively, **placed)
        if result is not None:
            return ran_on("kernel", result)
    if not (is_eager(batch) and batch.size):
        return ran_on("fused", _traced_stage(batch, None, stage=_whole, **placed))
    stage = functools.partial(_eager_stage, batch, **placed)
    carry = in_slices(
        lambda carry, turns: stage(turns, carry, stage=_advance),
        stage(None, stage=_begin),
        footprint.cost.on(devices, widths.solve),
    )
    return ran_on("fused", stage(None, carry.summaries, stage=_finish))


def _run_stage(
    batch: ProblemBatch,
    turns: Array | None,
    *own: Any,
    stage: Callable[..., Any],
    meter: ProgressMeter | None,
    widths: Widths,
    mesh: Mesh | None,
) -> Any:
    """`stage` on each device's share, and on its `own` row of what the stage before returned."""

    def on_share(run: ProblemBatch, turns: Array | None, *own: Any) -> Any:
        results = _Results(run.shape if mesh is None else (run.size,), widths.derivative)
        return stage(Share.of(run, meter, widths.solve), results, turns, *own)

    if mesh is None:
        return with_auto_sharding(on_share, mesh_of(batch), PartitionSpec())(batch, turns, *own)
    runs = MeshRun(batch=batch, shared=turns, mesh=mesh)
    return (
        runs.results(on_share, *own)
        if stage in (_whole, _natively, _finish)
        else runs.stacks(on_share, *own)
    )


_traced_stage = Recent(_run_stage)
_eager_stage = Interruptible(_run_stage)


def _whole(share: Share, results: _Results, _: None) -> Result:
    if share.batch.problem.options.differentiate == "unrolled":
        return solve_unrolled(share.batch, meter=share.meter, **results._asdict())
    return _finish(share, results, None, solve_whole(lax.stop_gradient(share)))


def _natively(share: Share, results: _Results, ticket: Array) -> Result | None:
    found = native.summaries_of(ticket, lax.stop_gradient(share.batch), lanes=share.lanes)
    return None if found is None else _finish(share, results, None, found)


def _begin(share: Share, *_: object) -> Carry:
    return share.begin()


def _advance(share: Share, _: object, turns: Array, carry: Carry) -> tuple[Carry, Array]:
    return share.advance(carry, turns)


def _finish(share: Share, results: _Results, _: None, summaries: Summary) -> Result:
    return finish(share.batch, [summaries], **results._asdict())
