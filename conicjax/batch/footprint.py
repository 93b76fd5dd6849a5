"""Tracing a family's objective, and sizing its lanes by what one problem holds."""

import math

import jax
import jax.numpy as jnp

from conicjax.batch.problem_batch import Family, Problem, is_mapped
from conicjax.batch.progress import Meter
from conicjax.core.layout import Layout
from conicjax.core.operator import hoist_tracers
from conicjax.engine.objective import trace_objective
from conicjax.jaxtools import kernel
from conicjax.jaxtools.cache import ClosureJit
from conicjax.jaxtools.jaxprs import trace
from conicjax.jaxtools.module import Module, static
from conicjax.jaxtools.partition import Fixed

# The most lanes, and the most numbers that they hold together. On a CPU, 128 to 256 lanes measure
# alike, and 2**18 numbers are twice a core's cache. An accelerator's figures are not measured: they
# allow a lane for each of its threads, within 1 GB.
CPU_LIMITS = (128, 2**18)
ACCELERATOR_LIMITS = (2**14, 2**27)


class Survey(Module):
    """What tracing found. It is all static, and cached as a compiled function is."""

    objective: Fixed = static()
    own: int = static()  # roughly how many numbers a lane holds
    shared: int = static()  # how many the objective reads that all lanes share
    shares_matrix: bool = static()  # lanes then make one matrix product of their many
    calls_host: bool = static()
    meter: Meter | None = static()

    def lanes(self, platform: str) -> int:
        most, budget = CPU_LIMITS if platform == "cpu" else ACCELERATOR_LIMITS
        # One pass over large shared data serves every lane, which outweighs leaving the cache.
        fitting = max(budget, self.shared) // self.own
        return min(most, 2 ** max(fitting.bit_length() - 1, 0))


def survey(family: Family) -> tuple[Family, Survey]:
    """The family with its objective traced, and what that showed. Nothing is compiled or run."""
    found, _ = _survey.eval_shape(family)
    objective, (users, x0, method, options) = found.objective.leaf, family.problem
    # The user's functions go no further, so that no later cache holds what they closed over.
    # The meter counts problems, in place of the lines that each solve would print.
    problem = Problem(
        users=users.without_static(),
        x0=x0,
        method=hoist_tracers(method, objective.layout),
        options=options.replace(grad=objective.grad, progress=False),
    )
    return family.replace(problem=problem, objective=objective), found


@ClosureJit
def _survey(family: Family) -> tuple[Survey, object]:
    slot = jnp.int32(0)
    users, x0, method, options = family.at(slot)
    objective = trace_objective(users, Layout.of(x0), options).replace(arrays=[])
    state = family.replace(objective=objective).start(slot)
    mapped = list(map(is_mapped, family.problem.users.arrays))
    own, shared, shares_matrix = objective.function.data_flow(
        [True] * len(objective.layout.shapes) + mapped
    )
    found = Survey(
        objective=Fixed(objective),
        own=own + sum(leaf.size for leaf in jax.tree.leaves(state)),
        shared=shared,
        shares_matrix=shares_matrix,
        calls_host=options.callback is not None or objective.function.calls_host,
        meter=Meter(math.prod(family.shape)) if options.progress else None,
    )
    # As results, any tracers that the user's functions closed over keep this from being cached.
    return found, (objective.function.consts, hoist_tracers(method, objective.layout))


def is_faster_in_turn(family: Family, found: Survey) -> bool:
    """Whether one CPU core does better with one problem at a time, each as one kernel.

    A kernel launches nothing, and skips the branches that only other lanes would need.
    """
    if found.shares_matrix or not kernel.is_available():
        return False
    return bool(_try_kernel.eval_shape(family).fits)


class _Trial(Module):
    fits: bool = static()


@jax.jit
def _try_kernel(family: Family) -> _Trial:
    slot = jnp.int32(0)
    return _Trial(fits=kernel.can_hold(trace(family.loop(slot).turn, family.start(slot))))
