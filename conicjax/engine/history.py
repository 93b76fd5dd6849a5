"""The record of a solve, one row for each step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from conicjax.core.memory import check_room

# The path is left out where it would hold more numbers than this.
PATH_LIMIT = 10**7


class History(NamedTuple):
    """Row k is the best point after k steps. Rows past the last step repeat the result."""

    value: Array
    grad_norm: Array  # max|g|, projected under bounds
    num_evals: Array
    x: Any  # None where it would hold more than ten million numbers


def blank_history(x: Array, steps: int) -> History:
    rows = steps + 1
    remedy = "Lower that limit, or watch the solve with callback or progress."
    what = "history=True, with this max_steps or max_evals,"
    check_room(what, rows, "rows", 2 * x.dtype.itemsize + 4, remedy)
    column = jnp.zeros(rows, x.dtype)
    path = jnp.zeros((rows, x.size), x.dtype) if rows * x.size <= PATH_LIMIT else None
    return History(value=column, grad_norm=column, num_evals=jnp.zeros(rows, jnp.int32), x=path)


def _like(history: History, row: History) -> History:
    return row._replace(x=None) if history.x is None else row


def record(history: History, step: Array, row: History, when: Array) -> History:
    # An index out of range would skip the write too, but `checkify` reports it as an error.
    last = len(history.value) - 1
    index, when = jnp.minimum(step, last), when & (step <= last)

    def write(rows: Array, entry: Array) -> Array:
        return rows.at[index].set(jnp.where(when, entry, rows[index]))

    return jax.tree.map(write, history, _like(history, row))


def fill_after(history: History, step: Array, row: History) -> History:
    def fill(rows: Array, entry: Array) -> Array:
        late = jnp.arange(len(rows), dtype=step.dtype) > step
        return jnp.where(late.reshape(-1, *[1] * entry.ndim), entry[None], rows)

    return jax.tree.map(fill, history, _like(history, row))
