"""How often a status is wrong on ordinary fits, under default options.

python -m benchmarks.statuses                  # regressions in raw units
python -m benchmarks.statuses --nist FOLDER    # and NIST's problems, from their .dat files
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import conicjax as cj
from benchmarks.statuses import nist, regressions

# The share of the least value within which a regression is solved, and the digits for NIST.
EXCESS = {"float64": 1e-6, "float32": 1e-3}
DIGITS = {"float64": 6, "float32": 2}


def report(title: str, rows: list[tuple[str, bool, bool, cj.Result]]) -> None:
    """Each row is a run's name, whether it is solved, whether it is a minimiser, and its result."""
    wrong = [name for name, _, minimiser, result in rows if result.success and not minimiser]
    timid = [name for name, solved, _, result in rows if solved and not result.success]
    solved, evals = sum(row[1] for row in rows), np.median([row[3].num_evals for row in rows])
    print(f"\n{title}: {solved} of {len(rows)} solved, median {evals:.0f} evaluations")
    print(f"  false successes: {len(wrong)}", *wrong[:12])
    print(f"  false failures: {len(timid)}", *timid[:12], flush=True)


def run_regressions(dtype: str, seeds: range, size: int, method: str) -> None:
    rows = []
    for seed in seeds:
        fit = regressions.draw(seed, dtype, size)
        args = (fit.features, fit.targets, fit.kind)
        result = cj.minimize(regressions.loss, np.zeros(size, dtype), args, method)
        solved = fit.excess(result.x) <= EXCESS[dtype]
        rows.append((str(seed), solved, solved, result))
    report(f"regressions of {size} variables, {dtype}", rows)


def run_nist(dtype: str, folder: Path, method: str) -> None:
    rows = []
    for fit in map(nist.read, sorted(folder.glob("*.dat"))):
        for number, start in enumerate(fit.starts.astype(dtype), 1):
            result = cj.minimize(nist.squares, start, (fit.data.astype(dtype), fit.name), method)
            b = np.asarray(result.x)
            solved = fit.digits(b) >= DIGITS[dtype]
            minimiser = solved or (result.success and fit.is_minimiser(b, np.finfo(dtype).eps))
            rows.append((f"{fit.name}/{number}", solved, minimiser, result))
    report(f"NIST to {DIGITS[dtype]} digits, {dtype}", rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--nist", type=Path, metavar="FOLDER")
    parser.add_argument("--method", choices=list(cj.METHODS), default="auto")
    parser.add_argument("--size", type=int, default=4, help="the variables of a regression")
    parser.add_argument("--count", type=int, default=300, help="the number of regressions")
    parser.add_argument("--seed", type=int, default=0, help="that of the first regression")
    options = parser.parse_args()
    if options.nist is not None and not any(options.nist.glob("*.dat")):
        parser.error(f"{options.nist} holds no .dat file")

    jax.config.update("jax_enable_x64", True)
    seeds = range(options.seed, options.seed + options.count)
    for dtype in ("float64", "float32"):
        run_regressions(dtype, seeds, options.size, options.method)
        if options.nist is not None:
            run_nist(dtype, options.nist, options.method)


if __name__ == "__main__":
    main()
