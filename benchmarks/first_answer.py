"""What someone at a prompt waits for: un-jitted calls with default options, in a new process.

Compilation counts, and imports do not. The problem is a fit of four parameters to 50 points.
"""

import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array

from benchmarks.timing import Row, in_new_process, seconds_of
from conicjax import minimize, minimize_batch

OURS, PEER = "conicjax", "Optimistix BFGS"
CALLS, BATCH = 1000, 4096
T, START = np.linspace(0, 4, 50), np.array([1.0, 1.0, 0.0, 0.0])
Timings = dict[str, tuple[float, float]]  # for each kind, the seconds and the share solved


def decay(p: Array, y: Array) -> Array:
    return jnp.sum((p[0] * jnp.exp(-p[1] * T) + p[2] + p[3] * T - y) ** 2)


def edited(p: Array, y: Array) -> Array:
    return jnp.sum((p[0] / (1 + p[1] * T) ** 2 + p[2] + p[3] * T - y) ** 2)


def _curves(count: int, seed: int) -> np.ndarray:
    noise = 0.02 * np.random.default_rng(seed).standard_normal((count, T.size))
    return 2 * np.exp(-1.3 * T) + 0.5 + 0.1 * T + noise


def _solve(side: str, fun: Any, y: Any) -> Array:
    if side == OURS:
        return minimize(fun, START, (y,)).x
    return optimistix.minimise(fun, optimistix.BFGS(1e-8, 1e-8), START, y, throw=False).value


def _solved(fun: Any, x: Any, curves: np.ndarray) -> float:
    g = jax.vmap(jax.grad(fun))(np.asarray(x), curves)
    return float(np.mean(np.max(np.abs(g), axis=-1) <= 1e-5))


def _calls(side: str, seed: int) -> Timings:
    curves, x, other = _curves(1 + CALLS, seed), [], []

    def timed(answers: list[Array], fun: Any, y: np.ndarray) -> float:
        return seconds_of(lambda: answers.append(jax.block_until_ready(_solve(side, fun, y))))

    cold, second = timed(x, decay, curves[0]), timed(other, edited, curves[0])
    rest = sum(timed(x, decay, y) for y in curves[1:])
    return {
        "cold": (cold, _solved(decay, x[:1], curves[:1])),
        "edited": (second, _solved(edited, other, curves[:1])),
        "thousand": (cold + rest, _solved(decay, x, curves)),
    }


def _batch(side: str, seed: int) -> Timings:
    curves, answers = _curves(BATCH, seed), []

    def solve() -> Array:
        if side == OURS:
            answers.append(minimize_batch(decay, START, (curves,), in_axes=(None, 0)).x)
        else:
            answers.append(jax.jit(jax.vmap(lambda y: _solve(side, decay, y)))(curves))
        return answers[0]

    return {"first batch": (seconds_of(solve), _solved(decay, answers[0], curves))}


def _fresh(measure: Callable[[str, int], Timings], side: str, seed: int) -> Timings:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()
    return measure(side, seed)


def first_answers(runs: int, seed: int) -> dict[str, list[Row]]:
    """The rows of each kind. The sides take turns, so that both meet the machine's moods."""
    found: dict[str, dict[str, list[tuple[float, float]]]] = {}
    for measure in (_calls, _batch):
        for side in (OURS, PEER) * runs:
            for kind, timing in in_new_process(_fresh, measure, side, seed).items():
                found.setdefault(kind, {}).setdefault(side, []).append(timing)

    def row(side: str, timings: list[tuple[float, float]]) -> Row:
        seconds, solved = zip(*timings, strict=True)
        return Row(
            side, "ours" if side == OURS else "peer", statistics.median(seconds), min(solved)
        )

    return {kind: [row(*item) for item in sides.items()] for kind, sides in found.items()}
