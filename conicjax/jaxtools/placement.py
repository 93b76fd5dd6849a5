"""Where arrays live, and programs run."""

import contextlib
from collections.abc import Callable, Collection, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np

from conicjax.jaxtools.tracing import is_eager, is_traced, setting

T = TypeVar("T")
Devices = Collection[Any]

_FOR_CPU: ContextVar[bool | None] = ContextVar("for_cpu", default=None)
_FOR_KERNEL: ContextVar[bool] = ContextVar("for_kernel", default=False)


def _committed(tree: object) -> list[jax.Array]:
    arrays = [a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array) and not is_traced(a)]
    return [array for array in arrays if array.committed]


def devices_of(tree: object) -> set[Any]:
    """The devices that a computation on these arrays runs on, as far as they show it."""
    if devices := {device for array in _committed(tree) for device in array.sharding.device_set}:
        return devices
    default = setting("default_device")
    if default is None or isinstance(default, str):
        default = jax.local_devices(backend=default)[0]
    return {default}


def devices_in_reach(tree: object) -> Devices:
    """`devices_of`, or all of that platform's for None or a trace, which may be spread unseen."""
    devices = devices_of(tree)
    if tree is not None and is_eager(tree) and not is_spread(tree):
        return devices
    return jax.devices(next(iter(devices)).platform)


def are_cpus(devices: Devices) -> bool:
    return all(device.platform == "cpu" for device in devices)


def by_platform(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *args: Any) -> T:
    """One of two forms with the same result. As a rule both are traced, and lowering chooses."""
    if (for_cpu := _FOR_CPU.get()) is None:
        return jax.lax.platform_dependent(*args, cpu=on_cpu, default=elsewhere)
    return (on_cpu if for_cpu else elsewhere)(*args)


@contextlib.contextmanager
def tracing_for(devices: Devices) -> Iterator[None]:
    """For a trace that will run nowhere else. The other form would add a tenth to a first call."""
    token = _FOR_CPU.set(are_cpus(devices))
    try:
        yield
    finally:
        _FOR_CPU.reset(token)


@contextlib.contextmanager
def tracing_for_kernel() -> Iterator[None]:
    """For a trace that becomes a kernel, which takes a CPU's forms on any platform."""
    tokens = _FOR_CPU.set(True), _FOR_KERNEL.set(True)
    try:
        yield
    finally:
        _FOR_CPU.reset(tokens[0])
        _FOR_KERNEL.reset(tokens[1])


def is_for_kernel() -> bool:
    return _FOR_KERNEL.get()


def place_of(tree: object) -> Any:
    """The sharding of the first leaf that is bound to one, or None."""
    return next((array.sharding for array in _committed(tree)), None)


def is_spread(tree: object) -> bool:
    """Whether a mesh is in force, or these arrays lie on one or on several devices."""
    arrays = _committed(tree)
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return not all(mesh.empty for mesh in meshes) or len(devices_of(arrays)) > 1


def devices_if_whole(tree: object) -> Devices | None:
    """`devices_of`, or None if an array may lie on several. Inside a `shard_map` none does."""
    mesh = jax.sharding.get_abstract_mesh()
    is_manual = mesh.are_all_axes_manual and not mesh.empty
    traced = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree) if is_traced(x))
    if not is_manual and (is_spread(tree) or not all(mesh.empty for mesh in traced)):
        return None
    return devices_of(tree)


def uploaded(tree: Any, least: int = 1) -> Any:
    """The tree with NumPy's arrays of at least this size on the device, for many calls to share."""

    def upload(leaf: Any) -> Any:
        return jax.device_put(leaf) if isinstance(leaf, np.ndarray) and leaf.size >= least else leaf

    return jax.tree.map(upload, tree)
