"""Reading x0."""

import numbers
from typing import Any

import jax
import numpy as np

from conicjax.core.array_likes import as_real, is_number_list
from conicjax.core.layout import PyTree
from conicjax.core.passive import Passive, stays_passive
from conicjax.jaxtools.partition import StaticLeaf


def read_variables(x0: PyTree, name: str = "x0", lists: bool = True) -> PyTree:
    """x0 with every leaf a number or array. With `lists`, a list of numbers is one vector."""

    def convert(path: Any, given: Any) -> Any:
        if stays_passive(path, given):
            return Passive(held=StaticLeaf(given))
        leaf = as_real(where := name + jax.tree_util.keystr(path), given)
        if isinstance(leaf, jax.Array | np.ndarray):
            if jax.dtypes.issubdtype(leaf.dtype, np.number):
                return leaf
        elif isinstance(leaf, int | float | complex | np.number):
            return leaf
        elif isinstance(leaf, numbers.Number):  # a Fraction or a Decimal
            return float(leaf)  # type: ignore[arg-type]
        raise TypeError(
            f"{where} is {given!r}, not a number, a numeric array or a function. "
            "Pass what is not to be optimised through args."
        )

    return jax.tree.map_with_path(convert, x0, is_leaf=is_number_list if lists else None)
