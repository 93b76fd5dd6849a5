"""Box bounds: projecting onto them, and the active set."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conicjax.core.layout import Layout, PyTree
from conicjax.jaxtools.module import where


class Box(NamedTuple):
    lower: Array
    upper: Array

    def project(self, x: Array) -> Array:
        return where(x <= self.lower, self.lower, where(x >= self.upper, self.upper, x))

    def blocks(self, x: Array, direction: Array) -> Array:
        """Which variables sit on a bound that the direction does not lead away from."""
        return ((x <= self.lower) & (direction <= 0)) | ((x >= self.upper) & (direction >= 0))

    def is_valid(self) -> Array:
        return jnp.all(holds_a_point(self.lower, self.upper))


def holds_a_point(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def free_gradient(box: Box | None, x: Array, g: Array) -> Array:
    """The projected gradient: g without the entries that push a variable against its bound.

    Unlike x − P(x − g), it does not mix the units of x and g.
    """
    return g if box is None else where(box.blocks(x, -g), 0, g)


def make_box(bounds: tuple[PyTree, PyTree] | None, layout: Layout) -> Box | None:
    """The flat form of what `inputs.bounds.read_bounds` gave."""
    if bounds is None:
        return None
    if layout.is_complex:
        raise ValueError("bounds need real variables. Split a complex x0 into its two parts.")

    def flatten(side: PyTree) -> Array:
        leaves = []
        for leaf, shape, dtype in zip(
            jax.tree.leaves(side), layout.shapes, layout.dtypes, strict=True
        ):
            try:
                leaves.append(jnp.broadcast_to(jnp.asarray(leaf).astype(dtype), shape))
            except ValueError:
                raise ValueError(
                    f"bounds of shape {np.shape(leaf)} do not fit a leaf of x0 of shape {shape}."
                ) from None
        return layout.flatten(layout.treedef.unflatten(leaves))

    return Box(flatten(bounds[0]), flatten(bounds[1]))
