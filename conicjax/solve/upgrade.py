"""Opening the saved states of earlier releases.

A release's layout is derived from today's by undoing each change, with ordered dicts for the
classes. The saved arrays are fitted to that, and then each change is made again on their values.
"""

import functools
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conicjax.core.layout import PyTree
from conicjax.core.method import Method
from conicjax.core.status import Status
from conicjax.curvature.diagonal import MEASURED_STEPS, Diagonal
from conicjax.curvature.storage import (
    DenseStorage,
    DenseStorageState,
    LimitedStorage,
    LimitedStorageState,
    SecantPair,
)
from conicjax.engine.differences.engine import DifferenceEngineState, DifferenceState
from conicjax.engine.differences.probing import GradientEstimate
from conicjax.engine.engine import EngineState, Summary
from conicjax.engine.result import SolverState
from conicjax.engine.stopping import Stopping
from conicjax.jaxtools.module import select
from conicjax.methods.cyclic import CyclicState
from conicjax.methods.descent import DescentState
from conicjax.methods.extended_directions import DirectionsPlanState
from conicjax.search.base import Line
from conicjax.solve.inverse_hessian import InverseHessian
from conicjax.solve.saved_leaves import abstract, fit, key_of, on_device, read_leaves

# What holds a method beside its state. The optax links' states have none.
Owner = SolverState | InverseHessian | None

_TODAY, _FIRST = "the current layout", "the layout of 0.1.0"
_OLD_NAMES: dict[type, dict[str, str]] = {
    EngineState: {"summary": "tally", "initial_value": "ceiling"},
    DifferenceState: {"estimate": "survey", "noise_check": "audit"},
    Line: {"refine": "picky"},
    CyclicState: {"record": "course", "planned": "leg"},
    DirectionsPlanState: {"hyperplane": "sweep"},
}


def upgrade_state(saved: Any, like: PyTree) -> PyTree:
    """A `Solver` or optax state that any release saved, in the layout of this one.

    The best point, counts, status, history and learned curvature all arrive. A state of this
    release comes back unchanged.

    Args:
        saved: a list of the leaves in order, or the nested dict that Orbax restores with no
            target. What `np.load` opens serves too, as does a mapping by dotted key path.
        like: `jax.eval_shape` of today's `init`, or any pytree that holds such states among other
            leaves. It must use the method, options, shapes and dtypes that the saved one did.

    Returns:
        Arrays in the structure, shapes and dtypes of `like`.

    Raises:
        ValueError: if `saved` does not fit `like` in the layout of any release.
    """
    like = abstract(like)
    name, tree = fit(read_leaves(saved), {_TODAY: like, _FIRST: _old_layout(like, None)})
    return on_device(tree if name == _TODAY else _upgrade(tree, like, None), like)


def _children(node: Any) -> tuple[dict[str, Any], Any]:
    pairs, treedef = jax.tree.flatten_with_path(node, is_leaf=lambda other: other is not node)
    return {key_of(path): child for path, child in pairs}, treedef


def _old_name(node: Any, name: str) -> str:
    renamed = (names for kind, names in _OLD_NAMES.items() if isinstance(node, kind))
    return next(renamed, {}).get(name, name)


def _owner_within(node: Any, owner: Owner) -> Owner:
    if isinstance(node, SolverState | InverseHessian):
        return node
    return None if isinstance(node, Summary) else owner  # aux may hold another solve's state


def _old_pairs(like: Any, owner: Owner) -> LimitedStorageState | None:
    """The ten pairs that `auto` kept in 0.1.0, where it now keeps more."""
    if owner is None or owner.method.name != "auto":
        return None
    if isinstance(like, DenseStorageState):
        x: Any = like.newest.s
    elif isinstance(like, LimitedStorageState) and like.b.shape[-1] != 10:
        x = jax.ShapeDtypeStruct((*like.slot.shape, like.s.shape[-1]), like.s.dtype)
    else:
        return None
    if not 200 < x.shape[-1] <= 10_000:
        return None
    return jax.eval_shape(_per_lane(LimitedStorage(memory=10).init, x.ndim - 1), x)


def _old_layout(like: Any, owner: Owner) -> Any:
    """The shapes and dtypes that 0.1.0 gave this part of a state, in its order."""
    if like is None or isinstance(like, jax.ShapeDtypeStruct):
        return like
    if (pairs := _old_pairs(like, owner)) is not None:
        return pairs
    owner = _owner_within(like, owner)
    old = OrderedDict(
        (_old_name(like, name), _old_layout(child, owner))
        for name, child in _children(like)[0].items()
    )
    if isinstance(like, Diagonal):
        del old["age"]
    elif isinstance(like, GradientEstimate):
        old["dips"] = _flags(like.error)
    elif isinstance(like, DifferenceState):
        old["start"] = like.best.point.x
    elif isinstance(like, EngineState):
        (x, f, _), count = like.summary.best, like.summary.status
        return OrderedDict(
            tally=old["tally"],
            method=old["method"],
            watch=OrderedDict(
                reach=x, level=f, least_gradient=f, longest=f, idle=count, floored=_flags(f)
            ),
            plateau=OrderedDict(
                start=x, numb=_flags(x), held=count, share=f, stride=f, probes=count
            ),
            ceiling=old["ceiling"],
            differences=old.get("differences"),
        )
    return old


