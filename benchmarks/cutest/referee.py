"""The wrapper that counts evaluations outside every solver, and says when a problem is solved."""

import jax
import numpy as np

from benchmarks.cutest.problems import Problem

BUDGET = 3000

# (on f, on max|g|). float32 holds seven digits, and sums of squares lose two or three of them.
TOLERANCES = {"float64": (1e-8, 1e-6), "float32": (1e-4, 1e-3)}


class Referee:
    """Counts distinct points. Judges in float64, whatever the dtype that the solver works in."""

    def __init__(self, problem: Problem, dtype: str = "float64", halt: bool = True):
        self.problem, self.dtype, self.halt = problem, dtype, halt
        self.seen: set[int] = set()
        self.lowest = np.inf
        self.solved_at: int | None = None

    @property
    def finished(self) -> bool:
        return self.halt and (self.solved_at is not None or len(self.seen) >= BUDGET)

    def exact(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        with jax.enable_x64(True):
            f, g = self.problem.value_and_grad(np.asarray(x, float))
        return float(f), np.array(g)

    def solves(self, x: np.ndarray, f: float, g: np.ndarray) -> bool:
        if self.problem.bounds is not None:
            g = x - np.clip(x - g, *self.problem.bounds)
        on_f, on_g = TOLERANCES[self.dtype]
        f_ref = self.problem.f_ref
        lowest = f <= self.lowest + on_f * max(1, abs(f))
        return f <= f_ref + on_f * max(1, abs(f_ref)) or (np.max(np.abs(g)) <= on_g and lowest)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.asarray(x)
        if self.finished:
            # A compiled loop cannot be interrupted, but every solver stops on level ground.
            return np.asarray(self.lowest - 1 - abs(self.lowest), self.dtype), np.zeros_like(x)
        self.seen.add(hash(x.tobytes()))
        f, g = self.exact(x)
        if np.isfinite(f):
            self.lowest = min(self.lowest, f)
            if self.solved_at is None and self.solves(x, f, g):
                self.solved_at = len(self.seen)
        if self.dtype == "float32":
            with jax.enable_x64(False):
                f, g = self.problem.value_and_grad(x)
        return np.asarray(f, self.dtype), np.asarray(g, self.dtype)
