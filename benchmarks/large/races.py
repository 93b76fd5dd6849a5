"""The races, each of which prints its own figures."""

import functools

import jax
import numpy as np

import conicjax as cj
from benchmarks.large import peers, problems
from benchmarks.scaling import in_new_process, peak_bytes
from benchmarks.timing import race, seconds_of

SIDE, GTOL = 142, 1e-8  # of the nonlinear problem, whose gradient starts at 1e-2


def _outcome(result: cj.Result) -> str:
    status = cj.Status(int(result.status)).name
    return f"{status} in {int(result.num_steps)} steps and {int(result.num_evals)} evaluations"


def _fit(graph: problems.PoseGraph, method: str = "auto", **options: object) -> cj.Result:
    return cj.least_squares(problems.pose_residuals, graph.x0, graph.data, method, **options)


def _peak(size: int, seed: int) -> tuple[int, int, float]:
    """After a fit and after its standard errors, and the seconds that those take."""
    jax.config.update("jax_enable_x64", True)
    graph = problems.pose_graph(size, seed)
    fun = cj.sum_of_squares(problems.pose_residuals, sparsity=graph.sparsity)
    result = jax.block_until_ready(cj.minimize(fun, graph.x0, graph.data))
    fitted, errors = peak_bytes(), functools.partial(cj.covariance, fun, result, graph.data)
    assert errors().valid
    return fitted, peak_bytes(), seconds_of(errors)


def poses(runs: int, seed: int) -> None:
    """Each call of ours is un-jitted, and colours a given pattern again. A found one is kept."""
    # This comes first, since a new process inherits the peak of the one that starts it.
    fitted, both, seconds = in_new_process(_peak, 10_000, seed)
    print(f"\n10,000 poses: {fitted / 1e6:.0f} MB, {both / 1e6:.0f} with errors ({seconds:.1f} s)")
    for size in (1_000, 10_000):
        graph = problems.pose_graph(size, seed)
        calls = {
            "with sparsity": functools.partial(_fit, graph, sparsity=graph.sparsity),
            "without": functools.partial(_fit, graph),
        }
        forms = [functools.partial(peers.gauss_newton, graph, order) for order in peers.ORDERINGS]
        times, answers = race([*calls.values(), min(forms, key=seconds_of)], runs)
        expected, steps = answers[-1]
        print(f"\n{size:,} poses. Gauss-Newton on spsolve: {steps} steps, {times[-1]:.3f} s")
        for name, seconds, result in zip(calls, times, answers, strict=False):
            print(
                f"  {name}: {_outcome(result)}, {seconds:.3f} s, {seconds / times[-1]:.2f} times "
                f"as long; x differs by {abs(result.x - expected).max():.0e}"
            )
        print(f"  lbfgs: {_outcome(_fit(graph, 'lbfgs'))}")


def newton(runs: int, _: int) -> None:
    """The peer has the loosest xtol that brings max|g| to our gtol."""
    zeros, slope = np.zeros((SIDE, SIDE)), jax.jit(jax.grad(problems.nonlinear_energy))
    guided = cj.newton(preconditioner=problems.fast_poisson_solver(SIDE))
    for name in ("constant", "bump"):
        source = 200 * problems.sources(SIDE)[name]
        solve = functools.partial(cj.minimize, problems.nonlinear_energy, zeros, source)
        calls = {
            "newton, gtol": functools.partial(solve, "newton", gtol=GTOL),
            "newton, default rule": functools.partial(solve, "newton"),
            "preconditioned, default rule": functools.partial(solve, guided),
            "auto, gtol": functools.partial(solve, gtol=GTOL),
        }
        for form, by_matrix in {"jitted products": False, "a sparse Hessian": True}.items():
            run = peers.newton_cg(source, by_matrix)
            tried = (10.0**-power for power in range(2, 14))
            xtol = next(tol for tol in tried if abs(slope(run(tol), source)).max() <= GTOL)
            calls[f"Newton-CG on {form}"] = functools.partial(run, xtol)
        times, answers = race(list(calls.values()), runs)
        print(f"\nnonlinear Poisson, {zeros.size:,} variables, {name} source")
        for label, seconds, answer in zip(calls, times, answers, strict=True):
            ours = isinstance(answer, cj.Result)
            steepest = abs(slope(answer.x if ours else answer, source)).max()
            ratios = " and ".join(f"{peer / seconds:.2f}" for peer in times[-2:])
            note = f"; the peers take {ratios} times as long; {_outcome(answer)}" if ours else ""
            print(f"  {label}: {1e3 * seconds:.0f} ms, max|g| {steepest:.0e}{note}")


def poisson(*_: int) -> None:
    print("\nPoisson's equation: the evaluations of auto over those of lbfgs, default rule")
    for side in (64, 80, 100):
        cells = []
        for name, source in problems.sources(side).items():
            solve = functools.partial(cj.minimize, problems.poisson_energy, 0 * source, source)
            ours, plain = solve("auto"), solve("lbfgs")
            assert ours.success and plain.success
            counts = int(ours.num_evals), int(plain.num_evals)
            cells.append(f"{name} {counts[0]}/{counts[1]} = {counts[0] / counts[1]:.2f}")
        print(f"  {side * side:>6,}: {', '.join(cells)}")
