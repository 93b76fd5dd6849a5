"""One solve as a kernel, from its start to its result."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from conicjax.autodiff.derivatives import with_implicit_derivatives
from conicjax.core.layout import PyTree
from conicjax.engine.engine import EngineState
from conicjax.engine.loop import Loop, TracedProblem
from conicjax.engine.observers import is_observed
from conicjax.engine.options import NO_LIMIT
from conicjax.engine.result import Result, make_result, ran_on
from conicjax.engine.route import may_take_kernel, on_kernel
from conicjax.jaxtools.compiled import Interruptible, Recent, returns_nothing
from conicjax.jaxtools.module import where
from conicjax.jaxtools.placement import devices_if_whole
from conicjax.jaxtools.tangents import LeafSelection
from conicjax.jaxtools.tracing import is_eager
from conicjax.kernel import NO_TICKET, watched
from conicjax.solve.slices import BOOKKEEPING, SLICE

Stage = Callable[..., EngineState]


def whole(loop: Loop, x0: PyTree) -> EngineState:
    return loop.run(loop.init(loop.engine.layout.flatten(x0)))


def begin(loop: Loop, x0: PyTree) -> EngineState:
    return loop.turn(loop.init(loop.engine.layout.flatten(x0)))


def go_on(loop: Loop, state: EngineState, to_the_end: Array) -> EngineState:
    """To the end, or for one step. One program does both."""
    until = where(to_the_end, NO_LIMIT, state.summary.num_steps + 1)
    return loop.run(loop.engine.resume(state, unstop=to_the_end), until)


def solve(stage: Stage, problem: TracedProblem, *start: Any) -> Result | None:
    """The result after a stage, with its state and its derivatives, if a kernel serves."""
    inputs, options = (problem, start), problem.options
    if not may_take_kernel(
        problem.objective, options, devices_if_whole(inputs), is_observed(options)
    ):
        return None
    if not is_eager(inputs):
        return _traced(*inputs, stage=stage)
    program = _eager.program_for(NO_TICKET, *inputs, stage=stage)
    if returns_nothing(program):
        return None
    if _is_brief(problem):
        result: Any = program(NO_TICKET, *inputs)
        result.status.block_until_ready()  # one call makes all of it
        return result
    return watched(lambda ticket: program(ticket, *inputs))


def _is_brief(problem: TracedProblem) -> bool:
    """Whether its limits end it so soon that Ctrl-C can wait, which spares it a thread."""
    objective, n = problem.objective, problem.objective.layout.size
    limits = problem.options.max_steps, problem.options.max_evals
    turns = min(int(limit) for limit in limits if limit is not None)
    turn = n * objective.cost + n**3 + BOOKKEEPING
    return not objective.has_while_loop and turns * turn <= SLICE


def _result(stage: Stage, problem: TracedProblem, start: tuple[Any, ...]) -> Result:
    loop = problem.loop()
    state = stage(loop, *start)
    return ran_on("kernel", make_result(loop.engine, state.summary, loop.wrap(state)))


def _call(
    ticket: Any, problem: TracedProblem, start: Any, *, stage: Stage, from_python: bool = True
) -> Result | None:
    if stage is not go_on:
        problem.check_memory(*start)
    function = functools.partial(_result, stage)
    return on_kernel(
        function,
        problem.options,
        problem,
        start,
        by_xla=function,
        ticket=ticket,
        from_python=from_python,
    )


_eager = Interruptible(_call)


@Recent
def _traced(problem: TracedProblem, start: Any, stage: Stage) -> Result | None:
    result = _call(NO_TICKET, *lax.stop_gradient((problem, start)), stage=stage, from_python=False)
    return None if result is None else _with_derivatives(problem, result)


@jax.custom_jvp
def _with_derivatives(problem: TracedProblem, result: Result) -> Result:
    """Undifferentiated, it costs nothing."""
    return result


def _differentiate(primals: Any, tangents: Any) -> tuple[Result, Result]:
    (problem, result), moving = primals, LeafSelection.moving(tangents[0])
    state = result.state.engine

    def attached(leaves: list[Array]) -> Result:
        loop = moving.put(problem, leaves).loop()
        summary = with_implicit_derivatives(loop, state.summary, state.method)
        whole = loop.wrap(state.replace(summary=summary))
        return ran_on("kernel", make_result(loop.engine, summary, whole))

    return jax.jvp(attached, (moving.take(problem),), (moving.take(tangents[0]),))


_with_derivatives.defjvp(_differentiate, symbolic_zeros=True)
