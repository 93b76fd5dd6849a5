"""Least squares on NIST's problems, and Newton's method on raw features, under default options.

python -m benchmarks.fits FOLDER    # which holds the .dat files
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from sklearn import datasets

import conicjax as cj
from benchmarks.statuses import nist
from benchmarks.statuses.__main__ import DIGITS

CERTIFIED_DIGITS = 11
squares = cj.sum_of_squares(nist.residuals)


class Outcome(NamedTuple):
    x: Any
    success: Any
    evaluations: Any
    errors: Any = None


def ours(start: np.ndarray, args: tuple[Any, ...]) -> Outcome:
    result = cj.minimize(squares, start, args)
    errors = cj.covariance(squares, result, args).standard_error if start.itemsize == 8 else None
    return Outcome(result.x, result.success, result.num_evals, errors)


def by_scipy(start: np.ndarray, args: tuple[Any, ...]) -> Outcome:
    with warnings.catch_warnings(action="ignore"):
        found = scipy.optimize.least_squares(
            nist.jitted_residuals, start, nist.jitted_jacobian, args=args
        )
    return Outcome(found.x, found.success, found.nfev)


def by_optimistix(start: np.ndarray, args: tuple[Any, ...]) -> Outcome:
    solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
    found = optimistix.least_squares(_unpacked, solver, start, args, max_steps=10_000, throw=False)
    return Outcome(
        found.value, found.result == optimistix.RESULTS.successful, found.stats["num_steps"]
    )


def _unpacked(b: jax.Array, args: tuple[Any, ...]) -> jax.Array:
    return nist.residuals(b, *args)


def run_nist(name: str, solve: Callable[..., Outcome], dtype: str, fits: list[nist.Fit]) -> None:
    digits, counts, error_digits, missed, wrong = [], [], [], [], []
    for fit in fits:
        for number, start in enumerate(fit.starts.astype(dtype), 1):
            found = solve(start, (fit.data.astype(dtype), fit.name))
            b = np.asarray(found.x)
            digits.append(np.clip(np.nan_to_num(fit.digits(b)), 0, CERTIFIED_DIGITS))
            counts.append(int(found.evaluations))
            if digits[-1] < DIGITS[dtype]:
                missed.append(f"{fit.name}/{number}")
                if found.success and not fit.is_minimiser(b, np.finfo(dtype).eps):
                    wrong.append(missed[-1])
            elif found.errors is not None and not fit.name.startswith("Lanczos"):
                error_digits.append(-np.log10(np.max(np.abs(found.errors / fit.errors - 1))))
    print(
        f"\n{name}, {dtype}: {len(digits) - len(missed)} of {len(digits)} to {DIGITS[dtype]} digits"
    )
    print(f"  mean digits {np.mean(digits):.2f}, median evaluations {np.median(counts):.0f}")
    print("  missed:", *missed[:8])
    print(f"  false successes: {len(wrong)}", *wrong[:8], flush=True)
    if error_digits:
        print(f"  standard errors: {np.min(error_digits):.1f} digits at worst")


def run_newton() -> None:
    features, labels = datasets.load_breast_cancer(return_X_y=True)

    def loss(p: jax.Array) -> jax.Array:
        logits = features @ p[1:] + p[0]
        return jnp.sum(jnp.logaddexp(0, (1 - 2 * labels) * logits)) + p[1:] @ p[1:] / 2

    print("\nRidge logistic regression on the raw breast-cancer features, from zeros")
    for method in ("newton", "auto"):
        result = cj.minimize(loss, np.zeros(31), method=method)
        status = cj.Status(int(result.status)).name
        print(f"  {method}: {status}, {result.num_steps} steps, {result.num_evals} evaluations")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    if not (fits := list(map(nist.read, sorted(options.folder.glob("*.dat"))))):
        parser.error(f"{options.folder} holds no .dat file")
    jax.config.update("jax_enable_x64", True)
    run_newton()
    for dtype in ("float64", "float32"):
        run_nist("conicjax", ours, dtype, fits)
    if not options.no_peers:
        run_nist("SciPy's trf", by_scipy, "float64", fits)
        run_nist("Optimistix", by_optimistix, "float64", fits)


if __name__ == "__main__":
    main()
