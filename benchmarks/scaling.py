"""How time and peak memory grow with a batch, n and m: `python -m benchmarks.scaling`.

Each size runs in float64 in a process of its own, as a peak cannot be reset. With `--programs`, it
shows the peak over many solves that each compile.
"""

import argparse
import resource
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import conicjax as cj
from benchmarks import workloads
from benchmarks.timing import in_new_process, machine, seconds_of

# Every n takes this many evaluations, enough to fill the method's memory.
EVALUATIONS = 60


class Measure(NamedTuple):
    size: int
    seconds: float
    peak: int  # bytes in use at most: by the whole process on a CPU, else on the device
    planned: Any  # the bytes of arguments, results and temporaries in the compiler's plan
    note: str


def peak_bytes() -> int:
    if statistics := jax.devices()[0].memory_stats():
        return int(statistics["peak_bytes_in_use"])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def measure(solve: Callable[..., cj.Result], inputs: Any, runs: int) -> tuple[Any, ...]:
    """The median time, the peak, the compiler's plan, and a result. No two results coexist."""
    seconds_of(lambda: solve(*inputs))
    peak = peak_bytes()
    seconds = float(np.median([seconds_of(lambda: solve(*inputs)) for _ in range(runs)]))
    plan = jax.jit(solve).lower(*inputs).compile().memory_analysis()
    planned = (plan.argument_size_in_bytes, plan.output_size_in_bytes, plan.temp_size_in_bytes)
    return seconds, peak, planned, solve(*inputs)


def batch(size: int, method: str, runs: int) -> Measure:
    """Multistart on chained Rosenbrock in 8 variables."""
    work = workloads.multistart(size)
    seconds, peak, planned, result = measure(
        lambda x0: cj.minimize_batch(work.fun, x0, method=method, gtol=1e-6),
        work.inputs,
        runs,
    )
    return Measure(size, seconds, peak, planned, f"{work.solved(result.x):.2%} solved")


def large(size: int, method: str, runs: int) -> Measure:
    """Denoising n samples, for a fixed number of evaluations."""
    work = workloads.denoise(size)
    seconds, peak, planned, result = measure(
        lambda x0, y: cj.minimize(work.fun, x0, (y,), method, gtol=0.0, max_evals=EVALUATIONS),
        work.inputs,
        runs,
    )
    stored = sum(a.size // size for a in jax.tree.leaves(result.state) if a.size >= 2 * size)
    held = sum(planned[1:]) / (8 * size)
    note = f"{int(result.num_evals)} evaluations; {held:.1f}n numbers, 2m + 14 = {stored + 14}"
    return Measure(size, seconds, peak, planned, note)


def fit(size: int, method: str, runs: int) -> Measure:
    """One least-squares fit of a peak to m points, to the end."""
    work = workloads.peaks(1, points=size).middle()
    seconds, peak, planned, result = measure(
        lambda x0, *data: cj.least_squares(workloads.peak_residuals, x0, data, method),
        work.inputs,
        runs,
    )
    note = f"{cj.Status(int(result.status)).name} in {int(result.num_evals)} evaluations"
    return Measure(size, seconds, peak, planned, note)


KINDS = {"batch": batch, "large": large, "fit": fit}
UNITS = {"batch": "problem", "large": "variable", "fit": "residual"}


def in_float64(kind: str, *args: Any) -> Measure:
    jax.config.update("jax_enable_x64", True)
    return KINDS[kind](*args)


def many_programs(count: int) -> None:
    """Single fits and batches in turn, each with its own number of points."""
    work = workloads.peaks(8, points=10 + count)
    x0, t, y = map(np.asarray, work.inputs)  # JAX would compile and keep a program for each slice
    for k in range(1, count + 1):
        kept = np.linspace(0, len(t) - 1, 10 + k).astype(int)
        if k % 2:
            cj.minimize_batch(work.fun, x0, (t[kept], y[:, kept]), in_axes=work.in_axes)
        else:
            cj.minimize(work.fun, x0, (t[kept], y[0, kept]))
        if k % 100 == 0 or k in (1, count):
            print(f"after {k:,} solves: {peak_bytes() / 1e6:.0f} MB", flush=True)


def row(found: Measure) -> str:
    megabytes = "".join(f"{count / 1e6:>11.1f}" for count in (found.peak, *found.planned))
    each = 1e6 * found.seconds / found.size
    return f"{found.size:>11,}{found.seconds:>11.3f}{each:>11.3f}{megabytes}  {found.note}"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--sizes", nargs="+", type=int, default=[100_000, 300_000, 1_000_000])
    parser.add_argument("--method", default="auto", choices=cj.METHODS, metavar="NAME")
    parser.add_argument("--runs", type=int, default=3, help="timed runs of each size")
    parser.add_argument("--programs", type=int, metavar="N", help="so many different solves")
    settings = parser.parse_args(argv)
    if settings.programs:
        return many_programs(settings.programs)
    if settings.runs < 1 or min(settings.sizes) < 1:
        parser.error("--runs and --sizes must be at least 1")
    # Asking here would claim an accelerator's memory before the measuring processes can.
    print(f"{in_new_process(machine)}; method {settings.method}")
    columns = ["size", "seconds", "µs each", "peak MB", "inputs MB", "results MB", "work MB"]
    for kind in settings.kinds:
        print(f"\n{kind}: {KINDS[kind].__doc__}", "".join(f"{c:>11}" for c in columns), sep="\n")
        found = []
        for size in sorted(set(settings.sizes)):
            found.append(in_new_process(in_float64, kind, size, settings.method, settings.runs))
            print(row(found[-1]), flush=True)
        if len(found) > 1:
            first, last = found[0], found[-1]
            slope = (last.peak - first.peak) / (8 * (last.size - first.size))
            print(
                f"{last.size / first.size:.3g} times the size takes "
                f"{last.seconds / first.seconds:.3g} times as long. The peak grows by "
                f"{slope:.1f} numbers for each {UNITS[kind]}."
            )


if __name__ == "__main__":
    main()
