"""The size of a solver's loop as JAX traces it, the objective's gradient included."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from conicjax.jaxtools.jaxprs import all_equations


class TurnSize(NamedTuple):
    equations: int
    conditionals: int  # a loop within the loop counts as one too


def turn_size(solve: Callable[..., Any], *inputs: Any) -> TurnSize:
    traced = all_equations(jax.make_jaxpr(solve)(*inputs).eqns)
    loop = next(equation for equation in traced if equation.primitive.name == "while")
    names = [equation.primitive.name for equation in all_equations([loop])][1:]
    return TurnSize(len(names), names.count("cond") + names.count("while"))
