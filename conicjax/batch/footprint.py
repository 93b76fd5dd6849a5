"""Tracing a family's objective, and sizing its lanes by what one problem holds."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Var

from conicjax.batch.problem_batch import Family, is_mapped
from conicjax.batch.progress import Meter
from conicjax.core.layout import Layout
from conicjax.engine.objective import Objective, trace_objective
from conicjax.jaxtools import kernel
from conicjax.jaxtools.jaxprs import all_equations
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
    found = _survey.eval_shape(family)
    problem = family.problem
    # The meter counts problems, in place of the lines that each solve would print.
    problem = problem._replace(options=problem.options.replace(progress=False))
    return family.replace(problem=problem, objective=found.objective.leaf), found


@jax.jit
def _survey(family: Family) -> Survey:
    slot = jnp.int32(0)
    users, x0, _, options = family.at(slot)
    objective = trace_objective(users, Layout.of(x0), options).replace(arrays=[])
    state = family.replace(objective=objective).start(slot)
    mapped = list(map(is_mapped, family.problem.users.arrays))
    own, shared, shares_matrix = _divide_data(objective, mapped)
    steps = all_equations(objective.jaxpr.eqns)
    return Survey(
        objective=Fixed(objective),
        own=own + sum(leaf.size for leaf in jax.tree.leaves(state)),
        shared=shared,
        shares_matrix=shares_matrix,
        calls_host=options.callback is not None
        or any(step.effects or "callback" in step.primitive.name for step in steps),
        meter=Meter(math.prod(family.shape)) if options.progress else None,
    )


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
    return _Trial(fits=kernel.can_hold(jax.make_jaxpr(family.loop(slot).turn)(family.start(slot))))


def _divide_data(objective: Objective, mapped: list[bool]) -> tuple[int, int, bool]:
    """How many numbers in an evaluation differ between lanes, how many inputs do not, and whether
    a matrix that does not differ multiplies what does.
    """

    def total(variables: Any) -> int:
        return sum(math.prod(getattr(variable.aval, "shape", ())) for variable in variables)

    jaxpr = objective.jaxpr
    differs = [True] * (len(jaxpr.invars) - len(mapped)) + mapped
    own = {variable for variable, flag in zip(jaxpr.invars, differs, strict=True) if flag}
    shared, shares_matrix = total({*jaxpr.invars, *jaxpr.constvars} - own), False
    for equation in jaxpr.eqns:
        inputs = {variable for variable in equation.invars if isinstance(variable, Var)}
        if inputs & own:
            steps = list(all_equations([equation]))
            if any(getattr(variable.aval, "ndim", 0) > 1 for variable in inputs - own):
                shares_matrix |= any(step.primitive.name == "dot_general" for step in steps)
            own.update(variable for step in steps for variable in step.outvars)
    return total(own), shared, shares_matrix
