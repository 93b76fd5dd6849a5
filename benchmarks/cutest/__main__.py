"""Evaluations on the CUTEst problems, beside the peers.

python -m benchmarks.cutest                      # every table
python -m benchmarks.cutest small --solvers auto scipy_bfgs --seed 1
"""

import argparse
import collections
import functools
import warnings
from pathlib import Path

import jax
import numpy as np

import conicjax as cj
from benchmarks.counts import ratio
from benchmarks.cutest import problems, solvers
from benchmarks.cutest.problems import Problem
from benchmarks.cutest.referee import TOLERANCES, Referee

JAX_PEERS = ["optax_lbfgs", "optimistix_lbfgs", "optimistix_bfgs", "jax_bfgs"]

# The set of problems, the dtype, and the solvers. Ratios are to the first solver.
TABLES = {
    "small": ("small", "float64", ["scipy_bfgs", "auto", "as_optax", "scipy_lbfgsb", *JAX_PEERS]),
    "methods": ("small", "float64", ["scipy_bfgs", *solvers.OURS]),
    "large": ("large", "float64", ["scipy_lbfgsb", "auto", "lbfgs", *JAX_PEERS[:2]]),
    "float32": ("small", "float32", [*JAX_PEERS, "auto"]),
    "bounded": ("bounded", "float64", ["scipy_lbfgsb", "auto", "lbfgs"]),
}

Costs = dict[str, np.ndarray]  # for each solver, its evaluations on each problem

load = functools.lru_cache(maxsize=1)(problems.load)


def start(problem: Problem, seed: int) -> np.ndarray:
    """The standard start, or for a seed above 0 that start with 5% of noise in each variable."""
    if seed == 0:
        return problem.x0
    noise = 0.05 * np.random.default_rng(seed).standard_normal(problem.x0.shape)
    x0 = problem.x0 + noise * np.where(problem.x0 == 0, 0.2, problem.x0)
    return x0 if problem.bounds is None else np.clip(x0, *problem.bounds)


def compare(table: str, names: list[str] | None, seed: int, verbose: bool) -> Costs:
    which, dtype, default_names = TABLES[table]
    names, cases = names or default_names, load(which)
    print(f"\n{table}: {len(cases)} problems, {dtype}, seed {seed}")
    print(f"{'solver':<26}{'solved':>7}  evaluations over {names[0]}")
    costs = {}
    for name in names:
        costs[name] = np.array([solvers.count(name, p, start(p, seed), dtype) for p in cases])
        solved = np.isfinite(costs[name])
        print(f"{name:<26}{solved.sum():>7}  {ratio(costs[name], costs[names[0]]):.2f}", flush=True)
        if verbose:
            print("  unsolved:", *(p.name for p, ok in zip(cases, solved, strict=True) if not ok))
    if {"as_optax", "optax_lbfgs"} <= set(costs):
        print(f"as_optax over optax_lbfgs: {ratio(costs['as_optax'], costs['optax_lbfgs']):.2f}")
    return costs


def can_be_lowered(referee: Referee, x: np.ndarray, f: float) -> bool:
    """Whether either of SciPy's methods, started at x, solves the problem at a lower value."""
    on_f, _ = TOLERANCES[referee.dtype]
    for name in ("scipy_bfgs", "scipy_lbfgsb"):
        # No point counts as solved, so the peer runs until it can do no more.
        polisher = Referee(referee.problem._replace(f_ref=-np.inf), halt=False)
        with np.errstate(all="ignore"):
            solvers.solver(name)(polisher, x)
        if polisher.lowest < f - 100 * on_f * max(1, abs(f)):
            return True
    return False


def audit_stopping(dtype: str, seed: int) -> None:
    """Run `auto` with default options, and hold its status against the referee and the peers."""
    print(f"\nstopping: the default rule on the small set, {dtype}, seed {seed}")
    run, statuses = solvers.ours("auto"), collections.Counter()
    false_successes, false_failures, spent = [], [], []
    for problem in load("small"):
        referee = Referee(problem, dtype, halt=False)
        result = run(referee, start(problem, seed))
        x = np.asarray(result.x, float)
        f, g = referee.exact(x)
        status = cj.Status(int(result.status)).name
        statuses[status] += 1
        solved = referee.solves(x, f, g)
        if result.success and not solved and can_be_lowered(referee, x, f):
            false_successes.append(f"{problem.name} ({status})")
        if solved and not result.success:
            false_failures.append(problem.name)
        if referee.solved_at is not None:
            spent.append((referee.solved_at, len(referee.seen)))
    needed, used = np.array(spent).T
    print("statuses:", ", ".join(f"{count} {name}" for name, count in statuses.most_common()))
    print(f"false successes: {len(false_successes)}", *false_successes)
    print(f"false failures: {len(false_failures)}", *false_failures)
    print(
        f"evaluations after the problem was solved: median {np.median(used - needed):.0f}, "
        f"{ratio(used, needed):.2f} times as many in all (geometric mean)"
    )


def save_profiles(tables: dict[str, Costs], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5 * len(tables), 4), layout="constrained")
    for ax, (table, costs) in zip(
        figure.subplots(1, len(tables), squeeze=False)[0], tables.items(), strict=True
    ):
        cj.plot.performance_profile({k: v for k, v in costs.items() if k != "as_optax"}, ax=ax)
        ax.set_title(f"CUTEst, {table} set")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"\nPerformance profiles are in {path}")


def main() -> None:
    choices = [*TABLES, "stopping"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", help=f"any of: {', '.join(choices)}")
    parser.add_argument("--solvers", nargs="+", choices=solvers.NAMES, metavar="NAME")
    parser.add_argument("--seed", type=int, default=0, help="above 0, perturb the starts")
    parser.add_argument("--plot", type=Path, default=Path("results/profiles.png"))
    parser.add_argument("--verbose", action="store_true", help="name the unsolved problems")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(choices):
        parser.error(f"unknown table {unknown.pop()!r}: choose from {', '.join(choices)}")

    jax.config.update("jax_enable_x64", True)
    # The referee runs JAX inside a callback, which would wait for ever on a busy dispatch queue.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    # Some problems ask for float64 constants, which the float32 tables round on purpose.
    warnings.filterwarnings("ignore", "Explicitly requested dtype float64")
    results = {}
    for table in options.tables or choices:
        if table == "stopping":
            for dtype in ("float64", "float32"):
                audit_stopping(dtype, options.seed)
        else:
            results[table] = compare(table, options.solvers, options.seed, options.verbose)
    if plotted := {table: results[table] for table in ("small", "large") if table in results}:
        save_profiles(plotted, options.plot)


if __name__ == "__main__":
    main()
