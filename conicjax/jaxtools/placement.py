"""Where arrays live."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from conicjax.jaxtools.tracing import is_traced, setting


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


def is_spread(tree: object) -> bool:
    """Whether a mesh is in force, or these arrays lie on one or on several devices."""
    arrays = _committed(tree)
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return not all(mesh.empty for mesh in meshes) or len(devices_of(arrays)) > 1


def put_beside(tree: Any, inputs: object) -> Any:
    """The tree in JAX's arrays, where a compiled function of the inputs would have left it."""
    leaves, structure = jax.tree.flatten(tree)
    place = next((array.sharding for array in _committed(inputs)), None)
    return jax.tree.unflatten(structure, _carrier(place)(leaves))


@functools.cache
def _carrier(place: Any) -> Callable[[list[Any]], list[Any]]:
    # For the hundred small arrays of a state, this is ten times as fast as `device_put`.
    return jax.jit(lambda leaves: leaves, out_shardings=place)
