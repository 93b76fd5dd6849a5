"""Array-likes as arrays, and integers that JAX cannot hold."""

import array
import numbers
from typing import Any

import jax
import numpy as np

from conicjax.core.memory import check_room
from conicjax.jaxtools.partition import is_array


class UnfitDataError(ValueError):
    """Data that JAX cannot take."""


def is_number_list(node: Any) -> bool:
    """Whether this is a list, or equal nested lists, of plain numbers: one array, as in SciPy."""
    if not isinstance(node, list) or not node:
        return False
    if all(isinstance(item, numbers.Number) for item in node):
        return True
    return all(map(is_number_list, node)) and len({np.shape(item) for item in node}) == 1


def is_array_like(node: Any) -> bool:
    """Whether NumPy would make an array of this, though JAX does not take it for one."""
    if is_array(node):
        return False
    converts = hasattr(type(node), "__array__") or isinstance(node, range | array.array)
    return converts or is_number_list(node)


def as_array(name: str, node: Any) -> Any:
    """An array-like of numbers as a plain array, and anything else as it is."""
    if isinstance(node, np.ma.MaskedArray) and np.ma.is_masked(node):
        raise ValueError(
            f"{name} has masked entries, and JAX knows no masks. Leave them out with "
            ".compressed(), or pass .filled(0) and a weight of 0 for each."
        )
    if isinstance(node, range):
        check_room(name, len(node), "values", 8, "Use fewer.")
        return np.arange(node.start, node.stop, node.step)
    if not (isinstance(node, np.ndarray) or is_array_like(node)):
        return node
    found = np.asarray(node)
    if found.dtype == object:  # as from columns of mixed types, or from a database
        kinds = set(map(type, found.flat))
        if not all(issubclass(kind, numbers.Number | np.bool_) for kind in kinds):
            return node
        found = np.array(found.tolist())
        found = found.astype(float) if found.dtype == object else found
    if not found.dtype.isnative:  # as from a FITS file
        found = found.astype(found.dtype.newbyteorder("="))
    return found if is_array(found) else node


def is_too_wide(leaf: Any) -> bool:
    kind: np.dtype
    if type(leaf) is int:
        kind, values = np.dtype(np.int64), np.asarray(leaf)
    elif isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu" and leaf.size:
        kind, values = leaf.dtype, np.asarray(leaf)
        if jax.dtypes.canonicalize_dtype(kind) == kind:
            return False
    else:
        return False
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(kind))
    return int(values.min()) < limits.min or int(values.max()) > limits.max


def as_real(name: str, node: Any) -> Any:
    """`as_array` for what ends up as floats anyway, so that no integer wraps on its way there."""
    node = as_array(name, node)
    if not is_too_wide(node):
        return node
    return float(node) if type(node) is int else node.astype(float)


def too_wide(name: str, leaf: Any) -> UnfitDataError:
    extreme = max(int(np.min(leaf)), int(np.max(leaf)), key=abs)
    kind = jax.dtypes.canonicalize_dtype(getattr(leaf, "dtype", np.int64))
    remedy = "Convert it to floats."
    if kind.itemsize < 8:
        remedy = (
            "Call jax.config.update('jax_enable_x64', True) at the start of the program. Or "
            "subtract an offset, such as the first timestamp, since float32 keeps only 7 digits."
        )
    return UnfitDataError(
        f"{name} holds the integer {extreme:,}, which does not fit JAX's {kind} and would wrap "
        f"round. {remedy}"
    )


def as_data(name: str, node: Any) -> Any:
    """`as_array` for what the user's function is handed, whose integers stay integers."""
    if is_too_wide(node := as_array(name, node)):
        raise too_wide(name, node)
    return node


def as_numbers(name: str, node: Any) -> Any:
    """`as_data` for an array-like that has to become an array."""
    if is_array(found := as_data(name, node)):
        return found
    dtype: Any = getattr(node, "dtype", None)  # its own comes first: NumPy knows no time zones
    dtype = dtype if hasattr(dtype, "kind") else np.asarray(node).dtype
    remedy = " Make it elapsed time, as in (t - t.min()) / np.timedelta64(1, 's')."
    message = f"{name}, of {dtype}, is no array of numbers."
    raise UnfitDataError(message + remedy * (dtype.kind in "Mm"))
