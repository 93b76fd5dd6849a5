"""The shapes, dtypes, names and order that earlier releases gave a state.

Each is derived from today's by undoing the changes since, with ordered dicts for the classes.
"""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from conicjax.curvature.diagonal import Diagonal
from conicjax.curvature.rescaled import RescaledState
from conicjax.curvature.storage import DenseStorage, DenseStorageState, LimitedStorage, Storage
from conicjax.engine.differences.adaptor import DifferenceState
from conicjax.engine.differences.probing import GradientEstimate
from conicjax.engine.engine import EngineState, Summary
from conicjax.engine.result import SolverState
from conicjax.methods.cyclic import CyclicState
from conicjax.methods.descent import DescentState
from conicjax.methods.extended_directions import DirectionsPlanState
from conicjax.methods.newton_raphson import NewtonRaphson
from conicjax.search.base import Line
from conicjax.search.bracket import BracketState
from conicjax.search.cubic import CubicState
from conicjax.search.interpolation import Trial
from conicjax.solve.inverse_hessian import InverseHessian
from conicjax.solve.upgrade.leaves import key_of

FIRST, SECOND = "0.1.0", "0.2.0"
_FIRST_NAMES: dict[type, dict[str, str]] = {
    EngineState: {"summary": "tally", "initial_value": "ceiling"},
    DifferenceState: {"estimate": "survey"},
    Line: {"refine": "picky"},
    CyclicState: {"record": "course", "planned": "leg"},
    DirectionsPlanState: {"hyperplane": "sweep"},
}


class Context(NamedTuple):
    """What is known of the part of a state that is being read."""

    release: str
    guess: bool  # whether `auto` watched for a conic, where nothing else tells
    owner: SolverState | InverseHessian | None = None  # the optax links' states hold no method

    def within(self, node: Any) -> "Context":
        if isinstance(node, SolverState | InverseHessian):
            return self._replace(owner=node)
        # aux may hold another solve's state.
        return self._replace(owner=None) if isinstance(node, Summary) else self

    def name(self, node: Any, name: str) -> str:
        if isinstance(node, GradientEstimate) and name == "root_curvature":
            return "stiffness"
        renamed = (names for kind, names in _FIRST_NAMES.items() if isinstance(node, kind))
        return next(renamed, {}).get(name, name) if self.release == FIRST else name


def children(node: Any) -> tuple[dict[str, Any], Any]:
    pairs, treedef = jax.tree.flatten_with_path(node, is_leaf=lambda other: other is not node)
    return {key_of(path): child for path, child in pairs}, treedef


def per_lane(function: Callable[..., Any], batch_axes: int) -> Callable[..., Any]:
    for _ in range(batch_axes):
        function = jax.vmap(function)
    return function


def is_leaf(like: Any) -> bool:
    return like is None or isinstance(like, jax.ShapeDtypeStruct)


def watched_for_conics(like: DescentState, context: Context) -> bool:
    """Whether a state of plain `auto` had the fields of `auto(conic=True)`.

    It had them up to 10,000 variables, unless it had bounds or a first matrix.
    """
    owner, curvature = context.owner, like.curvature
    if not isinstance(curvature, RescaledState) or like.direction.shape[-1] > 10_000:
        return False
    if owner is None:  # then auto(exact=True) looks like lbfgs
        unsure = isinstance(like.search, BracketState) and context.guess
        return isinstance(curvature.first, Diagonal) or unsure
    method: Any = owner.method
    if method.name != "auto" or isinstance(method, NewtonRaphson):
        return False
    if isinstance(owner, InverseHessian):
        return context.guess
    return method.curvature.initial is None and owner.engine.inset is None


def old_storage(like: RescaledState, context: Context) -> Storage | None:
    """The storage that `auto` had, if that is not today's."""
    if context.owner is None or context.owner.method.name != "auto":
        return None
    pairs, dense = like.pairs, isinstance(like.pairs, DenseStorageState)
    if (n := pairs[0].shape[-1]) <= 200:
        return None if dense else DenseStorage()
    larger = n <= 10_000 and (dense or pairs.b.shape[-1] != 10)
    return LimitedStorage(memory=10) if context.release == FIRST and larger else None


