"""`callback` and `progress`: the only calls from a compiled solve to the host."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conicjax.core.status import Status
from conicjax.engine.engine import Engine, EngineState, is_running
from conicjax.engine.history import History
from conicjax.engine.options import Options
from conicjax.engine.result import Result, make_result


def _print_progress(result: Result, row: History) -> None:
    step, status = int(result.num_steps), Status(int(result.status))
    # Every step to 10, every tenth to 100, and so on: a long run stays on one screen.
    if status != Status.RUNNING or step % 10 ** (len(str(step)) - 1) == 0:
        ending = "" if status == Status.RUNNING else f"  {status.name}"
        print(
            f"step {step:>6}  evaluations {int(row.num_evals):>6}  value {float(row.value):< 16.9g}"
            f"  max|grad| {float(row.grad_norm):.3g}{ending}",
            file=sys.stderr,
            flush=True,
        )


def observe(
    engine: Engine, options: Options, before: EngineState, after: EngineState
) -> EngineState:
    """Show a turn to the user if it was a step or the last, and stop if the callback says so."""
    if options.callback is None and not options.progress:
        return after

    def on_host(stepped: Array, ended: Array, result: Result, row: History) -> np.bool_:
        # Under vmap both branches of a cond run, so the flags are tested again here.
        if options.progress and (stepped or ended):
            _print_progress(result, row)
        if options.callback is None or not stepped:
            return np.False_
        try:
            answer = options.callback(jax.tree.map(np.asarray, result))
        except StopIteration:
            return np.True_
        return np.bool_(np.shape(answer) == () and np.asarray(answer).dtype == bool and answer)

    def call() -> Array:
        summary = lax.stop_gradient(after.summary._replace(history=None))
        shown = (stepped, ended, make_result(engine, summary), engine.history_row(summary))
        flag = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(on_host, flag, *lax.stop_gradient(shown), vmap_method="sequential")

    stepped = after.summary.num_steps > before.summary.num_steps
    ended = is_running(before) & ~is_running(after)
    stop = lax.cond(stepped | ended, call, lambda: jnp.zeros((), bool))
    status = jnp.where(stop & is_running(after), int(Status.STOPPED), after.summary.status)
    return after.with_status(status)
