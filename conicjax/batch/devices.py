"""Where arrays live, and sharing a batch out over a mesh of devices."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from conicjax.batch.problem_batch import ProblemBatch, join
from conicjax.core.layout import PyTree
from conicjax.core.sharded_layout import mesh_of, with_auto_sharding
from conicjax.jaxtools.errors import is_sharded_closure
from conicjax.jaxtools.tracing import is_traced, setting


def devices_of(tree: PyTree) -> set[Any]:
    """The devices that a computation on these arrays runs on, as far as they show it."""
    arrays = [a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array) and not is_traced(a)]
    if devices := {d for array in arrays if array.committed for d in array.sharding.device_set}:
        return devices
    default = setting("default_device")
    if default is None or isinstance(default, str):
        default = jax.local_devices(backend=default)[0]
    return {default}


def check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, Mesh) or mesh.empty:
        raise TypeError(f"mesh must be a Mesh of devices, as from jax.make_mesh, got {mesh!r}.")


@contextlib.contextmanager
def explaining_closures() -> Iterator[None]:
    try:
        yield
    except NotImplementedError as error:
        if not is_sharded_closure(error):
            raise
        raise ValueError(
            "With mesh=, fun cannot close over an array that lies on a mesh with explicit axes. "
            "Pass the array through args."
        ) from error


def over_mesh(solve: Callable[[ProblemBatch], PyTree], batch: ProblemBatch, mesh: Mesh) -> PyTree:
    """`solve` on an equal run of the batch on each device, over all the axes of the mesh.

    The results stay spread out where they divide evenly. Across processes each gets them all, as
    it could not otherwise print or save them.
    """
    spread = PartitionSpec(mesh.axis_names)
    even = batch.shape[0] % mesh.size == 0 and not mesh.is_multi_process
    placed = spread if even else PartitionSpec()
    free = mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))

    def solve_own(shared: ProblemBatch, rows: list[Array]) -> PyTree:
        return jax.tree.map(lambda a: a[None], solve(shared.piece([row[0] for row in rows])))

    def solve_all(batch: ProblemBatch) -> PyTree:
        specs = (PartitionSpec(), spread)
        each = jax.shard_map(
            solve_own, mesh=free, in_specs=specs, out_specs=spread, check_vma=False
        )
        results = join(each(*batch.pieces(mesh.size)), batch.size)
        results = jax.tree.map(lambda a: a.reshape(batch.shape + a.shape[1:]), results)
        return lax.with_sharding_constraint(results, NamedSharding(free, placed))

    # Inputs typed by an explicit mesh get results typed by it too.
    typed = PartitionSpec(mesh.explicit_axes) if even and mesh.explicit_axes else PartitionSpec()
    return with_auto_sharding(solve_all, mesh_of(batch), typed)(batch)
