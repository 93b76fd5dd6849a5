"""Branches that reverse mode can pass after `vmap`.

JAX batches a `cond` whose predicate differs between lanes by putting `stop_gradient` on its
operands. In a derivative rule some operands are tangents, and that cannot be transposed. So before
a rule differentiates such a `cond`, it becomes one `only_if` for each branch.
"""

import functools
from typing import TYPE_CHECKING, Any

import jax
from jax import Array, lax
from jax.interpreters.ad import zeros_like_aval

from conicjax.jaxtools.conditional import only_if
from conicjax.jaxtools.jaxprs import TracedFunction, all_equations, is_jaxpr, unwrapped
from conicjax.jaxtools.tangents import gate

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn


def transposable(function: TracedFunction) -> TracedFunction:
    """The same function, with its branches rewritten."""
    return function.replace(jaxpr=_rewritten(function.jaxpr))


def _rewritten(code: Any) -> Any:
    """`code` is a jaxpr, or any parameter of an equation."""
    if type(code) is tuple:
        return tuple(map(_rewritten, code))
    if not is_jaxpr(code):
        return code
    if not any(equation.primitive is lax.cond_p for equation in all_equations(code.eqns)):
        return code  # the same object, so that JAX's caches still know it
    if unwrapped(code) is not code:
        return code.replace(jaxpr=_rewritten(unwrapped(code)))
    alike: set[int] = set()  # the ids of what `only_if` has already made the same for all lanes
    equations = []
    for equation in code.eqns:
        name, first = equation.primitive.name, equation.invars[:1]
        from_alike = bool(first) and id(first[0]) in alike
        if name == "custom_vmap_call" or (name == "convert_element_type" and from_alike):
            alike.add(id(equation.outvars[0]))
        params = {key: _rewritten(value) for key, value in equation.params.items()}
        equation = equation.replace(params=params)
        by_lane = name == "cond" and not from_alike and "branches_platforms" not in params
        equations.append(_one_by_one(equation) if by_lane else equation)
    return code.replace(eqns=equations)


def _one_by_one(cond: "JaxprEqn") -> "JaxprEqn":
    def taken(branch: Any, chosen: Array, operands: tuple[Array, ...]) -> list[Array]:
        # Another lane may need this branch, and what it makes of this lane may be NaN.
        return jax.core.eval_jaxpr(unwrapped(branch), branch.consts, *gate(chosen, operands))

    @jax.jit
    def switch(index: Array, *operands: Array) -> list[Array]:
        results = [zeros_like_aval(var.aval) for var in cond.outvars]
        for i, branch in enumerate(cond.params["branches"]):
            chosen = index == i
            results = only_if(chosen, functools.partial(taken, branch, chosen, operands), results)
        return results

    with jax.disable_jit(False):
        (call,) = jax.make_jaxpr(switch)(*(var.aval for var in cond.invars)).eqns
    return cond.replace(primitive=call.primitive, params=call.params)
