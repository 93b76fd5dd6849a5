"""The results of a batch, with their derivatives."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from conicjax.autodiff.derivatives import run_differentiably, with_implicit_derivatives
from conicjax.batch import threads
from conicjax.batch.problem_batch import ProblemBatch, in_chunks
from conicjax.batch.progress import ProgressMeter
from conicjax.engine.engine import Summary
from conicjax.engine.result import Result, make_result
from conicjax.jaxtools.compiled import Recent
from conicjax.jaxtools.tangents import LeafSelection


@Recent
def finish(
    batch: ProblemBatch, workers: list[Summary], *, lanes: int, shape: tuple[int, ...]
) -> Result:
    summaries = _with_derivatives(lanes, batch, threads.collect(workers, batch.size))
    return _results(batch, summaries, shape)


def _results(batch: ProblemBatch, summaries: Summary, shape: tuple[int, ...]) -> Result:
    results = jax.vmap(lambda slot, summary: make_result(batch.loop(slot).engine, summary))
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), results(batch.slots, summaries))


@Recent
def solve_unrolled(
    batch: ProblemBatch, *, lanes: int, meter: ProgressMeter | None, shape: tuple[int, ...]
) -> Result:
    def solve(chunk: ProblemBatch, _: None) -> Summary:
        summaries = jax.vmap(lambda i: run_differentiably(chunk.loop(i), chunk.start(i)).summary)(
            chunk.slots
        )
        if meter is not None:
            before = chunk.first - batch.first
            # Counting from the statuses puts the report after the solves.
            after = before + jnp.count_nonzero(summaries.status).astype(jnp.int32)
            meter.report(batch.first, batch.real_size, before, after)
        return summaries

    return _results(batch, in_chunks(solve, batch, None, lanes), shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(lanes: int, batch: ProblemBatch, summaries: Summary) -> Summary:
    """The summaries, with their implicit derivatives. Undifferentiated, it costs nothing."""
    return summaries


def _differentiate(
    lanes: int, primals: tuple[ProblemBatch, Summary], tangents: tuple[ProblemBatch, Summary]
) -> tuple[Summary, Summary]:
    batch, summaries = primals
    moving = LeafSelection.moving(tangents[0])

    # Reverse mode then keeps nothing of a chunk but its inputs.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def attach_all(chunk: ProblemBatch, summaries: Summary) -> Summary:
        return jax.vmap(lambda slot, summary: with_implicit_derivatives(chunk.loop(slot), summary))(
            chunk.slots, summaries
        )

    def attached(leaves: list[Array]) -> Summary:
        return in_chunks(attach_all, moving.put(batch, leaves), lax.stop_gradient(summaries), lanes)

    return jax.jvp(attached, (moving.take(batch),), (moving.take(tangents[0]),))


_with_derivatives.defjvp(_differentiate, symbolic_zeros=True)
