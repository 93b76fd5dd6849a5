"""Branches that reverse mode can pass after `vmap`.

JAX batches a `cond` whose predicate differs between lanes by putting `stop_gradient` on its
operands. In a derivative rule some operands are tangents, and that cannot be transposed. So before
a rule differentiates such a `cond`, it becomes one `only_if` for each branch.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jax.extend.core.primitives import closed_call_p, cond_p
from jax.interpreters.ad import zeros_like_aval

from conicjax.jaxtools.conditional import only_if
from conicjax.jaxtools.jaxprs import all_equations
from conicjax.jaxtools.tangents import gate

T = TypeVar("T")


def call_transposably(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, with its branches rewritten."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    flat = jaxpr_as_fun(transposable(traced))(*jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), flat)


def transposable(code: Any) -> Any:
    """A jaxpr, or an equation's parameter that holds some, with its branches rewritten."""
    if type(code) is tuple:
        return tuple(map(transposable, code))
    if not isinstance(code, Jaxpr | ClosedJaxpr):
        return code
    if not any(equation.primitive is cond_p for equation in all_equations(code.eqns)):
        return code  # the same object, so that JAX's caches still know it
    if getattr(code, "jaxpr", code) is not code:  # only JAX 0.10 wraps a jaxpr to close it
        return code.replace(jaxpr=transposable(code.jaxpr))
    alike: set[int] = set()  # the ids of what `only_if` has already made the same for all lanes
    equations = []
    for equation in code.eqns:
        name, first = equation.primitive.name, equation.invars[:1]
        from_alike = bool(first) and id(first[0]) in alike
        if name == "custom_vmap_call" or (name == "convert_element_type" and from_alike):
            alike.add(id(equation.outvars[0]))
        params = {key: transposable(value) for key, value in equation.params.items()}
        equation = equation.replace(params=params)
        by_lane = name == "cond" and not from_alike and "branches_platforms" not in params
        equations.append(_one_by_one(equation) if by_lane else equation)
    return code.replace(eqns=equations)


def _one_by_one(cond: JaxprEqn) -> JaxprEqn:
    def taken(branch: ClosedJaxpr, chosen: Array, operands: tuple[Array, ...]) -> list[Array]:
        # Another lane may need this branch, and what it makes of this lane may be NaN.
        return jaxpr_as_fun(branch)(*gate(chosen, operands))

    def switch(index: Array, *operands: Array) -> list[Array]:
        results = [zeros_like_aval(var.aval) for var in cond.outvars]
        for i, branch in enumerate(cond.params["branches"]):
            chosen = index == i
            results = only_if(chosen, functools.partial(taken, branch, chosen, operands), results)
        return results

    body = jax.make_jaxpr(switch)(*(var.aval for var in cond.invars))
    return cond.replace(primitive=closed_call_p, params={"call_jaxpr": body})
