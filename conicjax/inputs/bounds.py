"""Reading bounds, in any of their forms, as two pytrees like x0."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from conicjax.core.array_likes import as_real, is_array_like, is_number_list
from conicjax.core.box import holds_a_point
from conicjax.core.checks import check_number
from conicjax.core.layout import PyTree
from conicjax.core.passive import is_passive
from conicjax.inputs.pairs import are_pairs, as_pairs, is_scipy_bounds, sides_of
from conicjax.jaxtools.tracing import is_traced

_FORMS = (
    "bounds must be a pair (lower, upper), of which either may be None; a (min, max) pair for each "
    "variable; a dict of (min, max) by the keys of x0; or a scipy.optimize.Bounds"
)


def as_vector(entries: Any, missing: float) -> Any:
    """One entry for each variable, None standing for no bound."""
    entries = [missing if entry is None else entry for entry in entries]
    return jnp.asarray(entries) if any(map(is_traced, entries)) else np.asarray(entries)


def _spread(side: Any, x0: PyTree, missing: float, name: str) -> PyTree:
    def is_leaf(node: Any) -> bool:
        return node is None or is_number_list(node)

    def fill(bound: Any, subtree: PyTree) -> PyTree:
        if is_passive(subtree):
            return subtree
        bound = missing if bound is None else as_real(f"The {name} bound", bound)
        check_number(f"The {name} bound", bound, lambda b: ~np.isnan(b), "a number, not NaN")
        return jax.tree.map(lambda _: bound, subtree)

    if isinstance(side, list | tuple) and not isinstance(x0, list | tuple):
        side = as_vector(side, missing)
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


def _count(x0: PyTree) -> int | None:
    """How many variables x0 has in a row: the entries of an array, or the parts of a tuple."""
    if isinstance(x0, list | tuple):
        return len(x0)
    return math.prod(np.shape(x0)) if jax.tree_util.all_leaves([x0]) else None


def _in_a_row(side: Any, x0: PyTree, missing: float) -> PyTree:
    """One side from its entry for each variable, or from one for all."""
    if len(side) == 1:
        return side[0]
    if (count := _count(x0)) is None:
        raise ValueError(
            "bounds lists the variables in order, but those of x0 have names. Give a dict of "
            "(min, max) pairs, or (lower, upper) with each side shaped like x0."
        )
    if len(side) != count:
        raise ValueError(f"bounds has (min, max) pairs for {len(side)} variables, not for {count}.")
    if isinstance(x0, list | tuple):
        return getattr(type(x0), "_make", type(x0))(side)
    return as_vector(side, missing).reshape(np.shape(x0))


def _is_range(item: Any) -> bool:
    """(min, max), of which each may have an entry for each of a leaf's."""
    return (isinstance(item, tuple | list) or getattr(item, "ndim", 0) > 0) and len(item) == 2


def _sides(bounds: Any, x0: PyTree) -> tuple[Any, Any]:
    if isinstance(bounds, Mapping) and all(map(_is_range, bounds.values())):
        if not isinstance(x0, Mapping) or not set(bounds) <= set(x0):
            raise ValueError(f"bounds names {list(bounds)}, which are not all keys of x0.")
        low, high = (type(x0)({k: bounds.get(k, (None, None))[i] for k in x0}) for i in (0, 1))  # type: ignore[call-arg]
        return low, high
    if not isinstance(bounds, list) and is_array_like(bounds):
        bounds = as_real("bounds", bounds)
    if is_scipy_bounds(bounds):
        rows: Any = bounds.lb, bounds.ub
        if any(getattr(side, "ndim", 1) != 1 for side in rows):
            return rows
    elif (pairs := as_pairs(bounds, _count(x0))) is not None:
        rows = sides_of(pairs)
    else:
        if not _is_range(bounds):
            raise ValueError(f"{_FORMS}. Got {bounds!r}.")
        if not _can_only_be_pairs(bounds, x0):
            return bounds[0], bounds[1]
        rows = sides_of(bounds)
    return _in_a_row(rows[0], x0, -np.inf), _in_a_row(rows[1], x0, np.inf)


def _can_only_be_pairs(bounds: Any, x0: PyTree) -> bool:
    """Whether this lists two pairs that, as (lower, upper), would fit no leaf of x0."""
    if not (isinstance(bounds, list) and are_pairs(bounds)) or isinstance(x0, list | tuple):
        return False
    ends = [np.shape(leaf)[-1:] for leaf in jax.tree.leaves(x0)]
    return (2,) not in ends and ends != [()]  # on a lone scalar, they may be those of a batch


def first_crossing(low: Any, high: Any) -> str | None:
    """The end of a message on the first pair that holds no number, unless a side is traced."""
    if is_traced(low) or is_traced(high):
        return None
    low, high = np.broadcast_arrays(low, high)
    if np.all(valid := holds_a_point(low, high)):
        return None
    first = tuple(np.argwhere(~valid)[0].tolist())
    place = str(list(first)) if first else ""
    return f"{place} are crossed: no number lies from {low[first]} up to {high[first]}."


def read_bounds(bounds: Any, x0: PyTree) -> tuple[PyTree, PyTree] | None:
    """Both sides, checked where they are not traced. Only the shapes of x0 are read."""
    if bounds is None:
        return None
    lower, upper = _sides(bounds, x0)
    lower, upper = _spread(lower, x0, -np.inf, "lower"), _spread(upper, x0, np.inf, "upper")
    for (path, low), high in zip(
        jax.tree.leaves_with_path(lower), jax.tree.leaves(upper), strict=True
    ):
        if (fault := first_crossing(low, high)) is not None:
            hint = " A tuple of two is always (lower, upper), so put SciPy's pairs in a list."
            raise ValueError(
                f"The bounds on x0{jax.tree_util.keystr(path)}{fault}"
                + hint * (isinstance(bounds, tuple) and are_pairs(bounds))
            )
    return lower, upper


def read_scipy_bounds(bounds: Any, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Two vectors, where only SciPy's forms can be meant. None if nothing is bounded."""
    if bounds is None:
        return None
    try:
        if is_scipy_bounds(bounds):
            rows = bounds.lb, bounds.ub
        else:
            rows = sides_of(list(as_real("bounds", bounds)))
        # SciPy takes an array of one entry for a number.
        lower, upper = (
            np.broadcast_to(np.hstack([missing if b is None else b for b in row]), x0.shape)
            for row, missing in zip(rows, (-np.inf, np.inf), strict=True)
        )
        sides = lower.astype(float), upper.astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a scipy.optimize.Bounds or one (min, max) pair for each of the "
            f"{x0.size} variables, got {bounds!r}."
        ) from None
    read_bounds(sides, x0)  # for its checks
    return sides if np.isfinite(np.stack(sides)).any() else None
