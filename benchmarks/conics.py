"""Evaluations to come within 1e-6 of a random conic's minimiser, relative to the start.

Run `python -m benchmarks.conics`. The objective counts its own calls, so no solver's count is used.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import conicjax as cj
from benchmarks.counts import ratio
from conicjax.problems import Problem, random_conic

STRENGTHS = (0.9, 0.99, 10.0, 100.0)
METHODS: dict[str, Any] = {"auto(conic=True)": cj.auto(conic=True)}
METHODS |= {name: name for name in ("auto", "conic_bfgs", "vson", "conic_cg", "bfgs")}
ERROR = 1e-6
BUDGET = 1000


class Counter:
    """The value and gradient of a conic in NumPy, and the first call that was close enough."""

    def load(self, problem: Problem) -> None:
        self.problem, self.calls, self.solved_at = problem, 0, np.inf

    def __call__(self, x: np.ndarray) -> tuple[np.float64, np.ndarray]:
        matrix, centre, horizon = self.problem.args
        z = np.asarray(x) - centre
        self.calls += 1
        close = np.linalg.norm(z) <= ERROR * np.linalg.norm(self.problem.x0 - centre)
        if close and self.calls <= BUDGET:
            self.solved_at = min(self.solved_at, self.calls)
        gauge, pull = 1 - horizon @ z, matrix @ z
        if gauge <= 0:
            return np.float64(np.inf), np.zeros_like(z)
        return z @ pull / (2 * gauge**2), (pull + (z @ pull) * horizon / gauge) / gauge**2


def solvers(counter: Counter) -> dict[str, Callable[[np.ndarray], object]]:
    def fun(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.pure_callback(counter, (jax.ShapeDtypeStruct((), x.dtype), x), x)

    def ours(method: Any) -> Callable[[np.ndarray], object]:
        options = {"grad": True, "gtol": 0.0, "max_evals": BUDGET}
        return lambda x0: cj.minimize(fun, x0, (), method, **options).x.block_until_ready()

    def peer(x0: np.ndarray) -> object:
        options = {"gtol": 0.0, "maxiter": BUDGET}
        with np.errstate(all="ignore"):
            return scipy.optimize.minimize(counter, x0, jac=True, method="BFGS", options=options)

    return {name: ours(method) for name, method in METHODS.items()} | {"SciPy BFGS": peer}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=10)
    parser.add_argument("--condition", type=float, default=10.0)
    parser.add_argument("--seeds", type=int, default=21)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    counter, counts = Counter(), {}
    for name, solve in solvers(counter).items():
        counts[name] = np.empty((len(STRENGTHS), given.seeds))
        for row, seed in np.ndindex(counts[name].shape):
            shape = {"condition": given.condition, "strength": STRENGTHS[row]}
            counter.load(random_conic(given.n, seed=seed, **shape))
            solve(counter.problem.x0)
            counts[name][row, seed] = counter.solved_at

    print(f"Median evaluations over {given.seeds} conics, n = {given.n}, by horizon strength.")
    print("The ratio is a geometric mean over the conics that both solve.\n")
    print(f"| Method | {' | '.join(f'{s:g}' for s in STRENGTHS)} | Unsolved | Ratio to SciPy |")
    print("|---" * (len(STRENGTHS) + 3) + "|")
    for name, table in counts.items():
        over_scipy = ratio(table, counts["SciPy BFGS"])
        medians = " | ".join(f"{median:g}" for median in np.median(table, axis=1))
        print(f"| {name} | {medians} | {np.isinf(table).sum()} | {over_scipy:.2f} |")


if __name__ == "__main__":
    main()
