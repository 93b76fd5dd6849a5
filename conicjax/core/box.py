"""Box bounds: reading them, projecting onto them, and the active set."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conicjax.core.checks import check_number
from conicjax.core.layout import Layout, PyTree, is_number_list
from conicjax.jaxtools.module import where
from conicjax.jaxtools.tracing import is_traced


class Box(NamedTuple):
    lower: Array
    upper: Array

    def project(self, x: Array) -> Array:
        return where(x <= self.lower, self.lower, where(x >= self.upper, self.upper, x))

    def blocks(self, x: Array, direction: Array) -> Array:
        """Which variables sit on a bound that the direction does not lead away from."""
        return ((x <= self.lower) & (direction <= 0)) | ((x >= self.upper) & (direction >= 0))

    def is_valid(self) -> Array:
        return jnp.all(_holds_a_point(self.lower, self.upper))


def _holds_a_point(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def free_gradient(box: Box | None, x: Array, g: Array) -> Array:
    """The projected gradient: g without the entries that push a variable against its bound.

    Unlike x − P(x − g), it does not mix the units of x and g.
    """
    return g if box is None else where(box.blocks(x, -g), 0, g)


def _spread(side: Any, x0: PyTree, missing: float, name: str) -> PyTree:
    def is_leaf(node: Any) -> bool:
        return node is None or is_number_list(node)

    def fill(bound: Any, subtree: PyTree) -> PyTree:
        if bound is None:
            bound = missing
        elif isinstance(bound, list):
            bound = np.asarray(bound)
        check_number(f"The {name} bound", bound, lambda b: ~np.isnan(b), "a number, not NaN")
        return jax.tree.map(lambda _: bound, subtree)

    if isinstance(side, list | tuple) and not isinstance(x0, list | tuple):
        # One entry for each variable of a vector, None standing for no bound.
        entries = [missing if entry is None else entry for entry in side]
        side = jnp.asarray(entries) if any(map(is_traced, entries)) else np.asarray(entries)
    if isinstance(side, list | tuple) and type(x0) in (list, tuple):
        side = type(x0)(side)
        if len(side) == len(x0):
            pairs = zip(side, x0, strict=True)
            return type(x0)(_spread(bound, part, missing, name) for bound, part in pairs)
    try:
        jax.tree.map(lambda *_: None, side, x0, is_leaf=is_leaf)
    except ValueError as error:
        raise ValueError(
            f"The {name} bound must be a scalar, None, or a pytree or prefix of x0: {error}"
        ) from None
    return jax.tree.map(fill, side, x0, is_leaf=is_leaf)


def read_bounds(bounds: Any, x0: PyTree) -> tuple[PyTree, PyTree] | None:
    """Both sides with the structure of x0, and checked where they are not traced."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper). Either side may be None.")
    lower = _spread(bounds[0], x0, -np.inf, "lower")
    upper = _spread(bounds[1], x0, np.inf, "upper")
    for (path, low), high in zip(
        jax.tree.leaves_with_path(lower), jax.tree.leaves(upper), strict=True
    ):
        if is_traced(low) or is_traced(high):
            continue
        if not np.all(_holds_a_point(np.asarray(low), np.asarray(high))):
            raise ValueError(
                f"The bounds on x0{jax.tree_util.keystr(path)} are crossed: a lower bound exceeds "
                "its upper bound. bounds is (lower, upper), not a pair for each variable."
            )
    return lower, upper


def make_box(bounds: tuple[PyTree, PyTree] | None, layout: Layout) -> Box | None:
    """The flat form of what `read_bounds` gave."""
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
