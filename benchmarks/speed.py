"""Our time beside the peers', in float64 and in one process: `python -m benchmarks.speed`.

A figure is the time of the fastest peer over ours, as a geometric mean over a kind's workloads.
A peer runs a batch in three forms, and its best counts. The process keeps to one core, as on Linux
it can, except for the first answers and the large solve.
A run counts only if 99.5% of its problems end with max|g| ≤ 1e-5.
"""

import argparse
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import conicjax as cj
from benchmarks import workloads
from benchmarks.contenders import (
    BATCH_LIMIT,
    FIT_PEERS,
    GTOL,
    JAX_PEERS,
    OPTIMISTIX,
    RULES,
    SINGLE_LIMIT,
    Answer,
    Solve,
    among,
    batched,
    ours,
    scipy_solver,
)
from benchmarks.first_answer import first_answers
from benchmarks.models import models
from benchmarks.timing import (
    Row,
    in_new_process,
    machine,
    median_seconds,
    pin_to,
    race,
    seconds_of,
    speed_up,
    table,
)
from benchmarks.workloads import Workload

CHUNK = 64
BATCH_ROLES = {
    "ours": "gtol",
    "default": "default rule",
    "jitted": "gtol, under jit",
    "mapped": "default rule, jit(vmap)",
}
# For each kind, the roles of our rows that give a figure, with the figure's label.
FIGURES = {
    "batch": BATCH_ROLES,
    "models": BATCH_ROLES,
    "fit": BATCH_ROLES,
    "single": {"ours": "gtol", "default": "default rule"},
    "large": {"ours": "gtol", "default": "default rule"},
    "gradient": BATCH_ROLES,
    "compile": {"ours": "default rule", "light": "gtol, certify=False"},
}

Settings = argparse.Namespace
Tables = Iterator[tuple[Workload, list[Row]]]


def our_batch(work: Workload, settings: Settings, rule: str, x0: Array, *args: Array) -> cj.Result:
    options = {"max_steps": BATCH_LIMIT, **RULES[rule]}
    return cj.minimize_batch(work.fun, x0, args, settings.method, in_axes=work.in_axes, **options)


def our_answer(work: Workload, settings: Settings, rule: str, *inputs: Array) -> Answer:
    result = our_batch(work, settings, rule, *inputs)
    return result.x, result.num_steps


def our_forms(work: Workload, settings: Settings) -> dict[tuple[str, str], Solve]:
    """Our ways to solve a batch, by name and role."""
    lanes = partial(our_answer, work, settings, "gtol")
    one = partial(ours, settings.method, "default rule", work.fun, BATCH_LIMIT)
    return {
        ("minimize_batch, gtol", "ours"): lanes,
        ("the same under jit", "jitted"): jax.jit(lanes),
        ("minimize_batch, default rule", "default"): partial(
            our_answer, work, settings, "default rule"
        ),
        ("minimize under jit(vmap), default rule", "mapped"): jax.jit(jax.vmap(one, work.in_axes)),
    }


def peer_forms(name: str, solve: Solve, work: Workload) -> dict[tuple[str, str], Solve]:
    """A peer's three ways."""
    forms = (batched(solve, work, chunk) for chunk in (None, CHUNK, 1))
    return {(f"{name} {form}", "peer"): jax.jit(run) for form, run in forms}


def raced(solvers: dict[tuple[str, str], Solve], work: Workload, settings: Settings) -> list[Row]:
    calls = [partial(solve, *work.inputs) for solve in solvers.values()]
    found = zip(solvers, *race(calls, settings.runs), strict=True)
    return [Row(*key, t, work.solved(x), int(np.max(steps))) for key, t, (x, steps) in found]


