"""Compiling functions whose arguments mix arrays with strings, functions and the like."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from conicjax.jaxtools.cache import ClosureJit
from conicjax.jaxtools.module import Module, static

F = TypeVar("F", bound=Callable[..., Any])


class Fixed:
    """A leaf that is compiled in. It is compared by identity if it cannot be hashed."""

    def __init__(self, leaf: Any) -> None:
        self.leaf = leaf
        try:
            self._key = (type(leaf), hash(leaf), leaf)
        except TypeError:
            self._key = (type(leaf), id(leaf), None)

    def __hash__(self) -> int:
        return self._key[1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self._key == other._key


class Split(Module):
    """Any pytree, with its arrays as the only leaves."""

    arrays: list[Any]
    fixed: tuple[Fixed | None, ...] = static()
    treedef: Any = static()

    @classmethod
    def of(cls, tree: Any, numbers: tuple[type, ...] = (int, float, complex)) -> "Split":
        """Python scalars of the types in `numbers` count as arrays."""

        def is_array(leaf: Any) -> bool:
            if isinstance(leaf, np.ndarray | np.generic):
                return leaf.dtype.kind not in "OSUMm"
            return isinstance(leaf, jax.Array) or type(leaf) in numbers

        leaves, treedef = jax.tree.flatten(tree)
        fixed = tuple(None if is_array(leaf) else Fixed(leaf) for leaf in leaves)
        arrays = [leaf for leaf, mark in zip(leaves, fixed, strict=True) if mark is None]
        return cls(arrays=arrays, fixed=fixed, treedef=treedef)

    def without_static(self) -> "Split":
        """The arrays alone, as a list."""
        treedef = jax.tree.structure([0] * len(self.arrays))
        return Split(arrays=self.arrays, fixed=(None,) * len(self.arrays), treedef=treedef)

    def join(self) -> Any:
        arrays = iter(self.arrays)
        return self.treedef.unflatten(next(arrays) if f is None else f.leaf for f in self.fixed)


def call_with_split(function: Callable[[Split], Any], tree: Any) -> Any:
    """Call with Python numbers traced, so that new values compile nothing.

    If that fails and the tree holds integers, they may be shapes or indices: compile them in.
    """
    try:
        return function(Split.of(tree))
    except (TypeError, IndexError):
        if not any(type(leaf) is int for leaf in jax.tree.leaves(tree)):
            raise
    return function(Split.of(tree, numbers=(float, complex)))


def staged(function: F) -> F:
    """`jax.jit` for a function whose first argument is the user's: any pytree at all.

    The function receives that argument as a `Split`.
    """
    compiled = ClosureJit(function)

    @functools.wraps(function)
    def call(users: Any, *ours: Any) -> Any:
        return call_with_split(lambda split: compiled(split, *ours), users)

    return cast(F, call)
