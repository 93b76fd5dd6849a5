"""Finding the pattern of a matrix from its products, in far fewer than one for each column.

The columns are taken in blocks, which are halved until each is one column. Blocks that share no
row are halved in the same two products, so c colours take about 2c log₂ n in all.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from conicjax.sparse.pattern import Pattern, colour_columns

# Beyond these a matrix counts as dense: the entries of a row, the colours at any stage, and the
# operations of a factorisation within its envelope, which is most often several times too many.
LONGEST_ROW, MOST_COLOURS, MOST_OPERATIONS = 100, 2_000, 1e11
SAMPLES = 20


def find_pattern(reached: Callable[[np.ndarray], np.ndarray], m: int, n: int) -> Pattern | None:
    """None unless the matrix is sparse enough to factor.

    For a mask of columns, `reached` gives the mask of the rows with an entry in any of them.
    """
    if _has_a_full_row(reached, n):
        return None
    places, width = np.arange(n), 1 << (n - 1).bit_length()
    blocks = scipy.sparse.csc_array(np.ones((m, 1), bool))
    while width > 1:
        colours, width = colour_columns(blocks), width // 2
        if colours.max() >= MOST_COLOURS:
            return None
        # Pass 2c + h probes half h of each block of colour c.
        passes = 2 * colours[places // (2 * width)] + places // width % 2
        rows, halves = [], []
        for colour in range(colours.max() + 1):
            chosen = np.flatnonzero(colours == colour)
            own_rows, own = blocks[:, chosen].nonzero()
            for half in range(2):
                found = reached(passes == 2 * colour + half)[own_rows]
                rows.append(own_rows[found])
                halves.append(2 * chosen[own[found]] + half)
        entries = np.concatenate(rows), np.concatenate(halves)
        # A row that is NaN seems to be reached by any half, even by one that is empty.
        if not entries[0].size or entries[1].max() * width >= n:
            return None
        if np.bincount(entries[0]).max() > min(LONGEST_ROW, n // 4):
            return None
        flags = np.ones(entries[0].size, bool)
        blocks = scipy.sparse.csc_array((flags, entries), (m, -(-n // width)))
    return Pattern.of(blocks, is_given=False) if _operations(blocks) <= MOST_OPERATIONS else None


def _has_a_full_row(reached: Callable[[np.ndarray], np.ndarray], n: int) -> bool:
    """A row that is not too long meets each of these samples by a chance of a quarter at most."""
    rng, full = np.random.default_rng(0), np.ones(1, bool)
    for _ in range(SAMPLES):
        columns = np.zeros(n, bool)
        columns[rng.integers(n, size=max(n // (4 * LONGEST_ROW), 1))] = True
        if not (full := full & reached(columns)).any():
            return False
    return True


def _operations(pattern: scipy.sparse.csc_array) -> float:
    """Of Cholesky's method on JᵀJ in the order of Cuthill and McKee, with full columns last."""
    normal, n = (pattern.T @ pattern).tocsr(), pattern.shape[1]
    ordinary = np.diff(normal.indptr) <= 10 * n**0.5
    normal = normal[ordinary][:, ordinary] + scipy.sparse.eye_array(ordinary.sum(), dtype=bool)
    if (count := normal.shape[0]) == 0:
        return float(n) ** 3
    order = reverse_cuthill_mckee(normal, symmetric_mode=True)
    normal = normal[order][:, order]
    first = np.minimum.reduceat(normal.indices, normal.indptr[:-1])
    # Step k works on the rows after k that begin at or before it, and on the full ones.
    front = np.cumsum(np.bincount(first, minlength=count) - 1.0) + n - count
    return front @ front + float(n - count) ** 3
