"""Integers that wrap round inside the user's function, which reached them through an object."""

from collections.abc import Iterable

import jax
import numpy as np

from conicjax.core.array_likes import is_too_wide, too_wide
from conicjax.jaxtools.digest import arrays_within
from conicjax.jaxtools.jaxprs import TracedFunction
from conicjax.jaxtools.tracing import is_traced

Wide = list[tuple[str, np.ndarray]]

UNMISTAKABLE = 2**16  # a wrapped value below this may be an index or a count by chance


def wide_integers(named: Iterable[tuple[str, object]]) -> Wide:
    """The arrays within these objects or functions that would wrap, dates as their integers."""
    if jax.dtypes.canonicalize_dtype(np.int64) == np.int64:
        return []
    arrays = ((name, array) for name, thing in named for array in arrays_within(thing))
    arrays = ((name, a.astype(np.int64) if a.dtype.kind in "Mm" else a) for name, a in arrays)
    return [(name, array) for name, array in arrays if is_too_wide(array)]


def refuse_wrapped(traced: TracedFunction, wide: Wide) -> None:
    """Refuse a trace that holds them wrapped. It does not if NumPy shifted or scaled them first."""
    for name, values in wide:
        ends = np.array([values.min(), values.max()])
        wrapped = ends.astype(jax.dtypes.canonicalize_dtype(ends.dtype))
        marks = wrapped[(wrapped != ends) & (np.abs(wrapped) > UNMISTAKABLE)]
        consts = [c for c in traced.consts if not is_traced(c) and c.dtype == marks.dtype]
        if any(np.isin(marks, const).any() for const in consts):
            raise too_wide(name, values)