def _flags(like: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(like.shape, bool)


def _upgrade(old: Any, like: Any, owner: Owner) -> Any:
    """Today's form of what was fitted to `_old_layout(like)`."""
    if like is None or isinstance(like, jax.ShapeDtypeStruct):
        return old
    if _old_pairs(like, owner) is not None:
        memory = like.b.shape[-1] if isinstance(like, LimitedStorageState) else None
        return _replay(jax.device_get(old), memory)
    owner = _owner_within(like, owner)
    children, treedef = _children(like)
    # A field that 0.1.0 lacked stays abstract until it is filled in below.
    new = treedef.unflatten(
        _upgrade(old[key], child, owner) if (key := _old_name(like, name)) in old else child
        for name, child in children.items()
    )
    if isinstance(new, DescentState):
        return _with_age(new)
    if isinstance(new, DifferenceState):
        # The evidence, no longer the noise check, now tells a failed search from a success.
        held = np.array(new.noise_check.held)
        held[held == Status.SEARCH_FAILED] = Status.PRECISION_LIMIT
        return new._replace(noise_check=new.noise_check._replace(held=held))  # type: ignore[arg-type]
    if isinstance(new, EngineState):
        return _with_evidence(new, old["watch"], old["plateau"], owner)
    return new


def _per_lane(function: Callable[..., Any], batch_axes: int) -> Callable[..., Any]:
    for _ in range(batch_axes):
        function = jax.vmap(function)
    return function


@functools.partial(jax.jit, static_argnames="memory")
def _replay(old: LimitedStorageState, memory: int | None) -> Any:
    """The live pairs, oldest first, in a larger memory or else in dense storage."""
    storage: Any = DenseStorage() if memory is None else LimitedStorage(memory=memory)

    def add(state: Any, pair: SecantPair) -> tuple[Any, None]:
        return select(pair.b > 0, storage.add(state, pair, jnp.asarray(False)), state), None

    def replay(old: LimitedStorageState) -> Any:
        pairs = SecantPair(*(jnp.roll(rows, -old.slot, axis=0) for rows in (old.s, old.y, old.b)))
        return lax.scan(add, storage.init(old.s[0]), pairs)[0]

    return _per_lane(replay, old.slot.ndim)(old)


def _with_age(state: DescentState) -> DescentState:
    """A diagonal that has seen a step is kept, where a new one would be measured."""
    drop = np.asarray(state.drop)
    age: Any = np.where(drop != 0, MEASURED_STEPS, 0).astype(drop.dtype)

    def is_diagonal(node: Any) -> bool:
        return isinstance(node, Diagonal)

    return jax.tree.map(
        lambda node: node._replace(age=age) if is_diagonal(node) else node,
        state,
        is_leaf=is_diagonal,
    )


def _with_evidence(
    state: EngineState, watch: dict[str, Array], plateau: dict[str, Array], owner: Owner
) -> EngineState:
    start, reach, x = jax.device_get((plateau["start"], watch["reach"], state.summary.best.x))
    eps = float(jnp.finfo(x.dtype).eps) if owner is None else owner.layout.eps
    termination, evidence = _fresh_tests(start, reach, x, eps)
    inset = None if state.inset is None else np.zeros(x.shape, bool)
    state = state.replace(termination=termination, evidence=evidence, inset=inset)
    probing = np.asarray(plateau["held"]) != Status.RUNNING
    # The optax links never probed, since they set a gtol.
    if owner is None or not probing.any():
        return state
    leave = _per_lane(functools.partial(_leave_probe, owner.method), probing.ndim)
    return jax.jit(leave)(jax.device_get(state), probing)


@functools.partial(jax.jit, static_argnames="eps")
def _fresh_tests(start: Array, reach: Array, x: Array, eps: float) -> Any:
    def fresh(start: Array, reach: Array, x: Array) -> Any:
        termination = Stopping(x_eps=eps).init(start, early=is_complete(start))
        # Both are lower bounds, and too short a travel only makes the tests stricter.
        travel = jnp.maximum(abs(x - start), reach - abs(start))
        return termination._replace(travel=travel), EvidenceState.blank(start)

    return _per_lane(fresh, x.ndim - 1)(start, reach, x)


def _leave_probe(method: Method, state: EngineState, probing: Array) -> EngineState:
    """A plateau's probe had moved the method away. It returns to the best point, to claim anew."""
    back = state.replace(method=method.rebase(state.method, state.summary.best.x))
    if isinstance(state, DifferenceEngineState):
        own = state.differences  # its estimate may be half of the probe's gradient
        own = own._replace(estimate=own.best, outputs=state.summary.outputs)
        back = back.replace(differences=own)
    return select(probing, back, state)
