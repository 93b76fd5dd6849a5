"""The loop: descend by turns of ask, evaluate and tell, and certify what they claim."""

import operator
from typing import Any

from jax import Array, lax
from jax.typing import DTypeLike

from conicjax.core.layout import Layout
from conicjax.core.method import Method
from conicjax.engine.certificate.claim import Oracle
from conicjax.engine.differences.engine import DifferenceEngine
from conicjax.engine.engine import Engine, EngineState, is_claimed, is_descending
from conicjax.engine.objective import Objective
from conicjax.engine.observers import observe
from conicjax.engine.options import Options
from conicjax.engine.result import SolverState
from conicjax.engine.review import review
from conicjax.jaxtools.conditional import only_if, while_any
from conicjax.jaxtools.module import Module, static


def make_engine(method: Method, options: Options, layout: Layout, value_dtype: DTypeLike) -> Engine:
    kind = DifferenceEngine if options.grad == "differences" else Engine
    return kind.build(method, options, layout, value_dtype)


def _within(count: Array, until: Any) -> Any:
    return True if until is None else count < until


def takes_turn(state: EngineState, until_step: Any, until_eval: Any) -> Array:
    steps, evals = state.summary.num_steps, state.summary.num_evals
    return is_descending(state) & _within(steps, until_step) & _within(evals, until_eval)


def goes_on(state: EngineState, until_step: Any, until_eval: Any) -> Array:
    """A step includes the certificate of its claim."""
    claimed = is_claimed(state) & _within(state.summary.num_evals, until_eval)
    return takes_turn(state, until_step, until_eval) | claimed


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

    def turn(self, state: EngineState) -> EngineState:
        engine = self.engine
        found = self.objective.evaluate(engine.ask(state), engine.method.needs, engine.spare(state))
        return observe(engine, self.options, state, engine.tell(state, *found))

    def review(self, state: EngineState) -> EngineState:
        """The state with its claim settled. It must hold one."""
        objective = lax.stop_gradient(self.objective)
        oracle = Oracle(
            evaluate=lambda x, _: (objective.evaluate(x).point, 1),
            product=objective.hessian_product(),
            call=operator.call,
            repeat=while_any,
        )
        return observe(self.engine, self.options, state, review(self.engine, state, oracle))

    def settle(self, state: EngineState, due: Array | bool = True) -> EngineState:
        """`review`, if there is a claim and it is `due`."""
        if not self.options.certify:
            return state
        return only_if(is_claimed(state) & due, lambda: self.review(state), state)

    def descend(self, state: EngineState, until_step: Any, until_eval: Any) -> EngineState:
        """Take turns until the solve ends, raises a claim, or reaches one of these counts."""
        return lax.while_loop(lambda s: takes_turn(s, until_step, until_eval), self.turn, state)

    def run(
        self, state: EngineState, until_step: Array | None = None, until_eval: Array | None = None
    ) -> EngineState:
        """Go on until the solve ends, or one of its counts reaches the number given."""
        if not self.options.certify:
            return self.descend(state, until_step, until_eval)

        def one_round(state: EngineState) -> EngineState:
            state = self.descend(state, until_step, until_eval)
            return self.settle(state, _within(state.summary.num_evals, until_eval))

        return lax.while_loop(
            lambda state: goes_on(state, until_step, until_eval), one_round, state
        )
