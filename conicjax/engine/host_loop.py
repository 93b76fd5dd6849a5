"""The loop in Python. It joins a turn that knows nothing of the objective to a compiled gradient.

So a new objective compiles only its own gradient, and a small turn compiles nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from conicjax.core.layout import Layout, PyTree
from conicjax.core.method import MatrixKind, Method, Point, Spare
from conicjax.core.status import Status
from conicjax.engine.certificate.claim import Oracle
from conicjax.engine.engine import Engine, EngineState, is_claimed, is_running
from conicjax.engine.loop import goes_on, make_engine
from conicjax.engine.objective import Objective, Outputs, Signature
from conicjax.engine.observers import View, is_observed, news, notify
from conicjax.engine.options import Options
from conicjax.engine.progress import Bar
from conicjax.engine.result import make_result
from conicjax.engine.review import review
from conicjax.jaxtools.interruptible import HASTY_OPTIONS, Interruptible
from conicjax.jaxtools.light.function import Light, LightFunction
from conicjax.jaxtools.module import Module, static
from conicjax.jaxtools.once import once_per_type
from conicjax.jaxtools.placement import uploaded


class Recipe(Module):
    """All that an engine is built from. Objectives of one size and signature share it."""

    method: Method
    options: Options
    layout: Layout = static()
    signature: Signature

    @classmethod
    def of(cls, objective: Objective, method: Method, options: Options, cost: float) -> "Recipe":
        layout, bounded = objective.layout, options.bounds is not None
        # What concerns only the objective or the loop would keep recipes apart for nothing.
        grad = "differences" if objective.grad == "differences" else "reverse"
        options = options.replace(grad=grad, callback=None, progress=False, loop="auto")
        # Once it is specialised, the cost drops out.
        method = objective.suit(method, cost).specialise(layout.size, bounded)
        return cls(method=method, options=options, layout=layout, signature=objective.signature)

    def engine(self) -> Engine:
        return make_engine(self.method, self.options, self.layout, self.signature.value_dtype)

    def start(self, x0: PyTree) -> tuple[Engine, EngineState]:
        engine = self.engine()
        return engine, engine.init(self.layout.flatten(x0), self.signature.blank())


def tell(
    engine: Engine, state: EngineState, raw: Point, outputs: Outputs, matrix: Array | None = None
) -> EngineState:
    return engine.tell(state, raw, outputs, matrix)


def _ask(engine: Engine, state: EngineState) -> tuple[Array, Spare | None]:
    return engine.ask(state), engine.spare(state)


light_start, light_ask, _light_tell = Light(Recipe.start), Light(_ask), Light(tell, donated=(1,))
light_result, _light_view = Light(make_result), Light(View.of)


def prepare_turn(engine: Engine, state: EngineState) -> LightFunction[EngineState]:
    """`tell`, for this engine."""
    x = state.summary.best.x
    matrix = engine.method.needs and np.broadcast_to(np.zeros((), x.dtype), 2 * x.shape)
    return _light_tell.prepare(engine, state, state.summary.best, state.summary.outputs, matrix)


_light = functools.cache(Light)


def call_lightly(stage: Callable[..., Any], *args: object) -> Any:
    return _light(stage)(*args)


def repeat_in_python(going: Callable[[Any], Any], advance: Callable[[Any], Any], work: Any) -> Any:
    while going(work):
        work = advance(work)
    return work


Found = tuple[Array, Array, Outputs, Array | None]  # an `Evaluation` without its x


def evaluate(
    objective: Objective, x: Array, spare: Spare | None = None, *, needs: MatrixKind | None
) -> Found:
    point, outputs, matrix = objective.evaluate(x, needs, spare)
    return point.f, point.g, outputs, matrix


def multiply(objective: Objective, x: Array, v: Array) -> Array | None:
    product = objective.hessian_product()
    return None if product is None else product(x, v)


@once_per_type
def _has_products(objective: Objective, x: Array) -> bool:
    return jax.eval_shape(multiply, objective, x, x) is not None


@functools.cache
def _compiled(function: Callable[..., Any], hasty: bool) -> Interruptible:
    return Interruptible(function, compiler_options=HASTY_OPTIONS if hasty else None)


class Evaluator:
    """The objective, compiled when it is first called. It runs at the `place` given, if any."""

    def __init__(self, objective: Objective, place: Any, hasty: bool) -> None:
        self._objective, self._place, self._hasty = uploaded(objective), place, hasty
        self._programs: dict[Callable[..., Any], Callable[..., Any]] = {}

    def __call__(self, x: Array, spare: Spare | None, needs: MatrixKind | None) -> Found:
        return self._run(evaluate, x, spare, needs=needs)

    def oracle(self, x: Array, needs: MatrixKind | None) -> Oracle:
        """For the certificate of a claim at x. It evaluates by the turn's own program."""
        ends = (np.asarray(end, x.dtype) for end in (-np.inf, np.inf))
        spare = Spare(*ends) if needs else None  # type: ignore[arg-type]
        has_products = _has_products(self._objective, x)
        return Oracle(
            evaluate=lambda x, _: (Point(x, *self(x, spare, needs)[:2]), np.int32(1)),
            product=functools.partial(self._run, multiply) if has_products else None,
            call=call_lightly,
            repeat=repeat_in_python,
        )

    def _run(self, function: Callable[..., Any], *args: object, **keywords: Any) -> Any:
        if self._place is not None:
            args = jax.device_put(args, self._place)
        if function not in self._programs:
            compiled = _compiled(function, self._hasty)
            self._programs[function] = compiled.program_for(self._objective, *args, **keywords)
        return self._programs[function](self._objective, *args)


def run_on_host(
    evaluator: Evaluator,
    engine: Engine,
    options: Options,
    state: EngineState,
    until_step: int | None,
    until_eval: int | None,
) -> EngineState:
    """As `Loop.run`. It overwrites the state, and may return NumPy's arrays."""
    turn, ask, bar = prepare_turn(engine, state), light_ask.prepare(engine, state), Bar()
    view = _light_view.prepare(engine, state.summary) if is_observed(options) else None
    engine = jax.device_get(engine) if turn.uses_numpy else uploaded(engine)
    try:
        counts = _counts(state)
        while goes_on(counts, until_step, until_eval):
            if is_claimed(counts):
                oracle = evaluator.oracle(state.summary.best.x, engine.method.needs)
                state = review(engine, state, oracle)
                if not turn.uses_numpy:  # then it overwrites the state, whose arrays must be apart
                    state = jax.device_put(state, may_alias=False)
            else:
                x, spare = (ask if turn.uses_numpy else ask.compiled)(engine, state)
                f, g, *rest = evaluator(x, spare, engine.method.needs)
                state = turn(engine, state, Point(x, f, g), *rest)
            before, counts = counts, _counts(state)
            if view is not None and any(flags := news(before, counts)):
                stop = notify(options, bar, *flags, view(engine, state.summary))
                if stop and is_running(counts):
                    return state.with_status(np.int32(Status.STOPPED))  # type: ignore[arg-type]
    finally:
        bar.close()
    return state


def _counts(state: EngineState) -> EngineState:
    """The state with its status and counts copied to the host, where the next turn spares them."""
    names = ("status", "num_steps", "num_evals")
    counts = {name: np.int32(getattr(state.summary, name)) for name in names}
    return state.replace(summary=state.summary._replace(**counts))  # type: ignore[arg-type]
