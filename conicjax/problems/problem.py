"""The record of a test problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Solve it with `minimize(problem.fun, problem.x0, problem.args)`.

    Its arrays are NumPy float64, and `fun` computes in the dtype of the x that it is given.
    """

    name: str
    fun: Callable[..., Array]
    x0: np.ndarray
    args: tuple[Any, ...] = ()
    minimiser: np.ndarray | None = None  # a global minimiser, where one is known
    minimum: float | None = None
