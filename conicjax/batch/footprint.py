"""Tracing a batch's objective, and sizing its lanes by what one problem holds."""

import functools
import math

import jax
import jax.numpy as jnp

from conicjax.batch.problem_batch import ProblemBatch, SolveInputs, described, is_mapped
from conicjax.batch.progress import ProgressMeter
from conicjax.core.layout import Layout
from conicjax.core.memory import check_room
from conicjax.core.operator import TracedOperator, hoist_tracers
from conicjax.engine.engine import Summary
from conicjax.engine.pace import Pace
from conicjax.engine.trace import on_program_of, trace_objective
from conicjax.jaxtools.cache import ClosureJit
from conicjax.jaxtools.module import Module, static
from conicjax.jaxtools.partition import StaticLeaf
from conicjax.jaxtools.watch import Latest

# The most lanes, and the most numbers that they hold together. On a CPU, 128 to 256 lanes measure
# alike, and 2**18 numbers are twice a core's cache. An accelerator's figures are not measured: they
# allow a lane for each of its threads, within 1 GB.
CPU_LIMITS = (128, 2**18)
ACCELERATOR_LIMITS = (2**14, 2**27)
CACHED = 2**15  # so many shared numbers stay in a core's cache from one problem to the next


class Footprint(Module):
    """What tracing found. It is all static, and cached as a compiled function is."""

    objective: StaticLeaf = static()
    own: int = static()  # roughly how many numbers a lane holds
    shared: int = static()  # how many the objective reads that all lanes share
    shares_matrix: bool = static()  # lanes then make one matrix product of their many
    calls_host: bool = static()
    hoists: bool = static(default=False)  # an operator of the method closes over a tracer
    meter: ProgressMeter | None = static()
    pace: Pace = static()

    @property
    def is_faster_in_turn(self) -> bool:
        """Whether one CPU core does better with one problem at a time.

        XLA makes one kernel of a small loop. Lanes win only where they turn many passes over a
        matrix that outgrows the cache into one.
        """
        return not self.shares_matrix or self.shared <= CACHED

    def lanes(self, platform: str) -> int:
        most, budget = CPU_LIMITS if platform == "cpu" else ACCELERATOR_LIMITS
        # One pass over large shared data serves every lane, which outweighs leaving the cache.
        fitting = max(budget, self.shared) // self.own
        return min(most, 2 ** max(fitting.bit_length() - 1, 0))


def trace_batch(batch: ProblemBatch) -> tuple[ProblemBatch, Footprint]:
    """The batch with its objective traced, and what that showed. Nothing is compiled or run."""
    first, _ = _first_measure.eval_shape(batch)
    footprint = first.latest.get(functools.partial(_renewed, batch))
    objective, (fun_args, x0, method, options) = footprint.objective.leaf, batch.problem
    # The user's functions go no further, so that no later cache holds what they closed over.
    # The meter counts problems, in place of the lines that each solve would print.
    problem = SolveInputs(
        fun_args=fun_args.without_static(),
        x0=x0,
        method=hoist_tracers(method, objective.layout) if footprint.hoists else method,
        options=options.replace(grad=objective.grad, progress=False),
    )
    return batch.replace(problem=problem, objective=objective), footprint


class _Holding(Module):
    latest: Latest[Footprint] = static()


@ClosureJit
def _first_measure(batch: ProblemBatch) -> tuple[_Holding, object]:
    footprint, closed_over = _measure(batch)
    return _Holding(latest=Latest(footprint)), closed_over


def _renewed(batch: ProblemBatch, old: Footprint) -> tuple[Footprint, object]:
    """The footprint once the user's data have changed."""
    new, _ = ClosureJit(_measure).eval_shape(batch)
    if (same := on_program_of(old.objective.leaf, new.objective.leaf)) is not None:
        new = new.replace(objective=StaticLeaf(same), meter=old.meter, pace=old.pace)
    return new, new.objective.leaf


def _measure(batch: ProblemBatch) -> tuple[Footprint, object]:
    slot = jnp.int32(0)
    fun_args, x0, method, options = batch.at(slot)
    objective = trace_objective(fun_args, Layout.of(x0), options).replace(arrays=[])
    traced = batch.replace(objective=objective)
    state, needs = traced.start(slot), traced.loop(slot).engine.method.needs
    _check_results(batch, state.summary)
    mapped = list(map(is_mapped, batch.problem.fun_args.arrays))
    own, shared, shares_matrix = objective.function.data_flow(
        [True] * len(objective.layout.shapes) + mapped
    )
    hoisted = hoist_tracers(method, objective.layout)
    passes = 1 if needs is None else objective.layout.size
    footprint = Footprint(
        objective=StaticLeaf(objective),
        own=passes * own + sum(leaf.size for leaf in jax.tree.leaves(state)),
        shared=shared,
        shares_matrix=shares_matrix,
        calls_host=options.callback is not None or objective.function.calls_host,
        hoists=any(map(_is_hoisted, jax.tree.leaves(hoisted, is_leaf=_is_hoisted))),
        pace=Pace(),
        meter=ProgressMeter(math.prod(batch.shape)) if options.progress else None,
    )
    # As results, any tracers that the user's functions closed over keep this from being cached.
    return footprint, (objective.function.consts, hoisted)


def _check_results(batch: ProblemBatch, summary: Summary) -> None:
    each = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(summary))
    what, remedy = described(batch.shape), "Solve them in parts."
    if summary.history is not None:
        what, remedy = f"{what}, with history=True,", "Lower max_steps, or solve them in parts."
    check_room(what, math.prod(batch.shape), "results", each, remedy)


def _is_hoisted(node: object) -> bool:
    return isinstance(node, TracedOperator)
