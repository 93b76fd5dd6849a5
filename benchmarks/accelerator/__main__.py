"""Check and time the library on JAX's default device: `python -m benchmarks.accelerator`.

A ratio is the time of the fastest peer, in its fastest form, over ours. The exit status is 1 if a
check fails, or if one of our solves does.
"""

import argparse
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax

from benchmarks.accelerator import races, report
from benchmarks.accelerator.checks import run_checks
from benchmarks.accelerator.running import Outcome, Runner
from benchmarks.timing import machine
from conicjax.kernel import usable_cores

SIZES, VARIABLES = [4096, 262_144], 10**7
CPU_SIZES, CPU_VARIABLES = [4096, 16_384], 10**6  # a CPU has no time for the others
CHECKED = 256  # problems in a batch


def read_settings(argv: list[str] | None) -> argparse.Namespace:
    def count(text: str) -> int:
        if int(text) < 4:
            raise argparse.ArgumentTypeError(f"must be at least 4, got {text}")
        return int(text)

    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    parser.add_argument("--sizes", type=count, nargs="+", metavar="N", help="of the batches")
    parser.add_argument("--variables", type=count, metavar="N", help="of the large solve")
    parser.add_argument("--peers", default="", help="only peers with this in their name")
    parser.add_argument("--seconds", type=float, default=440, help="after which no run begins")
    settings = parser.parse_args(argv)
    on_cpu = jax.default_backend() == "cpu"
    settings.sizes = sorted(settings.sizes or (CPU_SIZES if on_cpu else SIZES))
    settings.variables = settings.variables or (CPU_VARIABLES if on_cpu else VARIABLES)
    return settings


def main(argv: list[str] | None = None) -> int:
    start, settings = time.monotonic(), read_settings(argv)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    (first, *larger), wanted, outcomes = settings.sizes, settings.peers, []
    print(machine(), flush=True)
    if jax.default_backend() == "cpu":
        print("No accelerator was found. The checks run its form of each program on the CPU.")

    def show(new: list[Outcome]) -> list[Outcome]:
        print("", *map(report.details, new), sep="\n\n", flush=True)
        outcomes.extend(new)
        return new

    # XLA compiles without Python's lock, so threads compile side by side.
    with ThreadPoolExecutor(min(usable_cores(), 12)) as pool:
        runner = Runner(pool.map, settings.seconds)
        checks = run_checks(min(first, CHECKED), pool.map)
        print(f"\n{report.checks_table(checks)}", flush=True)
        others = [
            races.gradient(first, wanted),
            races.denoising(settings.variables, wanted),
            races.spots(settings.sizes[-1]),
        ]
        smaller = show(runner.run([*races.batches(first, wanted), *others]))
        show([runner.time_compiling(races.compiling(wanted))])
        for size in larger:
            smaller = show(runner.run(races.batches(size, wanted), smaller))

    order = list(dict.fromkeys(outcome.race.name for outcome in outcomes))
    outcomes.sort(key=lambda outcome: order.index(outcome.race.name))
    print(f"\n{machine()}\n\n{report.times_table(outcomes)}")
    failures = sum(not check.passed for check in checks) + sum(o.we_failed for o in outcomes)
    print(f"\n{failures} failed, in {time.monotonic() - start:.0f} s.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
