"""The loop: descend by turns of ask, evaluate and tell, and certify what they claim."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.layout import Layout, PyTree
from conicjax.core.memory import bytes_of, check_total
from conicjax.core.method import MatrixKind, Method
from conicjax.engine.certificate.claim import Oracle
from conicjax.engine.constraints.engine import ConstrainedEngine
from conicjax.engine.constraints.objective import ConstrainedObjective, ConstrainedOutputs
from conicjax.engine.constraints.review import ConstrainedFront
from conicjax.engine.differences.adaptor import Differences
from conicjax.engine.engine import Engine, EngineState, is_claimed, is_descending
from conicjax.engine.front import Front
from conicjax.engine.objective import Evaluation, Objective, Signature
from conicjax.engine.observers import observe
from conicjax.engine.options import NO_LIMIT, Options
from conicjax.engine.result import SolverState
from conicjax.engine.roots.engine import RootEngine, RootFront
from conicjax.engine.roots.objective import RootOutputs
from conicjax.jaxtools.conditional import only_if
from conicjax.jaxtools.loops import loop_while
from conicjax.jaxtools.module import Module, static
from conicjax.jaxtools.placement import devices_in_reach
from conicjax.kernel import traced_once
from conicjax.methods.inexact_newton import InexactNewton

FEW_VARIABLES = 2000  # any method's state for so many fits, and is not worth a trace to measure


def build_engine(method: Method, options: Options, layout: Layout, signature: Signature) -> Engine:
    kinds: dict[type, type[Engine]] = {
        ConstrainedOutputs: ConstrainedEngine,
        RootOutputs: RootEngine,
    }
    return kinds.get(signature.kind, Engine).build(method, options, layout, signature.value_dtype)


def front_of(engine: Engine, options: Options) -> Front:
    if isinstance(engine, ConstrainedEngine):
        return ConstrainedFront(engine=engine, differenced=options.grad == "differences")
    if isinstance(engine, RootEngine):
        return RootFront(engine=engine)
    if options.grad == "differences":
        return Differences(engine=engine, interval=options.interval)
    return Front(engine=engine)


def _within(count: Array, until: Any) -> Any:
    return True if until is None else count < until


def evals_after(state: EngineState, turns: Array, until_eval: Any = NO_LIMIT) -> Array:
    """The count of evaluations after so many turns, or `until_eval`. The sum cannot overflow."""
    evals = state.summary.num_evals
    return evals + jnp.minimum(turns, until_eval - evals)


def takes_turn(state: EngineState, until_step: Any, until_eval: Any) -> Array:
    steps, evals = state.summary.num_steps, state.summary.num_evals
    return is_descending(state) & _within(steps, until_step) & _within(evals, until_eval)


def goes_on(state: EngineState, until_step: Any, until_eval: Any) -> Array:
    """A step includes the certificate of its claim."""
    claimed = is_claimed(state) & _within(state.summary.num_evals, until_eval)
    return takes_turn(state, until_step, until_eval) | claimed


def _tell(front: Front, state: EngineState, found: Evaluation) -> EngineState:
    return front.tell(state, *found)


class Recipe(Module):
    """All that a turn is built from. Objectives of one size and signature share it."""

    method: Method
    options: Options
    layout: Layout = static()
    signature: Signature

    def front(self) -> Front:
        engine = build_engine(self.method, self.options, self.layout, self.signature)
        return front_of(engine, self.options)

    def start(self, x0: PyTree) -> EngineState:
        return self.front().init(self.layout.flatten(x0), self.signature.blank())

    def resume(self, state: EngineState, unstop: Array) -> EngineState:
        return self.front().engine.resume(state, unstop)


class TracedProblem(Module):
    """What a compiled program is given: one solve, with all of the user's functions traced."""

    objective: Objective
    method: Method
    options: Options
    cost: float = static()  # of the objective at the start, so that a state keeps its first shape

    @classmethod
    def of(
        cls, objective: Objective, method: Method, options: Options, cost: float | None = None
    ) -> "TracedProblem":
        # The objective holds the user's gradient now, and what that closed over.
        if isinstance(objective, ConstrainedObjective):
            objective = objective.replace(limits=options.limits)
        else:
            objective = objective.looking_beside(options.bounds)
        options = options.replace(grad=objective.grad, constraints=(), limits=None)
        cost = objective.cost if cost is None else cost
        return cls(objective=objective, method=method, options=options, cost=cost)

    def suited_method(self) -> Method:
        method = self.objective.suit(self.method, self.cost)
        method = method.specialise(self.objective.layout.size, self.options.bounds is not None)
        if isinstance(method, InexactNewton) and self.options.differentiate == "unrolled":
            raise ValueError(
                f"Beyond 2,000 variables or with a preconditioner, method {method.name!r} has "
                "implicit derivatives only, not differentiate='unrolled'."
            )
        return method

    def recipe(self) -> Recipe:
        # What concerns only the objective or the driver would keep recipes apart for nothing.
        objective = self.objective
        grad = "differences" if objective.grad == "differences" else "reverse"
        return Recipe(
            method=self.suited_method(),
            options=self.options.replace(grad=grad, callback=None, progress=False, loop="auto"),
            layout=objective.layout,
            signature=objective.signature,
        )

    def check_memory(self, x0: PyTree) -> None:
        """Refuse a solve whose state and data alone would not fit its devices."""
        n = self.objective.layout.size
        if n > FEW_VARIABLES:
            least = bytes_of((jax.eval_shape(Recipe.start, self.recipe(), x0), self.objective))
            remedy = "Keep fewer pairs, as lbfgs(memory=3) does, use 'cg', or shard x over devices."
            check_total(f"A solve in {n:,} variables", least, remedy, devices_in_reach((self, x0)))

    def loop(self) -> "Loop":
        engine = self.recipe().front().engine
        return Loop(objective=self.objective, engine=engine, options=self.options, cost=self.cost)


