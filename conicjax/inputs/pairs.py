"""Bounds as SciPy writes them, with a (min, max) pair for each variable, and telling them from
our (lower, upper) where there are two of each."""

import numbers
import types
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from conicjax.core.box import holds_a_point
from conicjax.core.checks import warn_caller
from conicjax.jaxtools.tracing import is_traced

Pairs = Sequence[Sequence[Any]]


def _is_limit(entry: Any) -> bool:
    scalar = isinstance(entry, jax.Array | np.ndarray) and entry.shape == ()
    return entry is None or isinstance(entry, numbers.Real) or scalar


def _is_pair(item: Any) -> bool:
    listed = isinstance(item, tuple | list) or getattr(item, "ndim", 0) == 1
    return listed and len(item) == 2 and all(map(_is_limit, item))


def are_pairs(items: Any) -> bool:
    return len(items) > 0 and all(map(_is_pair, items))


def sides_of(pairs: Pairs) -> tuple[list[Any], list[Any]]:
    return [low for low, _ in pairs], [high for _, high in pairs]


def _numbers(pairs: Pairs) -> list[tuple[Any, Any]]:
    return [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in pairs]


def _is_valid(pairs: Pairs) -> bool:
    return all(any(map(is_traced, pair)) or holds_a_point(*pair) for pair in _numbers(pairs))


def _equal(a: Any, b: Any) -> bool:
    return a is b or (not (is_traced(a) or is_traced(b)) and bool(a == b))


def _shown(pairs: Pairs) -> str:
    def limit(entry: Any) -> str:
        return "a traced value" if is_traced(entry) else f"{float(entry):g}"

    ranges = [f"[{limit(low)}, {limit(high)}]" for low, high in _numbers(pairs)]
    return f"x[0] in {ranges[0]} and x[1] in {ranges[1]}"


def two_are_pairs(rows: Pairs, sides_first: bool) -> bool:
    """Whether two rows of two limits are the pairs of two variables, and not (lower, upper).

    Where both make sense, `sides_first` takes the latter with a warning. Otherwise it is an error.
    """
    columns = sides_of(rows)
    if not _is_valid(rows):
        return False
    # As (lower, upper), equal rows would leave nothing to solve for.
    if all(map(_equal, *rows)) or not _is_valid(columns):
        return True
    if _equal(rows[0][1], rows[1][0]) and rows[0][1] is not None:  # one box in both readings
        return False
    if all(map(_equal, *columns)) and not all(isinstance(row, tuple) for row in rows):
        return False  # and as pairs, so would these
    readings = (
        f"As (lower, upper) it means {_shown(columns)}. As SciPy's (min, max) pairs it means "
        f"{_shown(rows)}."
    )
    remedy = "Write the tuple (lower, upper), or scipy.optimize.Bounds(lower, upper)."
    if not sides_first:
        raise ValueError(f"bounds is ambiguous. {readings} Name the lower and upper sides apart.")
    warn_caller(f"bounds is ambiguous, and is read as (lower, upper). {readings} {remedy}")
    return False


def is_scipy_bounds(bounds: Any) -> bool:
    return hasattr(bounds, "lb") and hasattr(bounds, "ub")


def reusable(bounds: Any) -> Any:
    """Pairs that can be read only once, as those of a `zip`, in the form of SciPy's `Bounds`."""
    if not isinstance(bounds, Iterator):
        return bounds
    if not are_pairs(pairs := list(bounds)):
        raise ValueError(f"bounds must yield a (min, max) pair for each variable, got {pairs!r}.")
    lower, upper = sides_of(pairs)
    return types.SimpleNamespace(lb=lower, ub=upper)


def as_pairs(rows: Any, count: int | None) -> Pairs | None:
    """The pairs, if that is what `rows` holds. x0 has `count` variables in a row, if any."""
    listed = isinstance(rows, tuple | list)
    if not ((listed or getattr(rows, "ndim", 0) == 2) and are_pairs(rows)):
        return None
    if len(rows) != 2:
        return rows
    # The tuple is always (lower, upper), and so is a list of two arrays.
    plain = not listed or all(isinstance(row, tuple | list) for row in rows)
    if isinstance(rows, tuple) or count != 2 or not plain:
        return None
    return rows if two_are_pairs(rows, sides_first=listed) else None
