"""Compiling functions whose arguments mix arrays with strings, functions and the like."""

from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import jax
import numpy as np

from conicjax.jaxtools.cache import ClosureJit
from conicjax.jaxtools.module import Module, static

P = ParamSpec("P")
R = TypeVar("R")


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm" and leaf.dtype.names is None
    return isinstance(leaf, jax.Array)


class StaticLeaf:
    """A leaf that is compiled in. It is compared by identity if it cannot be hashed.

    What it holds is left to `watch`. That is all there is to an array-like, such as the new Series
    that each `frame["y"]` makes.
    """

    def __init__(self, leaf: Any) -> None:
        self.leaf = leaf
        try:
            self._key = (type(leaf), hash(leaf), leaf)
        except TypeError:
            self._key = (type(leaf), 0 if hasattr(leaf, "__array__") else id(leaf), None)

    def __hash__(self) -> int:
        return self._key[1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StaticLeaf) and self._key == other._key


class Partition(Module):
    """Any pytree, with its arrays as the only leaves."""

    arrays: list[Any]
    static_leaves: tuple[StaticLeaf | None, ...] = static()
    treedef: Any = static()

    @classmethod
    def of(cls, tree: Any, numbers: tuple[type, ...] = (int, float, complex)) -> "Partition":
        """Python scalars of the types in `numbers` count as arrays."""
        leaves, treedef = jax.tree.flatten(tree)
        static_leaves = tuple(
            None if is_array(leaf) or type(leaf) in numbers else StaticLeaf(leaf) for leaf in leaves
        )
        arrays = [leaf for leaf, mark in zip(leaves, static_leaves, strict=True) if mark is None]
        return cls(arrays=arrays, static_leaves=static_leaves, treedef=treedef)

    def without_static(self) -> "Partition":
        """The arrays alone, as a list."""
        treedef = jax.tree.structure([0] * len(self.arrays))
        return Partition(
            arrays=self.arrays, static_leaves=(None,) * len(self.arrays), treedef=treedef
        )

    def combine(self) -> Any:
        arrays = iter(self.arrays)
        return self.treedef.unflatten(
            next(arrays) if f is None else f.leaf for f in self.static_leaves
        )


def call_partitioned(function: Callable[[Partition], R], tree: object) -> R:
    """Call with Python numbers traced, so that new values compile nothing.

    If that fails and the tree holds integers, they may be shapes or indices: compile them in.
    """
    try:
        return function(Partition.of(tree))
    except (TypeError, IndexError):
        if not any(type(leaf) is int for leaf in jax.tree.leaves(tree)):
            raise
    return function(Partition.of(tree, numbers=(float, complex)))


def filter_jit(
    function: Callable[Concatenate[Partition, P], R],
) -> Callable[Concatenate[object, P], R]:
    """`jax.jit` for a function whose first argument is the user's: any pytree at all.

    The function receives that argument as a `Partition`.
    """
    compiled = ClosureJit(function, watched=True)

    def call(tree: object, /, *args: P.args, **keywords: P.kwargs) -> R:
        return call_partitioned(lambda partition: compiled(partition, *args, **keywords), tree)

    return call