def floor(work: Workload, evaluations: int, settings: Settings) -> Row:
    """Our evaluations, times the cost of one in a compiled loop that does nothing else."""
    evaluate, (x, *args), width = jax.value_and_grad(work.fun), work.inputs, 1
    if work.in_axes is not None:
        width = min(CHUNK, work.size)
        x, *args = work.take(slice(width))
        x = jnp.broadcast_to(x, (width, x.shape[-1]))
        evaluate = jax.vmap(evaluate, (0, *work.in_axes[1:]))
    repeats = min(max(evaluations // width, 1), 1000)

    @jax.jit
    def repeat(x: Array, zero: Array, *args: Array) -> Array:
        def again(_: int, x: Array) -> Array:
            f, g = evaluate(x, *args)
            return x + zero * (g + f[..., None])

        return lax.fori_loop(0, repeats, again, x)

    zero = jnp.zeros(())
    seconds, _ = median_seconds(lambda: repeat(x, zero, *args), settings.runs)
    name = f"floor: {evaluations:,} evaluations, one loop"
    return Row(name, "note", seconds * evaluations / (repeats * width))


def batch(settings: Settings, build: Callable[..., list[Workload]] = workloads.batches) -> Tables:
    for work in build(settings.scale, settings.seed):
        solvers = our_forms(work, settings)
        for name, peer in among(JAX_PEERS, settings.peers).items():
            solvers |= peer_forms(name, partial(peer, work.fun, BATCH_LIMIT), work)
        evaluations = int(our_batch(work, settings, "gtol", *work.inputs).num_evals.sum())
        yield work, [*raced(solvers, work, settings), floor(work, evaluations, settings)]


def fit(settings: Settings) -> Tables:
    """The peaks as least squares, beside the same fits as a scalar."""
    work = workloads.batches(settings.scale, settings.seed)[1]
    solvers = our_forms(work._replace(fun=cj.sum_of_squares(workloads.peak_residuals)), settings)
    solvers["minimize_batch of the scalar, gtol", "note"] = partial(
        our_answer, work, settings, "gtol"
    )
    for name, peer in FIT_PEERS.items():
        solvers |= peer_forms(name, partial(peer, workloads.peak_residuals, BATCH_LIMIT), work)
    yield work, raced(solvers, work, settings)


def alone(work: Workload, compiled: list[str], scipy: list[str], settings: Settings) -> list[Row]:
    def ours_under(rule: str) -> Solve:
        return jax.jit(partial(ours, settings.method, rule, work.fun, SINGLE_LIMIT))

    solvers = {
        ("minimize under jit, gtol", "ours"): ours_under("gtol"),
        ("the same, default rule", "default"): ours_under("default rule"),
    }
    others = {name: jax.jit(partial(JAX_PEERS[name], work.fun, SINGLE_LIMIT)) for name in compiled}
    others |= {f"SciPy {name}": scipy_solver(name, work.fun, SINGLE_LIMIT) for name in scipy}
    solvers |= {(name, "peer"): solve for name, solve in among(others, settings.peers).items()}
    x0, *args = work.inputs
    result = cj.minimize(work.fun, x0, tuple(args), settings.method, gtol=GTOL)
    return [*raced(solvers, work, settings), floor(work, int(result.num_evals), settings)]


def single(settings: Settings) -> Tables:
    for work in workloads.singles(settings.seed):
        yield work, alone(work, list(JAX_PEERS), ["BFGS", "L-BFGS-B"], settings)


def large(settings: Settings) -> Tables:
    work = workloads.denoise(max(round(200_000 * settings.scale), 20), settings.seed)
    yield work, alone(work, ["optax L-BFGS"], ["L-BFGS-B"], settings)


def gradient(settings: Settings) -> Tables:
    """d(unpenalised loss at the solution)/d(penalty). A wrong derivative counts as unsolved."""
    work = workloads.batches(settings.scale, settings.seed)[-1]

    def differentiated(role: str, solve: Solve) -> Callable[[], Any]:
        slopes = partial(workloads.path_slopes, solve)
        return partial(
            jax.jit(slopes) if role in ("peer", "jitted", "mapped") else slopes, *work.inputs
        )

    solvers = our_forms(work, settings)
    for name, peer in among(OPTIMISTIX, settings.peers).items():
        solvers |= peer_forms(name, partial(peer, work.fun, BATCH_LIMIT), work)
    calls, rows = [differentiated(role, solve) for (_, role), solve in solvers.items()], []
    for key, seconds, (slopes, (x, steps)) in zip(
        solvers, *race(calls, settings.runs), strict=True
    ):
        right = workloads.right_slopes(work, slopes, x)
        rows.append(Row(*key, seconds, min(work.solved(x), right), int(np.max(steps))))
    yield work, rows


def compilation(settings: Settings) -> Tables:
    """Tracing and compiling one solve of each batch problem, from empty caches."""

    def row(name: str, role: str, solve: Solve, work: Workload) -> Row:
        jitted, times = jax.jit(partial(solve, work.fun, BATCH_LIMIT)), []
        x, steps = jitted(*work.inputs)  # which also pays for imports
        for _ in range(min(settings.runs, 3)):
            jax.clear_caches()
            times.append(seconds_of(lambda: jitted.lower(*work.inputs).compile()))
        return Row(name, role, statistics.median(times), work.solved(x), int(steps))

    for work in map(Workload.middle, workloads.batches(seed=settings.seed)):
        rows = [
            row(f"minimize, {rule}", role, partial(ours, settings.method, rule), work)
            for role, rule in FIGURES["compile"].items()
        ]
        rows += [row(name, "peer", s, work) for name, s in among(JAX_PEERS, settings.peers).items()]
        yield work, rows


KINDS: dict[str, Callable[[Settings], Tables]] = {
    "batch": batch,
    "models": partial(batch, build=models),
    "fit": fit,
    "single": single,
    "large": large,
    "gradient": gradient,
    "compile": compilation,
}
ALL = ["first", "cores", *KINDS]
ON_ALL_CORES = {"first", "cores", "large"}


def _jitted_batches(cores: int, settings: Settings) -> dict[str, float]:
    pin_to(cores)
    jax.config.update("jax_enable_x64", True)
    works = workloads.batches(settings.scale, settings.seed)
    solvers = [our_forms(work, settings)["the same under jit", "jitted"] for work in works]
    calls = [partial(solve, *work.inputs) for solve, work in zip(solvers, works, strict=True)]
    return dict(zip((work.name for work in works), race(calls, settings.runs)[0], strict=True))


def time_second_core(settings: Settings) -> Iterator[str]:
    one, two = (in_new_process(_jitted_batches, cores, settings) for cores in (1, 2))
    yield summary("two cores over one, under jit", {name: one[name] / two[name] for name in one})


def time_first_answers(settings: Settings) -> Iterator[str]:
    for kind, rows in first_answers(settings.runs, settings.seed).items():
        print(f"\n{table(f'first answer: {kind}', rows)}", flush=True)
        yield summary(kind, {"fit": speed_up(rows)})


def time_kind(kind: str, settings: Settings) -> Iterator[str]:
    tables = {}
    for work, rows in KINDS[kind](settings):
        print(f"\n{table(f'{kind}: {work.name}', rows)}", flush=True)
        tables[work.name] = rows
    for role, label in FIGURES[kind].items():
        figures = {name: speed_up(rows, our_role=role) for name, rows in tables.items()}
        yield summary(f"{kind}: {label}", figures)


def summary(label: str, figures: dict[str, float | None]) -> str:
    """One line. A workload with no figure leaves the kind without a mean."""
    known = [figure for figure in figures.values() if figure is not None]
    mean = f"{statistics.geometric_mean(known):.2f}" if len(known) == len(figures) else "none"
    each = (f"{name} {'none' if f is None else f'{f:.2f}'}" for name, f in figures.items())
    return f"  {label:<38}{mean:>6}   ({', '.join(each)})"


def read_settings(argv: list[str] | None) -> Settings:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("kinds", nargs="*", help=f"any of {', '.join(ALL)}; by default, all")
    parser.add_argument("--method", default="auto", choices=cj.METHODS, metavar="NAME")
    parser.add_argument("--peers", default="", help="only peers with this in their name")
    parser.add_argument("--runs", type=int, default=5, help="timed runs of each solver")
    parser.add_argument("--scale", type=float, default=1.0, help="times the batch sizes and n")
    parser.add_argument("--seed", type=int, default=0)
    settings = parser.parse_args(argv)
    if wrong := set(settings.kinds) - set(ALL):
        parser.error(f"unknown kind {wrong.pop()!r}: choose from {', '.join(ALL)}")
    if settings.runs < 1:
        parser.error("--runs must be at least 1")
    return settings


def run_kind(kind: str, settings: Settings) -> list[str]:
    if kind not in ON_ALL_CORES:
        pin_to(1)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    special = {"first": time_first_answers, "cores": time_second_core}
    return list(special[kind](settings) if kind in special else time_kind(kind, settings))


def main(argv: list[str] | None = None) -> None:
    settings = read_settings(argv)
    chosen = {name: value for name, value in vars(settings).items() if value and name != "kinds"}
    print(machine(), ", ".join(f"{name} {value}" for name, value in chosen.items()), sep="\n")
    lines: list[str] = []
    for kind in settings.kinds or ALL:
        lines += in_new_process(run_kind, kind, settings)
    print("\nThe fastest peer's time over ours", *lines, sep="\n")


if __name__ == "__main__":
    main()
