"""Timing calls, and the table of a workload's times."""

import multiprocessing
import os
import platform
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax

from conicjax.kernel import usable_cores

# A run counts only if this share of its problems is solved.
VALID_SHARE = 0.995


class Row(NamedTuple):
    name: str
    role: str  # "ours" and "peer" make the figure; the others are shown beside it
    seconds: float
    solved: float | None = None
    most_steps: int | None = None

    @property
    def counts(self) -> bool:
        return self.solved is None or self.solved >= VALID_SHARE


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def pin_to(cores: int) -> None:
    """Keep this process to so many cores. XLA counts them when it first computes."""
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), chosen)


def seconds_of(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def median_seconds(call: Callable[[], Any], runs: int) -> tuple[float, Any]:
    """The median time after a first call that compiles, and what that call returned."""
    (seconds,), (answer,) = race([call], runs)
    return seconds, answer


def race(calls: list[Callable[[], Any]], runs: int) -> tuple[list[float], list[Any]]:
    """The median times of calls that take turns, so that a slow spell slows them all.

    Also returns what each call gave the first time, when it compiled.
    """
    answers = [jax.block_until_ready(call()) for call in calls]
    times = [[_steady_seconds(call) for call in calls] for _ in range(runs)]
    return list(map(statistics.median, zip(*times, strict=True))), answers


def _steady_seconds(call: Callable[[], Any]) -> float:
    """A quick call is repeated for a tenth of a second, which steadies its time."""
    times = [seconds_of(call)]
    while sum(times) < 0.1 and len(times) < 200:
        times.append(seconds_of(call))
    return statistics.median(times)


def fastest_peer(rows: list[Row]) -> Row | None:
    """Of those that count."""
    peers = [row for row in rows if row.role == "peer" and row.counts]
    return min(peers, key=lambda row: row.seconds, default=None)


def speed_up(rows: list[Row], our_role: str = "ours") -> float | None:
    """The time of the fastest peer that counts over ours, if there is one and ours counts."""
    ours = next(row for row in rows if row.role == our_role)
    peer = fastest_peer(rows)
    return peer.seconds / ours.seconds if peer and ours.counts else None


def table(title: str, rows: list[Row]) -> str:
    ours = next(row for row in rows if row.role == "ours")
    lines = [f"{title:<42}{'ms':>12}{'× ours':>9}{'solved':>9}{'most steps':>12}"]
    for row in rows:
        solved = "" if row.solved is None else f"{row.solved:.1%}"
        steps = "" if row.most_steps is None else f"{row.most_steps:,}"
        lines.append(
            f"  {row.name:<40}{1e3 * row.seconds:>12,.3f}{row.seconds / ours.seconds:>9.2f}"
            f"{solved:>9}{steps:>12}{'' if row.counts else '  does not count'}".rstrip()
        )
    return "\n".join(lines)


def machine() -> str:
    """The device that the run uses, and the software."""
    device = jax.devices()[0]
    name = device.device_kind
    if device.platform == "cpu":
        info = Path("/proc/cpuinfo")
        lines = info.read_text().splitlines() if info.exists() else []
        models = (line.partition(":")[2].strip() for line in lines if "model name" in line)
        name = f"{next(models, platform.processor() or name)}, {usable_cores()} cores"
    flags = os.environ.get("XLA_FLAGS", "").strip()
    return f"{device.platform}: {name}; JAX {jax.__version__}" + (f"; {flags}" if flags else "")
