"""Where a Jacobian may be other than 0, and how a few passes of autodiff give all of it.

Columns that share no row get one colour, and one pass with the sum of their unit vectors gives
them all. See Curtis, Powell and Reid, *On the estimation of sparse Jacobian matrices*, as
cited by SciPy's `least_squares`.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from conicjax.jaxtools.module import Module, static
from conicjax.jaxtools.tracing import is_traced

PASSES_AT_ONCE = 16
# Of JᵀJ before its repeats are summed, and of the passes' results. One full row makes both dense.
MOST_ENTRIES = 2**28


class Pattern(Module):
    """The entries are in order of their columns."""

    rows: Any
    columns: Any
    colours: Any  # of each column
    shape: tuple[int, int] = static()
    num_colours: int = static()
    is_given: bool = static()  # by the user, who must hear of it if it is wrong

    @classmethod
    def of(cls, matrix: scipy.sparse.csc_array, is_given: bool) -> "Pattern":
        colours = colour_columns(matrix)
        columns = np.repeat(np.arange(matrix.shape[1], dtype=np.int32), np.diff(matrix.indptr))
        return cls(
            rows=matrix.indices.astype(np.int32),
            columns=columns,
            colours=colours,
            shape=matrix.shape,
            num_colours=int(colours.max()) + 1,
            is_given=is_given,
        )

    def entries(self, push: Callable[[Array], Array], like: Array) -> Array:
        """Those of the matrix whose product with a vector like this one is `push`."""

        def at(colour: Array) -> Array:
            return push((self.colours == colour).astype(like.dtype))

        colours = jnp.arange(self.num_colours, dtype=jnp.int32)
        passes = lax.map(at, colours, batch_size=PASSES_AT_ONCE)
        return passes[self.of_columns(self.colours), self.rows]

    def of_columns(self, v: Array) -> Array:
        """For each entry, v at its column."""
        return jnp.asarray(v)[self.columns]

    def of_rows(self, v: Array) -> Array:
        return jnp.asarray(v)[self.rows]

    def row_sums(self, entries: Array) -> Array:
        return jax.ops.segment_sum(entries, self.rows, self.shape[0])

    def column_sums(self, entries: Array) -> Array:
        return jax.ops.segment_sum(entries, self.columns, self.shape[1], indices_are_sorted=True)


def colour_columns(matrix: scipy.sparse.csc_array) -> np.ndarray:
    """Each column in turn takes the lowest colour that none of its rows has yet."""
    used, colours = [0] * matrix.shape[0], []  # a row's colours are the bits of an integer
    indices, ends = matrix.indices.tolist(), matrix.indptr.tolist()
    for start, end in itertools.pairwise(ends):
        rows, taken = indices[start:end], 0
        for row in rows:
            taken |= used[row]
        lowest = ~taken & (taken + 1)
        for row in rows:
            used[row] |= lowest
        colours.append(lowest.bit_length() - 1)
    return np.array(colours, np.int32)


def read_pattern(sparsity: Any) -> Pattern | None:
    """The argument `sparsity`. An entry that a sparse matrix stores counts, even if it is 0."""
    if sparsity is None or isinstance(sparsity, Pattern):
        return sparsity
    if any(map(is_traced, jax.tree.leaves(sparsity))):
        raise TypeError("sparsity fixes the size of arrays, so it cannot be traced. Close over it.")
    if hasattr(sparsity, "to_bcoo") or hasattr(sparsity, "nse"):
        raise TypeError("sparsity is one of JAX's sparse arrays. Pass one of scipy.sparse.")
    given = sparsity if scipy.sparse.issparse(sparsity) else np.asarray(sparsity)
    if given.ndim != 2 or given.dtype.kind not in "biufc" or 0 in given.shape:
        raise ValueError(
            "sparsity must be a dense or scipy.sparse matrix, with a row for each residual and a "
            f"column for each variable. Got shape {given.shape} and dtype {given.dtype}."
        )
    matrix = scipy.sparse.csc_array(given.astype(bool), copy=True)
    matrix.sum_duplicates()
    if matrix.nnz == 0:
        raise ValueError("sparsity has no entries, so no residual would depend on x.")
    lengths = np.bincount(matrix.indices).astype(float)
    if max(lengths @ lengths, lengths.max() * matrix.shape[0]) > MOST_ENTRIES:
        raise ValueError(
            f"sparsity is too dense to factor: row {lengths.argmax()} has {lengths.max():,.0f} "
            f"entries, so that J or JᵀJ would take over {MOST_ENTRIES:,}. Leave it out, and use "
            "'levenberg_marquardt', which then needs no matrix."
        )
    return Pattern.of(matrix, is_given=True)
