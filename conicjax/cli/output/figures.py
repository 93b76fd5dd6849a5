"""The plots that suit a run. Only this module of the command line needs Matplotlib."""

from collections.abc import Callable, Iterator

import numpy as np
from matplotlib.figure import Figure

from conicjax import plot
from conicjax.cli.output.folder import Arrays, Folder
from conicjax.cli.output.summary import best_place
from conicjax.cli.plan import RunPlan
from conicjax.cli.solving import histories


def _convergence(figure: Figure, plan: RunPlan, results: Arrays) -> None:
    figure.set_size_inches(10, 4)
    left, right = figure.subplots(1, 2)
    minimum = plan.objective.minimum if plan.bounds is None else None
    plot.convergence(histories(results), left, minimum=minimum)
    plot.convergence(histories(results), right, quantity="grad_norm")


def _path(figure: Figure, plan: RunPlan, results: Arrays) -> None:
    with plan.blamed():
        ax = plot.path(
            plan.fun, histories(results), figure.subplots(), args=plan.first_problem()[1]
        )
    ax.set(xlabel=results["variables"][0], ylabel=results["variables"][1])


def _fit(figure: Figure, plan: RunPlan, results: Arrays) -> None:
    assert plan.curve is not None
    x = plan.variables.unflatten(results["x"][best_place(results["value"], results["success"])])
    with plan.code.blamed("output.curve"):
        plot.fit(plan.curve.model, x, plan.curve.t, plan.curve.y, figure.subplots())


def _solved(results: Arrays, field: str) -> np.ndarray:
    return np.where(results["success"], results[field], np.nan)


def _starts(figure: Figure, plan: RunPlan, results: Arrays) -> None:
    """Each level stretch is one local minimum, as wide as the share of starts that reach it."""
    ax = figure.subplots()
    values = np.sort(_solved(results, "value").reshape(len(results["method"]), -1))
    ranks = np.arange(1, values.shape[1] + 1)
    lines = {str(label): (ranks, row) for label, row in zip(results["method"], values, strict=True)}
    plot.draw_lines(ax, lines, drawstyle="steps-mid")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="solved starts, best first", ylabel="minimum found")


def _swept(results: Arrays) -> list[int]:
    """The axes of both grids that have more than one value."""
    shape = results["value"].shape
    return [axis for axis in range(1, len(shape) - 1) if shape[axis] > 1]


def _sweep(figure: Figure, plan: RunPlan, results: Arrays) -> None:
    """The first two swept axes. Over the others, the lowest minimum and the mean cost."""
    shown = _swept(results)[:2]
    others = tuple(axis for axis in range(results["value"].ndim) if axis not in shown)
    grid = {str(name): results[name] for name in results["axes"][shown]}
    lowest = np.fmin.reduce(_solved(results, "value"), axis=others)
    merged = lowest.size < results["value"].size
    panels = {
        "lowest minimum" if merged else "minimum": lowest,
        "mean evaluations" if merged else "evaluations": results["num_evals"].mean(axis=others),
    }
    figure.set_size_inches(11, 4)
    for ax, (label, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        if len(grid) == 2:
            plot.heatmap(values, grid, ax, label=label)
            continue
        [(name, points)] = grid.items()
        order = np.argsort(points)
        plot.draw_lines(ax, {"": (points[order], values[order])}, marker=".")
        logarithmic = points.min() > 0 and points.max() > 5 * np.median(points)
        ax.set(xlabel=name, ylabel=label, xscale="log" if logarithmic else "linear")


def _profile(figure: Figure, plan: RunPlan, results: Arrays) -> None:
    costs = dict(zip(results["method"].tolist(), _solved(results, "num_evals"), strict=True))
    ax = plot.performance_profile(costs, figure.subplots())
    ax.set_xlabel("evaluations, as a multiple of the cheapest method's")


def _suited(
    plan: RunPlan, results: Arrays
) -> Iterator[tuple[str, Callable[[Figure, RunPlan, Arrays], None]]]:
    shape = results["value"].shape
    if "history.value" in results:
        yield "convergence.png", _convergence
    if "history.x" in results:
        yield "path.png", _path
    if plan.curve is not None:
        yield "fit.png", _fit
    if _swept(results):
        yield "sweep.png", _sweep
    elif shape[-1] > 1:
        yield "starts.png", _starts
    if 1 < shape[0] < results["value"].size:
        yield "profile.png", _profile


def write_figures(plan: RunPlan, results: Arrays, folder: Folder) -> None:
    # Matplotlib would read what lies between two dollar signs in a label as mathematics.
    labels = {key: np.char.replace(results[key], "$", r"\$") for key in ("method", "variables")}
    results = results | labels
    for name, draw in _suited(plan, results):
        if not folder.has(name):
            figure = Figure(layout="constrained")
            draw(figure, plan, results)
            with folder.writing(name) as file:
                figure.savefig(file, format="png", dpi=130)
