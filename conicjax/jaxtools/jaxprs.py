"""Looking inside traced code."""

from collections.abc import Iterable, Iterator

from jax.extend.core import JaxprEqn, jaxprs_in_params


def all_equations(equations: Iterable[JaxprEqn]) -> Iterator[JaxprEqn]:
    """The equations, with those of the loops, branches and calls among them."""
    for equation in equations:
        yield equation
        for jaxpr in jaxprs_in_params(equation.params):
            yield from all_equations(jaxpr.eqns)
