"""The diagonal of (JᵀJ)⁻¹, from those entries of the inverse at which its factor has one.

With JᵀJ = LDLᵀ, the inverse Z satisfies Z = L⁻ᵀD⁻¹L⁻¹, so that each column follows from later ones.
If S holds the rows below the diagonal in column j of L, and l their entries,

    Z[S, j] = −Z[S, S] l        Z[j, j] = 1/Dⱼ − l·Z[S, j]

These are Takahashi's equations. They take about as much arithmetic as the factorisation.
"""

import numpy as np
import scipy.sparse
from jax import Array

from conicjax.sparse.factor import HostMatrix, NormalInverse, factor_normal


def inverse_diagonal(inverse: NormalInverse) -> Array:
    """Of the matrix with a unit diagonal. It is NaN unless that is positive definite."""
    return inverse.unit.on_host(_inverse_diagonal)


def _inverse_diagonal(unit: HostMatrix) -> np.ndarray:
    factor = factor_normal(unit, 0.0)
    if factor is None or not (
        np.array_equal(factor.perm_r, factor.perm_c) and np.all((pivots := factor.U.diagonal()) > 0)
    ):
        return np.full(unit.shape[1], np.nan)
    below = scipy.sparse.tril(factor.L, -1, format="csc")
    below.sort_indices()
    return _from_the_last(below, pivots)[factor.perm_c]


def _structure(below: scipy.sparse.csc_array) -> list[np.ndarray]:
    """The rows of each column, with those at which SciPy has dropped an entry of 0.

    The first of them is the column's parent, whose own rows hold all the others.
    """
    rows = np.split(below.indices, below.indptr[1:-1])
    for own in rows:
        if own.size > 1:
            rows[own[0]] = np.union1d(rows[own[0]], own[1:])
    return rows


def _from_the_last(below: scipy.sparse.csc_array, pivots: np.ndarray) -> np.ndarray:
    rows, diagonal = _structure(below), 1 / pivots
    parents = [own[0] for own in rows if own.size]
    waiting = np.bincount(parents, minlength=len(rows))
    blocks: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # Z over j and S, until no child needs it
    for j in reversed(range(len(rows))):
        own, stored = rows[j], slice(*below.indptr[j : j + 2])
        block = np.empty((own.size + 1,) * 2)
        if own.size:
            waiting[parent := own[0]] -= 1
            places, known = blocks[parent] if waiting[parent] else blocks.pop(parent)
            places = np.searchsorted(places, own)
            block[1:, 1:] = known if len(known) == own.size else known[np.ix_(places, places)]
            l = np.zeros(own.size)
            l[np.searchsorted(own, below.indices[stored])] = below.data[stored]
            block[0, 1:] = block[1:, 0] = -block[1:, 1:] @ l
            diagonal[j] -= l @ block[0, 1:]
        block[0, 0] = diagonal[j]
        if waiting[j]:
            blocks[j] = np.concatenate([[j], own]), block
    return diagonal