def old_layout(like: Any, context: Context) -> Any:
    """The shapes and dtypes that a release gave this part of a state, in its order."""
    if is_leaf(like):
        return like
    if isinstance(like, CubicState):
        f, flag = like.f, _flags(like.f)
        line, trial = Line(f, f, f, f, flag), Trial(f, f, f)
        return old_layout(BracketState(f, line, trial, trial, like.trials, flag, flag), context)
    context = context.within(like)
    old = OrderedDict(
        (context.name(like, name), old_layout(child, context))
        for name, child in children(like)[0].items()
    )
    if isinstance(like, EngineState):
        return (_first_engine if context.release == FIRST else _second_engine)(like, old)
    if isinstance(like, DescentState) and watched_for_conics(like, context):
        x, f, _ = like.point
        gauge = OrderedDict(horizon=x, kept=x, active=_flags(f))
        old["curvature"] = OrderedDict(inner=old["curvature"], gauge=gauge, spare_t=f, spare_f=f)
    elif isinstance(like, RescaledState) and (storage := old_storage(like, context)):
        rows = like.pairs[0]
        start = jax.ShapeDtypeStruct((*rows.shape[:-2], rows.shape[-1]), rows.dtype)
        old["pairs"] = jax.eval_shape(per_lane(storage.init, start.ndim - 1), start)
    elif isinstance(like, Diagonal) and context.release == SECOND:
        old["age"] = like.agreement
    elif isinstance(like, GradientEstimate) and context.release == FIRST:
        old["dips"] = _flags(like.error)
    elif isinstance(like, DifferenceState):
        _add_noise_check(like, old, context)
    return old


def _add_noise_check(like: DifferenceState, old: OrderedDict[str, Any], context: Context) -> None:
    """A check that was under way is dropped: the solve raises its claim again."""
    count, f = like.reopenings, like.noise
    rises = jax.ShapeDtypeStruct((*f.shape, 9), f.dtype)
    name = "audit" if context.release == FIRST else "noise_check"
    old[name] = OrderedDict(held=count, rises=rises, taken=count)
    old.move_to_end("noise")
    old.move_to_end("reopenings")
    if context.release == FIRST:
        old["start"] = like.best.point.x


def _first_engine(like: EngineState, old: dict[str, Any]) -> dict[str, Any]:
    (x, f, _), count = like.summary.best, like.summary.status
    return OrderedDict(
        tally=old["tally"],
        method=old["method"],
        watch=OrderedDict(
            reach=x, level=f, least_gradient=f, longest=f, idle=count, floored=_flags(f)
        ),
        plateau=OrderedDict(start=x, numb=_flags(x), held=count, share=f, stride=f, probes=count),
        ceiling=old["ceiling"],
        differences=old.get("differences"),
    )


def _second_engine(like: EngineState, old: dict[str, Any]) -> dict[str, Any]:
    (x, f, _), count = like.summary.best, like.summary.status
    n, flag = x.shape[-1], _flags(f)
    complete = n <= 32  # then each variable had a probe
    rows = jax.ShapeDtypeStruct((*f.shape, n if complete else 1, n), x.dtype)
    probes = OrderedDict(
        s=rows if complete else None,
        y=rows,
        residual=None if complete else x,
        goal=x,
        gain=f,
        concave=flag,
        place=count,
        length=f,
        resizes=count,
        shortened=flag,
    )
    return OrderedDict(
        summary=old["summary"],
        method=old["method"],
        termination=OrderedDict(
            start=x,
            travel=x,
            stiffness=x,
            rounding=f,
            leeway=f,
            level=f,
            least_gradient=f,
            idle=count,
        ),
        evidence=OrderedDict(
            claim=count,
            phase=count,
            probes=probes,
            share=f,
            level_to=f,
            trials=count,
            rounds=count,
            claimed_f=f,
            repeated=flag,
        ),
        initial_value=f,
        inset=old["inset"],
        differences=old.get("differences"),
    )


def _flags(like: Any) -> Any:
    return jax.ShapeDtypeStruct(like.shape, bool)
