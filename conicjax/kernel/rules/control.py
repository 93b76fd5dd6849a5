"""Calls, branches and loops."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from conicjax.jaxtools.jaxprs import unwrapped
from conicjax.kernel.graph import BOOL, INT, Axis, Node, identity
from conicjax.kernel.native import PREFIX, Unsupported
from conicjax.kernel.rules.arithmetic import scalar_function
from conicjax.kernel.translate import (
    DTYPES,
    Equation,
    Value,
    from_parts,
    parts_of,
    rule,
    translate,
)

# For each kind of call, the parameter that holds its jaxpr, and those that concern only
# derivatives, batching or the placement of arrays.
_CALLS = {
    "jit": "jaxpr name in_shardings out_shardings in_layouts out_layouts donated_invars ctx_mesh"
    " keep_unused inline compiler_options_kvs",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "remat2": "jaxpr prevent_cse differentiated policy",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk num_consts bwd out_trees symbolic_zeros",
    "custom_vmap_call": "call rule in_tree out_tree",
}


@rule(*_CALLS, complex_too=True)
def _call(e: Equation, *xs: Any, **params: Any) -> Any:
    body, *others = _CALLS[e.name].split()
    if unknown := params.keys() - others ^ {body}:
        raise Unsupported(f"its parameter {min(unknown)} is not as expected")
    name = params.get("name", "")
    if name == PREFIX + "subroutine":
        function = scalar_function(params[body], [x.dtype for x in xs], may_inline=False)
        return e.graph.map("apply", *xs, dtype=e.dtype, param=function)
    if name in (PREFIX + "fma", PREFIX + "rarely"):
        return e.graph.map(name.removeprefix(PREFIX), *xs)
    with e.graph.absorbing_zeros() if name == PREFIX + "linear" else contextlib.nullcontext():
        return translate(e.graph, params[body], xs)


@rule("call_hi_primitive", complex_too=True)
def _high_level(e: Equation, *xs: Value, _prim: Any) -> list[Value]:
    """JAX itself expands these into other primitives before it lowers them."""
    args = _prim.in_tree.unflatten([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in xs])
    return translate(e.graph, jax.make_jaxpr(_prim.expand)(*args), xs)


@rule("custom_linear_solve", complex_too=True)
def _linear_solve(e: Equation, *xs: Value, const_lengths: Any, jaxprs: Any) -> list[Value]:
    start = const_lengths.matvec + const_lengths.vecmat
    own, right_side = xs[start : start + const_lengths.solve], xs[sum(const_lengths) :]
    return translate(e.graph, jaxprs.solve, [*own, *right_side])


@rule("platform_index")
def _platform(e: Equation, *, platforms: Any) -> Node:
    """A CPU's form has plain loops and branches, which is what a kernel wants."""
    for k, names in enumerate(platforms):
        if names is None or "cpu" in names:
            return e.graph.constant(k, e.dtype)
    raise Unsupported("it has no form for a CPU")


@rule("cond", complex_too=True)
def _cond(
    e: Equation, which: Node, *xs: Value, branches: Any, branches_platforms: Any = None
) -> list[Value]:
    graph, last = e.graph, len(branches) - 1
    if (known := 0 if last == 0 else which.number) is not None:
        return translate(graph, branches[known if 0 <= known <= last else last], xs)
    if last == 1:
        flags = [graph.map("not", graph.convert(which, BOOL))]
    else:
        flags = [graph.map("eq", which, graph.constant(k, which.dtype)) for k in range(last)]
    # An index out of range takes the last branch.
    flags.append(graph.map("not", functools.reduce(functools.partial(graph.map, "or"), flags)))

    def case(branch: Any) -> list[Node]:
        return parts_of(translate(graph, branch, xs))

    cases = [functools.partial(case, branch) for branch in branches]
    return from_parts(graph.branch(flags, cases), e.outputs)


@rule("while", complex_too=True)
def _while(
    e: Equation, *xs: Value, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> list[Value]:
    graph, fixed = e.graph, cond_nconsts + body_nconsts

    def with_tests(state: Sequence[Value]) -> list[Node]:
        """Under `vmap` the test is an array, and the loop runs while any of it holds."""
        (going,) = translate(graph, cond_jaxpr, [*xs[:cond_nconsts], *state])
        assert isinstance(going, Node)
        return [graph.reduce("or", len(going.shape), going), going, *parts_of(state)]

    def step(carries: list[Node]) -> list[Node]:
        going, old = carries[1], carries[2:]
        inputs = [*xs[cond_nconsts:fixed], *from_parts(old, e.outputs)]
        new = parts_of(translate(graph, body_jaxpr, inputs))
        if going.shape:
            flags = [graph.view(going, x.shape, identity(len(going.shape))) for x in old]
            new = [graph.map("select", *three) for three in zip(flags, new, old, strict=True)]
        return with_tests(from_parts(new, e.outputs))

    return from_parts(graph.loop(with_tests(xs[fixed:]), step)[2:], e.outputs)


@rule("scan", complex_too=True)
def _scan(
    e: Equation,
    *xs: Value,
    jaxpr: Any,
    length: int,
    reverse: bool,
    unroll: Any,
    num_consts: Any = None,
    num_carry: Any = None,
    ft_in: Any = None,
    ft_out: Any = None,
    linear: Any = None,
    _split_transpose: bool = False,
) -> list[Value]:
    # The releases of JAX count these differently, but a stack always has one axis more than a row.
    graph = e.graph
    body: Any = unwrapped(jaxpr)
    if (len(xs), len(e.outputs)) != (len(body.invars), len(body.outvars)):
        raise Unsupported("its operands are not those of its body")
    carried = sum(y.shape == v.aval.shape for y, v in zip(e.outputs, body.outvars, strict=True))
    fixed = sum(x.shape == v.aval.shape for x, v in zip(xs, body.invars, strict=True)) - carried
    state, scanned = parts_of(xs[fixed : fixed + carried]), xs[fixed + carried :]
    stacks = [
        graph.new("undefined", (), kind.shape, DTYPES[kind.dtype], None)
        for kind in e.outputs[carried:]
        for _ in range(1 + (kind.dtype.kind == "c"))
    ]
    if length == 0:
        return from_parts([*state, *stacks], e.outputs)
    if length > np.iinfo(INT).max:
        raise Unsupported("it is too long")

    def row_of(x: Node) -> tuple[Axis, ...]:
        return (Axis(limit=length - 1), *identity(len(x.shape) - 1))

    def step(carries: list[Node]) -> list[Node]:
        graph.scope.passes = length
        t, old, rest = carries[1], carries[2 : 2 + len(state)], carries[2 + len(state) :]
        rows = [graph.view(x, x.shape[1:], row_of(x), [t]) for x in parts_of(scanned)]
        inputs = [*from_parts(old, e.outputs[:carried]), *from_parts(rows, scanned)]
        new = parts_of(translate(graph, jaxpr, [*xs[:fixed], *inputs]))
        pairs = zip(rest, new[len(state) :], strict=True)
        filled = [graph.update(stack, row, row_of(stack), [t]) for stack, row in pairs]
        going = graph.map("ne", t, graph.constant(0 if reverse else length - 1, INT))
        t = graph.map("add", t, graph.constant(-1 if reverse else 1, INT))
        return [going, t, *new[: len(state)], *filled]

    start = [graph.constant(True, BOOL), graph.constant(length - 1 if reverse else 0, INT)]
    return from_parts(graph.loop([*start, *state, *stacks], step)[2:], e.outputs)
