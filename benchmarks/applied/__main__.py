"""Evaluations on models that people fit, beside SciPy (BFGS up to n = 200, then L-BFGS-B).

python -m benchmarks.applied                     # both halves
python -m benchmarks.applied --half tuning --seed 1 --verbose
"""

import argparse
import timeit

import jax
import numpy as np

from benchmarks.applied import problems, solvers
from benchmarks.applied.problems import Applied
from benchmarks.counts import ratio
from benchmarks.cutest.__main__ import start


def milliseconds(problem: Applied) -> float:
    def evaluate() -> None:
        jax.block_until_ready(problem.value_and_grad(problem.x0))

    return 1e3 * float(np.median(timeit.repeat(evaluate, number=1, repeat=21)))


def compare(half: str, seed: int, verbose: bool) -> np.ndarray:
    """For each problem, the evaluations of `auto` and of SciPy."""
    if verbose:
        print(f"{half:<22}{'n':>6}{'auto':>7}{'scipy':>7}  ms per evaluation")
    costs = []
    for problem in problems.load(half):
        x0 = start(problem, seed)
        ours, peer = solvers.count_ours(problem, x0), solvers.count_scipy(problem, x0)
        costs.append((ours, peer))
        if verbose:
            counts = f"{problem.name:<22}{x0.size:>6}{ours:>7}{peer:>7}"
            print(f"{counts}  {milliseconds(problem):.2f}", flush=True)
    if verbose:
        print()
    return np.array(costs)


def write_references() -> None:
    rows = [f"{p.name},{p.x0.size},{solvers.lowest_value(p)!r}\n" for p in problems.load()]
    problems.REFERENCES.write_text("problem,n,f_ref\n" + "".join(sorted(rows)))
    print(f"The reference values are in {problems.REFERENCES}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--half", choices=problems.HALVES)
    parser.add_argument("--seed", type=int, default=0, help="above 0, perturb the starts")
    parser.add_argument("--verbose", action="store_true", help="give each problem's counts")
    parser.add_argument("--references", action="store_true", help="recompute every f_ref and exit")
    options = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    if options.references:
        write_references()
        return
    halves = [options.half] if options.half else problems.HALVES
    costs = {half: compare(half, options.seed, options.verbose) for half in halves}
    if not options.half:
        costs["all"] = np.vstack(list(costs.values()))
    print(
        f"{f'seed {options.seed}':<10}problems  auto solves  scipy solves  evaluations over scipy"
    )
    for half, counts in costs.items():
        ours, peer = np.isfinite(counts).sum(axis=0)
        print(f"{half:<10}{len(counts):>8}{ours:>13}{peer:>14}  {ratio(*counts.T):.2f}")


if __name__ == "__main__":
    main()
