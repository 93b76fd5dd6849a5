"""One step of a whole method inside an optax `update`.

The engine's state is carried from one update to the next, so an undisturbed run evaluates the
points that `minimize` would.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from conicjax.core.layout import Layout, PyTree
from conicjax.core.linalg import divide, max_abs, root
from conicjax.core.method import Method, Point
from conicjax.core.status import is_success
from conicjax.engine.certificate.claim import Oracle
from conicjax.engine.engine import Engine, EngineState, is_claimed, is_running
from conicjax.engine.options import NO_LIMIT, read_options
from conicjax.engine.review import review
from conicjax.interop.optax import call
from conicjax.jaxtools.loops import loop_in_python
from conicjax.jaxtools.module import Module, select
from conicjax.kernel import Stages


class AsOptaxState(NamedTuple):
    """The first five fields are those that users look up in the state of `optax.lbfgs`."""

    count: Array  # type: ignore[assignment]
    learning_rate: Array  # the last step's length over that of its first trial
    value: Array
    grad: PyTree
    info: optax.ZoomLinesearchInfo
    x: Array  # the parameters that `value` and `grad` belong to
    weights: Array
    engine: EngineState


class UpdateContext(Module):
    """What is fixed during one update.

    The method works on z, and the parameters are given.x + weights · (z − origin). With no
    earlier link the weights are 1 and z is the parameters.
    """

    engine: Engine
    given: Point
    stored: Point
    weights: Array
    origin: Array
    resting: Array  # the solve has ended, and goes on only if the objective proves to be new
    status: Array
    last_step: Array


class StepProgress(NamedTuple):
    state: EngineState
    z: Array
    x: Array  # the parameters to evaluate next
    last: Point
    opening: Array  # x is the start of this update
    known: Array  # the caller's value and gradient serve for x
    going: Array
    num_evals: Array
    stride: Array  # the length of the first trial


def _engine(method: Method, layout: Layout, value_dtype: Any) -> Engine:
    # When to stop is the caller's choice, so the engine ends only where it can do no more.
    return Engine.build(method, read_options(gtol=0.0, max_steps=NO_LIMIT), layout, value_dtype)


def _outputs(point: Point) -> Any:
    """The engine keeps this beside its best z. An `Outputs` would add a second name `value`."""
    return point


@jax.jit
def init(method: Method, params: PyTree) -> AsOptaxState:
    layout = call.layout_of(params)
    x, value = layout.flatten(params), call.unknown_value(layout)
    return AsOptaxState(
        count=jnp.zeros((), jnp.int32),
        learning_rate=jnp.ones_like(value),
        value=value,
        grad=layout.unflatten(jnp.zeros_like(x)),
        info=call.search_info(layout, 0, False),
        x=x,
        weights=jnp.ones_like(x),
        engine=_engine(method, layout, layout.dtype).init(x, _outputs(Point.blank(x))),
    )


def _weights(layout: Layout, updates: PyTree, grad: PyTree, previous: Array) -> Array:
    """The scaling of the variables under which steepest descent follows −updates.

    Each square is the share of its entry of the gradient that earlier links let through.
    """
    u, g = layout.flatten(updates), layout.flatten_gradient(grad)
    if layout.is_complex:  # optax asks for conjugated updates, but `grad` itself is as clear
        u = jnp.where(jnp.all(u == layout.flatten(grad)), g, u)
    share = jnp.clip(divide(u, g, (g != 0) & jnp.isfinite(g) & jnp.isfinite(u)), 0, 1)
    weights = root(divide(share, jnp.max(share)))
    rounding = 4 * layout.eps
    weights = jnp.where((weights >= 1 - rounding) | ~jnp.isfinite(u), 1, weights)
    return jnp.where((g == 0) | (jnp.abs(weights - previous) < rounding), previous, weights)


def _agree(engine: Engine, point: Point, stored: Point) -> Array:
    """Whether two evaluations may be of one objective, compiled in two ways."""
    level = jnp.abs(point.f - stored.f) <= engine.setting.noise(point.f)
    return level & (max_abs(point.g - stored.g) <= engine.setting.eps**0.5 * max_abs(point.g))


def _parameters(context: UpdateContext, z: Array) -> Array:
    return call.land(context.engine.layout, context.given.x, context.weights * (z - context.origin))


def _weighted(context: UpdateContext, z: Array, point: Point) -> Point:
    return Point(z, point.f, jnp.where(context.weights > 0, context.weights * point.g, 0))


def _aim(context: UpdateContext, state: EngineState, opening: Array) -> tuple[Array, Array]:
    z = context.engine.ask(state)
    x = jnp.where(opening, context.given.x, _parameters(context, z))
    return jnp.where(context.weights == 1, x, z), x


@jax.jit
def _begin(
    method: Method, state: AsOptaxState, updates: PyTree, params: PyTree, value: Any, grad: PyTree
) -> tuple[UpdateContext, StepProgress]:
    layout = call.layout_of(params)
    engine = _engine(method, layout, call.value_dtype(value, layout))
    given = call.flat_point(layout, params, value, grad)
    stored = Point(state.x, state.value.astype(layout.dtype), layout.flatten_gradient(state.grad))
    weights = _weights(layout, updates, grad, state.weights)

    moved = jnp.any(given.x != stored.x)
    undisturbed = ~moved & jnp.all(weights == state.weights)
    # `value_and_grad_from_state` hands back the stored numbers whatever has happened since. So
    # they are not trusted at other parameters, nor as proof that an ended solve should stay so.
    stale = moved & (given.f == stored.f) & jnp.all(given.g == stored.g)
    resting = undisturbed & ~is_running(state.engine)
    opening = ~(undisturbed & _agree(engine, given, stored)) | resting

    rebased = engine.init(given.x, _outputs(given))
    rebased = rebased.replace(method=engine.method.rebase(state.engine.method, given.x))
    start = select(opening, rebased, state.engine)
    context = UpdateContext(
        engine=engine,
        given=given,
        stored=stored,
        weights=weights,
        origin=jnp.where(opening, given.x, start.method.point.x),
        resting=resting,
        status=state.engine.summary.status,
        last_step=start.summary.num_steps,
    )
    z, x = _aim(context, start, opening)
    known, zero = opening & ~stale & ~resting, jnp.zeros((), jnp.int32)
    going, stride = jnp.asarray(True), jnp.zeros_like(given.f)
    return context, StepProgress(
        state=start,
        z=z,
        x=x,
        last=given,
        opening=opening,
        known=known,
        going=going,
        num_evals=zero,
        stride=stride,
    )


@jax.jit
def _tell(context: UpdateContext, progress: StepProgress, point: Point) -> StepProgress:
    state = context.engine.tell(
        progress.state, _weighted(context, progress.z, point), _outputs(point)
    )
    rests = progress.opening & context.resting & _agree(context.engine, point, context.stored)
    status = jnp.where(rests, context.status, state.summary.status)
    progress = progress._replace(
        last=point,
        num_evals=progress.num_evals + (~progress.known).astype(jnp.int32),
        stride=jnp.where(progress.stride > 0, progress.stride, max_abs(point.x - context.given.x)),
    )
    return _go_on(context, progress, state.with_status(status))


def _go_on(context: UpdateContext, progress: StepProgress, state: EngineState) -> StepProgress:
    no = jnp.asarray(False)
    z, x = _aim(context, state, no)
    # An update leaves no claim open, nor the point that refuted one untaken.
    owing = is_claimed(state) | state.termination.handed
    going = is_running(state) & (owing | (state.summary.num_steps == context.last_step))
    return progress._replace(state=state, z=z, x=x, opening=no, known=no, going=going)


def _review(
    context: UpdateContext, progress: StepProgress, evaluate: Callable[[Array], Point]
) -> StepProgress:
    stages = Stages(as_kernels=False)  # they may be traced, and then differentiated

    def at(z: Array, _: Array) -> tuple[Point, int]:
        return stages(_weighted, context, z, evaluate(stages(_parameters, context, z))), 1

    state = review(context.engine, progress.state, Oracle(at, None, stages, loop_in_python))
    spent = state.summary.num_evals - progress.state.summary.num_evals
    return stages(_go_on, context, progress._replace(num_evals=progress.num_evals + spent), state)


@jax.jit
def _finish(
    context: UpdateContext, progress: StepProgress, count: Array
) -> tuple[PyTree, AsOptaxState]:
    layout, state = context.engine.layout, progress.state
    best: Any = state.summary.outputs
    # The engine may have sent the method back to a lower point than its last step reached.
    at_best = ~is_running(state) | jnp.all(state.method.point.x == state.summary.best.x)
    end = select(at_best, best, progress.last)
    step = call.step_between(layout, context.given.x, end.x)
    dtype = call.unknown_value(layout).dtype
    succeeded = is_running(state) | is_success(state.summary.status)
    return layout.unflatten(step), AsOptaxState(
        count=jnp.asarray(optax.safe_increment(count)),
        learning_rate=divide(max_abs(step), progress.stride, progress.stride > 0).astype(dtype),
        value=end.f.astype(dtype),
        grad=layout.unflatten_gradient(end.g),
        info=call.search_info(layout, progress.num_evals, succeeded),
        x=call.land(layout, context.given.x, step),
        weights=context.weights,
        engine=state,
    )


def update(
    method: Method,
    updates: PyTree,
    state: AsOptaxState,
    params: PyTree,
    value: Any,
    grad: PyTree,
    evaluate: Callable[[Array], Point],
) -> tuple[PyTree, AsOptaxState]:
    grad = call.as_jax_gives_it(grad, params, state.grad, evaluate)
    context, progress = _begin(method, state, updates, params, value, grad)

    def turn(progress: StepProgress) -> StepProgress:
        afresh = functools.partial(evaluate, progress.x)
        point = call.either(progress.known, lambda: context.given, afresh)
        told = _tell(context, progress, point)
        return call.either(
            is_claimed(told.state), lambda: _review(context, told, evaluate), lambda: told
        )

    return _finish(context, call.repeat(turn, progress), state.count)
