"""What our optax links share: reading a call to `update`, and evaluating inside it."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from conicjax.core.layout import Layout, PyTree
from conicjax.core.method import Point, Setting
from conicjax.core.sharded_layout import ShardedLayout, layout_for
from conicjax.jaxtools.tracing import is_traced

RIGHT_CALL = """\
    value, grad = jax.value_and_grad(loss)(params)
    updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=loss)"""


def layout_of(params: PyTree) -> Layout:
    """Under explicit sharding the leaves keep their types, and the flat vector is replicated."""
    layout = layout_for(params, keep_order=True)
    return dataclasses.replace(layout, axes=()) if isinstance(layout, ShardedLayout) else layout


def read_call(link: str, params: PyTree, updates: PyTree, **needed: Any) -> Layout:
    """The layout of the parameters, once the arguments of `update` are checked."""
    missing = [name for name, given in {"params": params, **needed}.items() if given is None]
    if missing:
        raise TypeError(
            f"{link} needs {' and '.join(missing)} in update. Call it so:\n{RIGHT_CALL}"
        )
    if "value_fn" in needed and not callable(needed["value_fn"]):
        raise TypeError(f"value_fn must be the loss function itself. Call it so:\n{RIGHT_CALL}")
    value = needed.get("value", 0.0)
    if isinstance(value, tuple) or np.shape(value) != ():
        raise ValueError(f"value must be the scalar loss alone. Call it so:\n{RIGHT_CALL}")
    layout = layout_of(params)
    for name, tree in (("updates", updates), ("grad", needed.get("grad", updates))):
        shapes = tuple(map(np.shape, jax.tree.leaves(tree)))
        if shapes != layout.shapes:
            raise ValueError(
                f"{link} needs {name} shaped like params, {layout.shapes}, but got {shapes}. "
                "To fix some parameters, chain optax.freeze before it."
            )
    return layout


def value_dtype(value: Any, layout: Layout) -> np.dtype:
    dtype = jnp.result_type(value)
    return dtype if jnp.issubdtype(dtype, jnp.floating) else layout.dtype


def setting_for(value: Any, layout: Layout) -> Setting:
    dtypes = (value_dtype(value, layout), layout.dtype)
    return Setting(eps=max(float(jnp.finfo(dtype).eps) for dtype in dtypes))


def flat_point(layout: Layout, params: PyTree, value: Any, grad: PyTree) -> Point:
    f = jnp.asarray(value).astype(layout.dtype)
    return Point(layout.flatten(params), f, layout.flatten_gradient(grad))


def evaluator(
    value_fn: Callable[..., Any], extra_args: dict[str, Any], layout: Layout
) -> Callable[[Array], Point]:
    """`value_fn` on flat vectors, given those extra arguments that it names."""
    names = inspect.signature(value_fn).parameters if extra_args else ()
    keywords = {name: given for name, given in extra_args.items() if name in names}

    def evaluate(x: Array) -> Point:
        value, grad = jax.value_and_grad(value_fn)(layout.unflatten(x), **keywords)
        return Point(x, value.astype(x.dtype), layout.flatten_gradient(grad))

    return evaluate


def land(layout: Layout, x: Array, step: Array) -> Array:
    """Where `optax.apply_updates` takes x, to the last bit."""
    return layout.round(x + layout.round(step))


def step_between(layout: Layout, x: Array, end: Array) -> Array:
    """The update that takes x to a point from `land`, or leaves a non-finite x alone."""
    step = layout.round(end - x)
    return jnp.where(jnp.isfinite(step), step, 0)


def unknown_value(layout: Layout) -> Array:
    """∞, which tells `value_and_grad_from_state` to evaluate, in the dtype that a loss has."""
    with jax.numpy_dtype_promotion("standard"):
        widest = jnp.result_type(*(jnp.finfo(dtype).dtype for dtype in layout.dtypes))
    return jnp.full((), jnp.inf, widest)


def search_info(layout: Layout, num_evals: Any, succeeded: Any) -> optax.ZoomLinesearchInfo:
    """The diagnostics of optax's search, in which a positive error marks a failure."""
    error = jnp.where(succeeded, 0, unknown_value(layout))
    return optax.ZoomLinesearchInfo(jnp.asarray(num_evals, jnp.int32), error, error)


class Unfinished(Protocol):
    @property
    def going(self) -> Array: ...


U = TypeVar("U", bound=Unfinished)


def repeat(turn: Callable[[U], U], progress: U) -> U:
    """Take turns while `progress.going`.

    Outside `jit` the loop runs in Python. A `while_loop` would compile again at every update,
    and one cached by `value_fn` would miss a change in the data that it closes over.
    """
    while not is_traced(progress.going):
        if not progress.going:
            return progress
        progress = turn(progress)
    return lax.while_loop(lambda progress: progress.going, turn, progress)
