"""The loop in Python, over a jitted turn that knows nothing of the objective.

So a new objective compiles only its own derivatives, and one that JAX cannot trace can be run.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from conicjax.core.method import MatrixSkip, Point
from conicjax.core.status import Status
from conicjax.engine.certificate.claim import Oracle
from conicjax.engine.engine import EngineState
from conicjax.engine.front import Front
from conicjax.engine.objective import Evaluation
from conicjax.engine.options import NO_LIMIT
from conicjax.engine.route import MOST_VARIABLES
from conicjax.jaxtools.loops import loop_in_python
from conicjax.kernel import Stages

# The next point, where its matrix may be skipped, and the status, steps and evaluations so far.
_Request = tuple[Array, MatrixSkip | None, Array]
# It sees the state after each turn, whether that was a step, and whether it was the last.
# It returns True to stop the solve.
Observer = Callable[[EngineState, bool, bool], bool]


def ask(front: Front, state: EngineState) -> _Request:
    summary = state.summary
    counts = jnp.stack([summary.status, summary.num_steps, summary.num_evals])
    return front.ask(state), front.engine.matrix_skip(state), counts


def turn(front: Front, state: EngineState, found: Evaluation) -> tuple[EngineState, _Request]:
    state = front.tell(state, *found)
    return state, ask(front, state)


def run_on_host(
    front: Front,
    state: EngineState,
    evaluate: Callable[[Array, MatrixSkip | None], Evaluation],
    product: Callable[[Array, Array], Array] | None = None,
    observer: Observer | None = None,
    until_step: int = NO_LIMIT,
    until_eval: int = NO_LIMIT,
    **of_a_fit: Any,
) -> EngineState:
    """As `Loop.run`, with the objective and its Hessian product as Python functions.

    `of_a_fit` are the last fields of an `Oracle`.
    """
    call = Stages(front.engine.layout.size <= MOST_VARIABLES)

    def evaluate_alone(x: Array, _: Array) -> tuple[Point, Any]:
        return evaluate(x, always).point, np.int32(1)

    x, skip, counts = call(ask, front, state)
    always = MatrixSkip.always(x.dtype) if isinstance(skip, MatrixSkip) else None
    oracle = Oracle(
        evaluate_alone, product, call, loop_in_python, lambda x: evaluate(x, always), **of_a_fit
    )
    status, steps, evals = counts.tolist()
    # A step includes the certificate of its claim.
    while evals < until_eval and (status < 0 or (status == 0 and steps < until_step)):
        if status < 0:
            state = front.review(state, oracle)
            x, skip, counts = call(ask, front, state)
        else:
            state, (x, skip, counts) = call(turn, front, state, evaluate(x, skip))
        last_step, (status, steps, evals) = steps, counts.tolist()
        if observer is not None and observer(state, steps > last_step, status > 0) and status <= 0:
            return call(_stopped, state)
    return state


def _stopped(state: EngineState) -> EngineState:
    return state.with_status(jnp.full_like(state.summary.status, int(Status.STOPPED)))
