"""Fitting saved arrays, in order or by key path, to one of several possible pytrees."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from conicjax.core.layout import PyTree

Leaves = list[Any] | dict[str, Any]

_OPTIONS = "another method or other options (grad, has_aux, history, bounds)"


class _Misfit(NamedTuple):
    astray: int  # leaves that are missing or left over
    reasons: list[str]


def key_of(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def abstract(like: PyTree) -> PyTree:
    """The shapes and dtypes that JAX would give the leaves, and where they are to lie."""

    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        if isinstance(leaf, jax.ShapeDtypeStruct | jax.Array):
            dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
            return jax.ShapeDtypeStruct(
                leaf.shape, dtype, sharding=_mesh_sharding(leaf), weak_type=leaf.weak_type
            )
        return jax.eval_shape(lambda same: same, leaf)

    return jax.tree.map(describe, like)


def _mesh_sharding(leaf: Any) -> jax.NamedSharding | None:
    sharding = getattr(leaf, "sharding", None)
    if isinstance(sharding, jax.NamedSharding) and isinstance(sharding.mesh, jax.sharding.Mesh):
        return sharding
    return None


def on_device(tree: PyTree, like: PyTree) -> PyTree:
    def put(leaf: Any, wanted: jax.ShapeDtypeStruct) -> jax.Array:
        return jax.device_put(leaf, _mesh_sharding(wanted))

    return jax.tree.map(put, tree, like)


def read_leaves(saved: Any) -> Leaves:
    """The arrays by dotted key path, or in order if they were saved without their paths."""
    if isinstance(saved, str | bytes) or hasattr(saved, "__fspath__"):
        raise TypeError(f"saved must hold arrays, not name a file. Load {saved!r} first.")
    if isinstance(saved, Mapping):
        positions = [f"arr_{i}" for i in range(len(saved))]  # the names that np.savez gives
        if set(saved) == set(positions):
            return [saved[name] for name in positions]
        saved = dict(saved)
    elif isinstance(saved, Iterable) and not hasattr(saved, "_fields") and not _is_array(saved):
        saved = list(saved)
        # Orbax restores a tuple as a list too, but that holds the dict of a state.
        if all(map(_is_array, saved)):
            return saved
    pairs = jax.tree.leaves_with_path(saved)
    leaves = {key_of(path): leaf for path, leaf in pairs}
    if len(leaves) < len(pairs):
        raise ValueError("Two leaves of saved have one dotted key path. Pass a list of the leaves.")
    return leaves


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex)


def fit(leaves: Leaves, layouts: list[tuple[str, PyTree]]) -> tuple[int, PyTree]:
    """The place of the first named layout that the leaves fit, and that layout filled with them."""
    misfits = []
    for place, (name, layout) in enumerate(layouts):
        pairs = jax.tree.leaves_with_path(layout)
        wanted = [(key_of(path), leaf) for path, leaf in pairs]
        filled = _fill(leaves, wanted)
        if not isinstance(filled, _Misfit):
            return place, jax.tree.unflatten(jax.tree.structure(layout), filled)
        misfits.append((name, filled))
    name, misfit = min(misfits, key=lambda named: (named[1].astray, len(named[1].reasons)))
    raise ValueError(f"saved does not fit like. It is nearest to {name}, but {misfit.reasons[0]}.")


def _fill(leaves: Leaves, wanted: list[tuple[str, Any]]) -> list[Any] | _Misfit:
    if isinstance(leaves, list):
        if len(leaves) != len(wanted):
            reason = (
                f"it has {len(leaves)} leaves in place of {len(wanted)}: "
                f"leaves are missing or extra, or it was saved with {_OPTIONS}"
            )
            return _Misfit(abs(len(leaves) - len(wanted)), [reason])
        found, extra = leaves, []
    else:
        keys = {key for key, _ in wanted}
        if len(keys) < len(wanted):
            raise ValueError("Two leaves of like have one dotted key path. Pass a list of leaves.")
        found = [leaves.get(key) for key, _ in wanted]
        extra = [key for key in leaves if key not in keys]

    found = [_as_array(leaf, like) for leaf, (_, like) in zip(found, wanted, strict=True)]
    faults = [_fault(leaf, *place) for leaf, place in zip(found, wanted, strict=True)]
    faults += [f"like has no place for {key!r}: it was saved with {_OPTIONS}" for key in extra]
    if reasons := [fault for fault in faults if fault]:
        return _Misfit(len(extra) + sum(leaf is None for leaf in found), reasons)
    return found


def _as_array(leaf: Any, like: jax.ShapeDtypeStruct) -> Any:
    """The leaf, with the dtype restored where saving loses it."""
    if leaf is None or isinstance(leaf, jax.Array):
        return leaf
    array = np.asarray(leaf)
    if not isinstance(like.dtype, np.dtype):  # a random key
        return array
    # Python's numbers have no width of their own.
    if (like.weak_type or not hasattr(leaf, "dtype")) and array.dtype.kind == like.dtype.kind:
        return array.astype(like.dtype)
    # np.savez writes bfloat16 as bare bytes.
    if like.dtype == jnp.bfloat16 and array.dtype == np.dtype("V2"):
        return array.view(like.dtype)
    return array


def _fault(leaf: Any, key: str, like: jax.ShapeDtypeStruct) -> str | None:
    if leaf is None:
        return f"{key!r} is missing: it was lost, or the state was saved with {_OPTIONS}"
    if leaf.shape != like.shape:
        return (
            f"{key!r} has shape {leaf.shape} in place of {like.shape}: it was saved with "
            "another size of x, of the batch or of the history, or with another method"
        )
    if leaf.dtype != like.dtype:
        alike = leaf.dtype.name.rstrip("0123456789") == like.dtype.name.rstrip("0123456789")
        cause = "another dtype of x or another x64 setting" if alike else _OPTIONS
        return f"{key!r} has dtype {leaf.dtype} in place of {like.dtype}: it was saved with {cause}"
    return None
