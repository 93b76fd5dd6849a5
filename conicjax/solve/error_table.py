"""What `covariance` returns, and how it is printed."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey

from conicjax.core.layout import PyTree
from conicjax.jaxtools.tracing import is_traced

MOST_ROWS = 40


class _Errors(NamedTuple):
    matrix: Array | None  # over the leaves of x, ravelled and joined in pytree order
    standard_error: PyTree  # shaped like x
    valid: Array


@jax.tree_util.register_pytree_with_keys_class
class Covariance(_Errors):
    """Unless it is `valid`, every number but x is NaN. It unpacks as its three other fields."""

    x: PyTree = None

    def __new__(cls, *fields: Any, x: PyTree = None, **named: Any) -> "Covariance":
        self = super().__new__(cls, *fields, **named)
        self.x = x
        return self

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(GetAttrKey(name), getattr(self, name)) for name in (*self._fields, "x")], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Covariance":
        return cls(*children[:-1], x=children[-1])

    def __repr__(self) -> str:
        leaves = jax.tree.leaves((self.x, self.standard_error, self.valid))
        known = all(isinstance(a, Array | np.ndarray | np.generic) for a in leaves)
        if self.x is None or not known or any(map(is_traced, leaves)):
            return super().__repr__()
        if np.ndim(self.valid):
            count = f"{int(np.sum(self.valid)):,} of {np.size(self.valid):,}"
            return f"{count} covariances are valid. Index their leaves to print one."
        rows = [("variable", "value", "standard error")]
        rows += itertools.islice(_rows(self.x, self.standard_error), MOST_ROWS)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}" for a, b, c in rows]
        if (more := sum(map(np.size, jax.tree.leaves(self.x))) - MOST_ROWS) > 0:
            lines.append(f"... and {more:,} more")
        if not self.valid:
            lines.append(
                "Not valid: the solve failed, a variable is redundant, there are too few "
                "observations, or x is not the minimiser for these args and bounds."
            )
        return "\n".join(lines)


def _rows(x: PyTree, errors: PyTree) -> Iterator[tuple[str, str, str]]:
    leaves = zip(jax.tree.leaves_with_path(x), jax.tree.leaves(errors), strict=True)
    for (path, values), sizes in leaves:
        named = bool(path) and not hasattr(path[0], "idx")
        name = jax.tree_util.keystr(path, simple=True, separator=".") if named else None
        name = name or "x" + jax.tree_util.keystr(path)
        for (place, value), size in zip(np.ndenumerate(values), np.ravel(sizes), strict=True):
            yield name + (str(list(place)) if place else ""), f"{value:.7g}", f"{size:.3g}"
