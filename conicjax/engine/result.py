"""What a solve returns."""

import dataclasses
import textwrap
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conicjax.core.layout import Layout, PyTree
from conicjax.core.method import Method
from conicjax.core.passive import blanked, conformed, has_passives, restored
from conicjax.core.status import Status, is_success
from conicjax.engine.engine import Engine, EngineState, Summary
from conicjax.engine.history import History, fill_after
from conicjax.engine.residual_map import has_underflowed
from conicjax.jaxtools.module import Module, static
from conicjax.jaxtools.tracing import is_traced


class SolverState(Module):
    """A solve in progress: a pytree of arrays, to save, restore or pass through a transform."""

    engine: EngineState
    method: Method
    layout: Layout = static()
    cost: float = static()  # of the objective at the start, by which the method chose its storage


class _Route:
    """Which loop ran. All count as equal, so that results of two loops can be stacked."""

    def __init__(self, loop: str | None = None) -> None:
        self.loop = loop

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Route)

    def __hash__(self) -> int:
        return 0


class Result(Module):
    """A pytree of arrays. `x`, `value`, `grad` and `aux` all belong to the best point found."""

    x: PyTree
    value: Array
    grad: PyTree
    aux: PyTree
    status: Array
    success: Array
    num_steps: Array
    num_evals: Array
    history: History | None
    state: SolverState | None  # None for a batch, whose memory must not grow with its states
    violation: Array | None = None  # the largest, if there are constraints
    multipliers: tuple[PyTree, ...] | None = None
    _route: _Route = static(default=_Route())

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array | np.ndarray | np.generic) or any(
            is_traced(leaf) for leaf in jax.tree.leaves((self.x, self.value, self.status))
        ):
            return f"Result(x={self.x!r}, value={self.value!r}, status={self.status!r}, ...)"
        return _describe_batch(self) if self.status.ndim else _describe(self)


_FIELDS = [field.name for field in dataclasses.fields(Result)][:-1]  # type: ignore[arg-type]


class ModelResult(Result):
    """The result where x holds functions. The user sees them, and JAX does not."""

    treedef: Any = static()  # of x, with its passives

    def _with_x(self, change: Callable[[PyTree], PyTree]) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in _FIELDS}
        if isinstance(self.history, History) and self.history.x is not None:
            fields["history"] = self.history._replace(x=change(self.history.x))
        return fields | {"x": change(self.x)}

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        fields = self._with_x(lambda x: conformed(x, self.treedef))
        children = [(jax.tree_util.GetAttrKey(name), v) for name, v in fields.items()]
        return children, (self.treedef, self._route)

    @classmethod
    def tree_unflatten(cls, fixed: Any, children: Any) -> "ModelResult":
        fields = dict(zip(_FIELDS, children, strict=True))
        hidden = cls(**fields, treedef=fixed[0], _route=fixed[1])
        return hidden.replace(**hidden._with_x(restored))

    def __repr__(self) -> str:
        plain = Result(**self._with_x(lambda x: conformed(x, self.treedef)), _route=self._route)
        return repr(naming(_method_of(self), plain))


def _describe(result: Result) -> str:
    def show(leaf: Any) -> str:
        return np.array2string(np.asarray(leaf), threshold=12, separator=", ")

    status = Status(int(result.status))
    leaves = jax.tree.leaves_with_path(result.x)
    steepest = np.max([np.max(np.abs(g)) for g in jax.tree.leaves(result.grad) if g.size])
    rows = [(f"x{jax.tree_util.keystr(path)}", show(leaf)) for path, leaf in leaves[:8]]
    if len(leaves) > 8:
        rows.append(("...", f"{len(leaves) - 8} more leaves"))
    rows += [
        ("value", show(result.value)),
        ("max|grad|", f"{float(steepest):.3g}")
        if result.violation is None
        else ("violation", f"{float(result.violation):.3g}"),
    ]
    if result._route.loop is not None:
        rows.append(("loop", result._route.loop))
    rows.append(("cost", f"{int(result.num_steps)} steps, {int(result.num_evals)} evaluations"))
    if (method := _method_of(result)) is not None:
        rows.append(("method", method))
    width = max(len(name) for name, _ in rows) + 4
    lines = [
        f"  {name}".ljust(width) + textwrap.indent(text, " " * width).lstrip()
        for name, text in rows
    ]
    return "\n".join([f"{status.name}: {status.message}", *lines, *_causes(result)])


def _causes(result: Result) -> list[str]:
    """What the numbers of a failed solve show of its cause."""
    value = np.asarray(result.value)
    if int(result.status) == Status.SEARCH_FAILED and has_underflowed(value):
        return [f"The value is too small for {value.dtype}. Divide the residuals by their errors."]
    slopes = jax.tree.leaves_with_path(result.grad)
    unknown = [f"x{jax.tree_util.keystr(path)}" for path, g in slopes if not np.isfinite(g).all()]
    if int(result.status) == Status.NONFINITE and np.isfinite(value) and unknown:
        return [f"The value is finite here, but its derivative in {', '.join(unknown[:8])} is not."]
    return []


def _describe_batch(result: Result) -> str:
    codes, counts = np.unique(np.asarray(result.status), return_counts=True)
    solved, evals = (
        int(np.sum(result.success)),
        int(np.sum(np.asarray(result.num_evals), dtype=int)),
    )
    shape = f" (shape {result.status.shape})" if result.status.ndim > 1 else ""
    lines = [f"{solved:,} of {result.status.size:,} problems solved{shape}, {evals:,} evaluations"]
    for code, count in zip(codes, counts, strict=True):
        status = Status(int(code))
        lines.append(f"  {count:>7,}  {status.name}: {status.message}")
    if (method := _method_of(result)) is not None:
        lines.append(f"  method   {method}")
    if result._route.loop is not None:
        lines.append(f"  loop     {result._route.loop}")
    return "\n".join(lines)


def _method_of(result: Result) -> str | None:
    return vars(result).get("_method") if result.state is None else result.state.method.description


def naming(method: str | None, result: Result) -> Result:
    """The result of a batch, which prints its method. As a field, that would keep the results of
    two methods from being stacked."""
    vars(result)["_method"] = method
    return result


def ran_on(loop: str, result: Result) -> Result:
    """The result, which prints the loop that gave it."""
    return result.replace(_route=_Route(loop))


def make_result(engine: Engine, summary: Summary, state: SolverState | None = None) -> Result:
    """The result of one problem, in the user's own structure and dtypes."""
    layout, history = engine.layout, summary.history
    # A claim is no status yet.
    status = jnp.maximum(summary.status, 0) if engine.is_reviewed else summary.status
    if history is not None:
        history = fill_after(history, summary.num_steps, engine.history_row(summary))
        if history.x is not None:
            history = history._replace(x=layout.unflatten(history.x))
    result = Result(
        x=layout.unflatten(summary.best.x),
        value=summary.outputs.value,
        grad=blanked(layout.unflatten_gradient(summary.best.g)),
        aux=summary.outputs.aux,
        status=status,
        success=is_success(summary.status),
        num_steps=summary.num_steps,
        num_evals=summary.num_evals,
        history=history,
        state=state,
        violation=getattr(summary.outputs, "violation", None),
        multipliers=getattr(summary.outputs, "multipliers", None),
    )
    if has_passives(result.x):
        return ModelResult.tree_unflatten(
            (layout.treedef, _Route()), [vars(result)[name] for name in _FIELDS]
        )
    return result
