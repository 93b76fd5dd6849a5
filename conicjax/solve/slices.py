"""The fused loop as compiled programs that each take a limited number of turns."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from conicjax.core.layout import PyTree
from conicjax.core.method import Method
from conicjax.engine.engine import Engine, EngineState
from conicjax.engine.loop import Loop, goes_on
from conicjax.engine.objective import Objective
from conicjax.engine.options import NO_LIMIT, Options
from conicjax.engine.result import Result, make_result
from conicjax.jaxtools.interruptible import HASTY_OPTIONS, Interruptible
from conicjax.jaxtools.module import Module, select, static
from conicjax.solve.sharding import call_sharded


class Goal(NamedTuple):
    """How far to take a state."""

    resume: bool = False  # go beyond a limit or a gtol that it stopped at
    unstop: bool = False  # go on where a callback stopped it
    until_step: int = NO_LIMIT
    until_eval: int = NO_LIMIT

    def reopen(self, engine: Engine, state: EngineState) -> tuple[Array, Array]:
        """The status and rule to go on with. See `with_opening`."""
        new = select(self.resume, engine.resume(state, self.unstop), state)
        return new.summary.status, new.termination.rule


def with_opening(state: EngineState, status: Array, rule: Array) -> EngineState:
    return state.with_status(status).replace(termination=state.termination._replace(rule=rule))


class Task(Module):
    """What a `Loop` is built from, without the arithmetic of building it."""

    objective: Objective
    method: Method
    options: Options
    cost: float = static()

    def loop(self) -> Loop:
        return Loop.build(self.objective, self.method, self.options, self.cost)

    def start(self, x0: PyTree) -> EngineState:
        return self.loop().init(self.objective.layout.flatten(x0))

    def first_slice(self, x0: PyTree, turns: Array) -> tuple[Result, Array]:
        return self.next_slice(self.start(x0), Goal(), turns)

    def next_slice(self, state: EngineState, goal: Goal, turns: Array) -> tuple[Result, Array]:
        """The result after at most so many turns, and what `in_slices` must know of it."""
        loop, first = self.loop(), state.summary.num_evals
        state = with_opening(state, *goal.reopen(loop.engine, state))
        until_eval = first + jnp.minimum(turns, goal.until_eval - first)
        state = call_sharded(Loop.run, loop, state, goal.until_step, until_eval)
        going = goes_on(state, goal.until_step, goal.until_eval).astype(jnp.int32)
        result = make_result(loop.engine, state.summary, loop.wrap(state))
        return result, jnp.stack([state.summary.num_evals - first, going])


start = jax.jit(Task.start)


@functools.cache
def compiled(
    function: Callable[..., tuple[Result, Array]], hasty: bool, overwrites: bool = False
) -> Callable[..., tuple[Result, Array]]:
    """A slice. A `hasty` one compiles in half the time, and its turns take ten times as long."""
    options = HASTY_OPTIONS if hasty else None
    return Interruptible(
        function, donate_argnums=(1,) if overwrites else (), compiler_options=options
    )
