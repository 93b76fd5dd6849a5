"""Reading x0."""

import contextlib
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from conicjax.core.array_likes import as_real, is_number_list
from conicjax.core.layout import PyTree
from conicjax.core.passive import Passive, is_field, stays_passive
from conicjax.inputs.tables import is_labelled
from conicjax.jaxtools.partition import StaticLeaf, is_array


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


@contextlib.contextmanager
def explaining(x0: PyTree) -> Iterator[None]:
    """Tell a function that may have expected x0 as it was given what has become of it."""
    try:
        yield
    except jax.errors.NonConcreteBooleanIndexError as error:
        error.add_note(
            "x and args are traced, so a mask made from them cannot set the size of an array. "
            "Write jnp.where(keep, residuals, 0), which fits the same points and gives the same "
            "error bars, or apply the mask to the data before the call."
        )
        raise
    except (TypeError, AttributeError, IndexError) as error:
        for path, leaf in jax.tree.leaves_with_path(x0):
            where = "x0" + jax.tree_util.keystr(path)
            if is_labelled(leaf):
                error.add_note(
                    f"{where} reaches fun as an array, without labels. To read the variables by "
                    "name, pass its .to_dict()."
                )
            elif is_field(path) and _is_integer(leaf):
                error.add_note(
                    f"{where} is an integer, and reaches fun as a real variable. If it is a size "
                    "or an index, make it a static field, or pass it through args."
                )
        raise


def _is_integer(leaf: Any) -> bool:
    return type(leaf) is int or (is_array(leaf) and jax.dtypes.issubdtype(leaf.dtype, np.integer))
