"""The loop: ask, evaluate, tell."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array, lax
from jax.typing import DTypeLike

from conicjax.core.layout import Layout
from conicjax.core.method import Method, Point
from conicjax.engine.differences.engine import DifferenceEngine
from conicjax.engine.engine import Engine, EngineState, is_running
from conicjax.engine.objective import Objective, Outputs
from conicjax.engine.observers import observe
from conicjax.engine.options import Options
from conicjax.engine.result import SolverState
from conicjax.jaxtools.kernel import one_kernel
from conicjax.jaxtools.module import Module, static
from conicjax.jaxtools.tidy import tidily


def make_engine(method: Method, options: Options, layout: Layout, value_dtype: DTypeLike) -> Engine:
    kind = DifferenceEngine if options.grad == "differences" else Engine
    return kind.build(method, options, layout, value_dtype)


def tell(
    engine: Engine, state: EngineState, raw: Point, outputs: Outputs, matrix: Array | None = None
) -> EngineState:
    """One function for every loop and every objective, so that they share its trace."""
    return engine.tell(state, raw, outputs, matrix)


def goes_on(state: EngineState, until_step: Any, until_eval: Any) -> Array:
    going = is_running(state)
    if until_step is not None:
        going &= state.summary.num_steps < until_step
    return going if until_eval is None else going & (state.summary.num_evals < until_eval)


class Loop(Module):
    """One problem, ready to run. Every array that it depends on is a leaf."""

    objective: Objective
    engine: Engine
    options: Options
    cost: float = static()

    @classmethod
    def build(
        cls, objective: Objective, method: Method, options: Options, cost: float | None = None
    ) -> "Loop":
        """`cost` stands in for the objective's, so that a state keeps its first shape."""
        cost = objective.cost if cost is None else cost
        dtype = objective.signature.value_dtype
        engine = make_engine(objective.suit(method, cost), options, objective.layout, dtype)
        # The objective holds the user's gradient now, and what that closed over.
        return cls(
            objective=objective,
            engine=engine,
            options=options.replace(grad=objective.grad),
            cost=cost,
        )

    def init(self, x: Array) -> EngineState:
        return self.engine.init(x, self.objective.signature.blank())

    def wrap(self, state: EngineState) -> SolverState:
        method = lax.stop_gradient(self.engine.method)
        return SolverState(engine=state, method=method, layout=self.engine.layout, cost=self.cost)

    def turn(self, state: EngineState, call: Callable[..., EngineState] = tidily) -> EngineState:
        """`call(tell, ...)` tells the engine. Pass `operator.call` to keep the derivatives."""
        engine = self.engine
        found = self.objective.evaluate(engine.ask(state), engine.method.needs, engine.spare(state))
        after = call(tell, engine, state, *found)
        return observe(engine, self.options, state, after)

    def run(
        self,
        state: EngineState,
        until_step: Array | None = None,
        until_eval: Array | None = None,
        alone: bool = True,
    ) -> EngineState:
        """Take turns until the solve ends, or one of its counts reaches the number given."""
        unfinished = functools.partial(goes_on, until_step=until_step, until_eval=until_eval)
        turn = functools.partial(self.turn, call=functools.partial(tidily, alone=alone))
        return one_kernel(lambda state: lax.while_loop(unfinished, turn, state), state)
