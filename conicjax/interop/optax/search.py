"""The conic Wolfe search inside an optax `update`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from conicjax.core.layout import Layout, PyTree
from conicjax.core.linalg import dot
from conicjax.core.method import Point, Setting
from conicjax.interop.optax import call
from conicjax.jaxtools.module import Module, static
from conicjax.search.bracket import BracketState
from conicjax.search.line import line_along
from conicjax.search.wolfe import Wolfe


class Ray(Module):
    start: Point
    direction: Array
    setting: Setting
    layout: Layout = static()

    def at(self, t: Array) -> Array:
        return call.land(self.layout, self.start.x, t * self.direction)


class SearchProgress(NamedTuple):
    search: BracketState
    x: Array  # the parameters to evaluate next
    last: Point
    # With no step to take, the start is evaluated again. The caller's numbers may be those that
    # were stored for an earlier objective, and would otherwise be handed back for ever.
    staying: Array
    going: Array
    num_evals: Array


@jax.jit
def init(params: PyTree) -> optax.ScaleByZoomLinesearchState:
    layout = call.layout_of(params)
    value, grad = call.unknown_value(layout), layout.unflatten(jnp.zeros(layout.size, layout.dtype))
    info = call.search_info(layout, 0, False)
    return optax.ScaleByZoomLinesearchState(jnp.ones_like(value), value, grad, info)


@jax.jit
def _begin(updates: PyTree, params: PyTree, value: Any, grad: PyTree) -> tuple[Ray, SearchProgress]:
    layout = call.layout_of(params)
    start = call.flat_point(layout, params, value, grad).screened()
    direction = layout.flatten(updates)
    if layout.is_complex:  # updates from a gradient that nobody conjugated are mirrored
        mirrored = layout.flatten_gradient(updates)
        direction = jnp.where(dot(start.g, direction) < 0, direction, mirrored)
    slope = dot(start.g, direction)
    downhill = (slope < 0) & jnp.isfinite(slope)
    setting = call.setting_for(value, layout)
    direction = jnp.where(downhill, direction, 0)
    ray = Ray(start=start, direction=direction, setting=setting, layout=layout)
    search = Wolfe().start(line_along(start, direction))
    zero = jnp.zeros((), jnp.int32)
    return ray, SearchProgress(
        search=search,
        x=ray.at(search.t),
        last=start,
        staying=~downhill,
        going=jnp.asarray(True),
        num_evals=zero,
    )


@jax.jit
def _tell(ray: Ray, progress: SearchProgress, point: Point) -> SearchProgress:
    _, f, g = point.screened()
    noise = ray.setting.noise(ray.start.f)
    search, info = Wolfe().tell(progress.search, f, dot(g, ray.direction), noise)
    going = ~(info.accepted | progress.staying)
    staying = progress.staying | info.failed
    t = jnp.where(staying, 0, jnp.where(going, search.t, progress.search.t))
    return SearchProgress(
        search=search._replace(t=t),
        x=ray.at(t),
        last=point,
        staying=staying,
        going=going,
        num_evals=progress.num_evals + 1,
    )


@jax.jit
def _finish(ray: Ray, progress: SearchProgress) -> tuple[PyTree, optax.ScaleByZoomLinesearchState]:
    layout, end = ray.layout, progress.last
    dtype = call.unknown_value(layout).dtype
    succeeded = ~progress.staying | (jnp.isfinite(end.f) & jnp.all(end.g == 0))
    state = optax.ScaleByZoomLinesearchState(
        learning_rate=progress.search.t.astype(dtype),
        value=end.f.astype(dtype),
        grad=layout.unflatten_gradient(end.g),
        info=call.search_info(layout, progress.num_evals, succeeded),
    )
    return layout.unflatten(call.step_between(layout, ray.start.x, end.x)), state


def update(
    updates: PyTree,
    state: optax.ScaleByZoomLinesearchState,
    params: PyTree,
    value: Any,
    grad: PyTree,
    evaluate: Callable[[Array], Point],
) -> tuple[PyTree, optax.ScaleByZoomLinesearchState]:
    grad = call.as_jax_gives_it(grad, params, state.grad, evaluate)
    ray, progress = _begin(updates, params, value, grad)
    progress = call.repeat(lambda progress: _tell(ray, progress, evaluate(progress.x)), progress)
    return _finish(ray, progress)
