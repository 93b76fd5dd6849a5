"""Solving a family: on one thread, on every core, or over a mesh of devices."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from conicjax.autodiff.derivatives import attach, run_differentiably
from conicjax.batch import threads
from conicjax.batch.devices import check_mesh, devices_of, explaining_closures, over_mesh
from conicjax.batch.footprint import is_faster_in_turn, survey
from conicjax.batch.lanes import run_lanes
from conicjax.batch.problem_batch import Family, in_chunks
from conicjax.batch.progress import Meter
from conicjax.core.checks import check_size
from conicjax.core.sharded_layout import automatically, explicit_axes_of, mesh_of
from conicjax.engine.engine import Tally
from conicjax.engine.result import Result, make_result
from conicjax.jaxtools.cache import ClosureJit
from conicjax.jaxtools.tangents import Selection
from conicjax.jaxtools.tracing import runs_now


def solve_family(family: Family, lanes: int | None, mesh: Mesh | None) -> Result:
    """The results, with the family's axes in front."""
    lanes = None if lanes is None else check_size("lanes", lanes, 1)
    if mesh is not None:
        check_mesh(mesh)
        if family.problem.options.callback is not None:
            raise ValueError("callback does not work with mesh=. Use progress or history instead.")
        if family.size:
            with explaining_closures():
                return _solve_on_mesh(family, lanes=lanes, mesh=mesh)
    if explicit_axes_of(family):
        return _solve_automatically(family, lanes=lanes)
    return _solve_in_place(family, lanes)


def _solve_in_place(family: Family, lanes: int | None) -> Result:
    family, found = survey(family)
    devices = devices_of(family)
    platform = next(iter(devices)).platform
    # Code of the user's that runs on the host need not be safe for threads.
    spread = platform == "cpu" and len(devices) == 1 and not found.calls_host
    cores = threads.usable_cores() if spread else 1
    width = lanes or threads.lanes_for_all(cores, family.size, found.lanes(platform))
    if lanes is None and spread and family.problem.options.differentiate == "implicit":
        # A traced batch may yet be mapped, exported or sharded, and then gets no kernel.
        frozen = lax.stop_gradient(family)
        lanes = 1 if runs_now(frozen) and is_faster_in_turn(frozen, found) else None
    return _solve(family, lanes or width, width, found.meter, family.shape, cores)


@ClosureJit
def _solve_automatically(family: Family, *, lanes: int | None) -> Result:
    solve = functools.partial(_solve_in_place, lanes=lanes)
    return automatically(solve, mesh_of(family), PartitionSpec())(family)


@ClosureJit
def _solve_on_mesh(family: Family, *, lanes: int | None, mesh: Mesh) -> Result:
    def solve(piece: Family) -> Result:
        piece, found = survey(piece)
        width = lanes or found.lanes(mesh.devices.flat[0].platform)
        return _solve(piece, width, width, found.meter, (piece.size,), cores=1)

    return over_mesh(solve, family, mesh)


def _solve(
    family: Family, lanes: int, width: int, meter: Meter | None, shape: tuple[int, ...], cores: int
) -> Result:
    """Derivatives are formed for `width` problems at a time."""
    if family.problem.options.differentiate == "unrolled":
        return _solve_unrolled(family, width, meter, shape)
    # Under a jax.grad with no jit around it, this leaves plain arrays, which threads can take.
    frozen = lax.stop_gradient(family)
    # Every thread fills all its lanes, so it runs the loop that one thread would.
    hands = min(cores, family.size // lanes)
    if hands > 1 and runs_now(frozen):
        tallies = threads.run_on_threads(_run, frozen, hands, count=hands, lanes=lanes, meter=meter)
    else:
        tallies = [_run(frozen, np.int32(0), count=1, lanes=lanes, meter=meter)]
    return _finish(family, tallies, width, shape)


def _real_size(family: Family) -> Array:
    """How many of a run's problems are not padding."""
    return jnp.clip(math.prod(family.shape) - family.first, 0, family.size)


@functools.partial(jax.jit, static_argnames=("count", "lanes", "meter"))
def _run(family: Family, hand: Array, *, count: int, lanes: int, meter: Meter | None) -> Tally:
    slots, real = threads.deal(family.size, hand, count)
    real = jnp.minimum(real, _real_size(family))
    report = None if meter is None else functools.partial(meter.report, family.first + hand, real)
    return run_lanes(family, slots, lanes, report)


@functools.partial(jax.jit, static_argnames=("lanes", "shape"))
def _finish(family: Family, hands: list[Tally], lanes: int, shape: tuple[int, ...]) -> Result:
    tallies = _with_derivatives(lanes, family, threads.collect(hands, family.size))
    return _results(family, tallies, shape)


def _results(family: Family, tallies: Tally, shape: tuple[int, ...]) -> Result:
    results = jax.vmap(lambda slot, tally: make_result(family.loop(slot).engine, tally))
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), results(family.slots, tallies))


@functools.partial(jax.jit, static_argnames=("lanes", "meter", "shape"))
def _solve_unrolled(
    family: Family, lanes: int, meter: Meter | None, shape: tuple[int, ...]
) -> Result:
    def solve(chunk: Family, _: None) -> Tally:
        tallies = jax.vmap(lambda i: run_differentiably(chunk.loop(i), chunk.start(i)).tally)(
            chunk.slots
        )
        if meter is not None:
            before = chunk.first - family.first
            # Counting from the statuses puts the report after the solves.
            after = before + jnp.count_nonzero(tallies.status).astype(jnp.int32)
            meter.report(family.first, _real_size(family), before, after)
        return tallies

    return _results(family, in_chunks(solve, family, None, lanes), shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(lanes: int, family: Family, tallies: Tally) -> Tally:
    """The tallies, with their implicit derivatives. Undifferentiated, it costs nothing."""
    return tallies


def _differentiate(
    lanes: int, primals: tuple[Family, Tally], tangents: tuple[Family, Tally]
) -> tuple[Tally, Tally]:
    family, tallies = primals
    moving = Selection.moving(tangents[0])

    # Reverse mode then keeps nothing of a chunk but its inputs.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def attach_all(chunk: Family, tallies: Tally) -> Tally:
        return jax.vmap(lambda slot, tally: attach(chunk.loop(slot), tally))(chunk.slots, tallies)

    def attached(leaves: list[Array]) -> Tally:
        return in_chunks(attach_all, moving.put(family, leaves), lax.stop_gradient(tallies), lanes)

    return jax.jvp(attached, (moving.take(family),), (moving.take(tangents[0]),))


_with_derivatives.defjvp(_differentiate, symbolic_zeros=True)
