"""Counting the evaluations of `auto` and of its peer, and finding the reference values."""

import jax
import numpy as np
import scipy.optimize
from jax import Array

import conicjax as cj
from benchmarks.applied.problems import Applied
from benchmarks.cutest.problems import SMALL_LIMIT
from benchmarks.cutest.referee import BUDGET, Referee
from benchmarks.cutest.solvers import count

LONG_RUN = 20_000


def count_scipy(problem: Applied, x0: np.ndarray) -> float:
    return count("scipy_bfgs" if x0.size <= SMALL_LIMIT else "scipy_lbfgsb", problem, x0)


def count_ours(problem: Applied, x0: np.ndarray, method: str = "auto") -> float:
    """The evaluations that a method needs, or infinity."""
    referee, points = Referee(problem), {}
    reached = False

    def record(x: Array, f: Array) -> None:
        nonlocal reached
        x = np.array(x)
        points.setdefault(x.tobytes(), x)
        # Only the test on f can end the run early. The one on the gradient waits for the referee.
        reached = reached or referee.solves(x, float(f), np.inf)

    # The objective stays in the trace, since a method may weigh its cost.
    def watched(x: Array) -> Array:
        f = problem.objective(x)
        jax.debug.callback(record, x, f, ordered=True)
        return f

    def enough(_: cj.Result) -> bool:
        return reached or len(points) >= BUDGET

    result = cj.minimize(
        watched, x0, method=method, gtol=0.0, max_evals=2 * BUDGET, callback=enough
    )
    jax.block_until_ready(result)
    jax.effects_barrier()
    # The referee judges afterwards: on one core, a large JAX program in a callback never returns.
    for x in points.values():
        referee(x)
    return referee.solved_at or np.inf


def lowest_value(problem: Applied) -> float:
    """The lowest value that long runs of several solvers find from the standard start."""
    referee = Referee(problem, halt=False)
    limited = {"ftol": 0.0, "maxfun": LONG_RUN}
    peers = [("L-BFGS-B", {**limited, "maxcor": pairs}) for pairs in (10, 50)]
    if problem.x0.size <= SMALL_LIMIT:
        peers.append(("BFGS", {}))
    for method, options in peers:
        options = {"gtol": 0.0, "maxiter": LONG_RUN, **options}
        with np.errstate(all="ignore"):
            scipy.optimize.minimize(referee, problem.x0, jac=True, method=method, options=options)
    referee(cj.minimize(problem.objective, problem.x0, gtol=0.0, max_evals=LONG_RUN).x)
    return referee.lowest
