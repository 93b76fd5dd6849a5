"""Where arrays live."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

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


def places_of(tree: object) -> tuple[Any, ...]:
    """For each leaf, the sharding that a compiled function must accept, if it is bound to one."""
    leaves = jax.tree.leaves(tree)
    return tuple(a.sharding if isinstance(a, jax.Array) and a.committed else None for a in leaves)


def place_of(tree: object) -> Any:
    """The sharding of the first leaf that is bound to one, or None."""
    return next(filter(None, places_of(tree)), None)


def is_spread(tree: object) -> bool:
    """Whether a mesh is in force, or these arrays lie on one or on several devices."""
    arrays = _committed(tree)
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return not all(mesh.empty for mesh in meshes) or len(devices_of(arrays)) > 1


def uploaded(tree: Any, least: int = 1) -> Any:
    """The tree with NumPy's arrays of at least this size on the device, for many calls to share."""

    def upload(leaf: Any) -> Any:
        return jax.device_put(leaf) if isinstance(leaf, np.ndarray) and leaf.size >= least else leaf

    return jax.tree.map(upload, tree)


def put_beside(tree: Any, inputs: object) -> Any:
    """The tree in JAX's arrays, where a compiled function of the inputs would have left it."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _carrier(place_of(inputs))(leaves))


@functools.cache
def _carrier(place: Any) -> Callable[[list[Any]], list[Any]]:
    # For the hundred small arrays of a state, this is ten times as fast as `device_put`.
    return jax.jit(lambda leaves: leaves, out_shardings=place)
