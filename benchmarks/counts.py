"""Comparing counts of evaluations, in which infinity means unsolved."""

import numpy as np


def ratio(costs: np.ndarray, reference: np.ndarray) -> float:
    """The geometric mean of costs over reference, on the problems that both solve."""
    both = np.isfinite(costs) & np.isfinite(reference)
    return float(np.exp(np.mean(np.log(costs[both] / reference[both]))))