class Loop(Module):
    """One problem, ready to run. Every array that it depends on is a leaf."""

    objective: Objective
    engine: Engine
    options: Options
    cost: float = static()

    @property
    def front(self) -> Front:
        return front_of(self.engine, self.options)

    def init(self, x: Array) -> EngineState:
        return self.front.init(x, self.objective.signature.blank())

    def wrap(self, state: EngineState) -> SolverState:
        method = lax.stop_gradient(self.engine.method)
        return SolverState(engine=state, method=method, layout=self.engine.layout, cost=self.cost)

    def turn(self, state: EngineState) -> EngineState:
        engine, front = self.engine, self.front
        needs, skip = engine.method.needs, engine.matrix_skip(state)
        found = self.objective.evaluate(front.ask(state), needs, skip)
        return observe(engine, self.options, state, traced_once(_tell, front, state, found))

    def review(self, state: EngineState) -> EngineState:
        """The state with its claim settled. It must hold one."""
        objective = lax.stop_gradient(self.objective)
        # Reverse mode may not pass through a while_loop, so g then comes from J, as in a turn.
        by_jacobian = self.engine.method.needs == "jacobian" and objective.has_while_loop
        needs: MatrixKind | None = "jacobian" if by_jacobian else None
        oracle = Oracle(
            evaluate=lambda x, _: (objective.evaluate(x, needs).point, 1),
            product=objective.hessian_product(),
            call=traced_once,
            repeat=loop_while,
            linearise=objective.evaluate,
            factor=None if objective.pattern is None else objective.factor,
            underflows=objective.underflows if objective.checks_underflow else None,
        )
        return observe(self.engine, self.options, state, self.front.review(state, oracle))

    def settle(self, state: EngineState, due: Array | bool = True) -> EngineState:
        """`review`, if there is a claim and it is `due`."""
        if not self.engine.is_reviewed:
            return state
        return only_if(is_claimed(state) & due, lambda: self.review(state), state)

    def descend(self, state: EngineState, until_step: Any, until_eval: Any) -> EngineState:
        """Take turns until the solve ends, raises a claim, or reaches one of these counts."""
        return loop_while(lambda s: takes_turn(s, until_step, until_eval), self.turn, state)

    def run(
        self, state: EngineState, until_step: Array | None = None, until_eval: Array | None = None
    ) -> EngineState:
        """Go on until the solve ends, or one of its counts reaches the number given."""
        if not self.engine.is_reviewed:
            return self.descend(state, until_step, until_eval)

        def one_round(state: EngineState) -> EngineState:
            state = self.descend(state, until_step, until_eval)
            return self.settle(state, _within(state.summary.num_evals, until_eval))

        return lax.while_loop(
            lambda state: goes_on(state, until_step, until_eval), one_round, state
        )
