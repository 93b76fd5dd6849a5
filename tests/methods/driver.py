"""A bare loop round a method. It compiles far sooner than `minimize`, and has no stopping rule."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from conicjax.core.method import Point, Setting

BUDGET = 1000


class Run(NamedTuple):
    x: Any  # row k is the iterate after k steps; later rows repeat the last
    evaluations: Any  # those spent on reaching each row
    state: Any


@partial(jax.jit, static_argnums=1)
def drive(method, fun, x0, args, steps=BUDGET):
    """Run until `steps` steps are taken, the method stalls or the budget is spent."""
    setting = Setting(eps=float(jnp.finfo(x0.dtype).eps))

    def turn(carry):
        run, step, spent, _ = carry
        x = method.ask(run.state, setting)
        point = Point(x, *jax.value_and_grad(fun)(x, *args)).screened()
        state, info = method.tell(run.state, point, setting)
        step += info.stepped
        row = jnp.where(info.stepped, step, BUDGET)
        run = Run(run.x.at[row].set(x), run.evaluations.at[row].set(spent + 1), state)
        return run, step, spent + 1, info.stalled

    def unfinished(carry):
        _, step, spent, stalled = carry
        return (step < steps) & (spent < BUDGET) & ~stalled

    first = Run(jnp.tile(x0, (BUDGET, 1)), jnp.ones(BUDGET, int), method.init(x0))
    run, step, _, _ = jax.lax.while_loop(unfinished, turn, (first, 0, 0, False))
    rows = jnp.minimum(jnp.arange(BUDGET), step)
    return Run(run.x[rows], run.evaluations[rows], run.state)
