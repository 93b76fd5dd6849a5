"""The JAX primitive that calls a kernel. Under `vmap` it widens the kernel, and traces nothing.

Its operands are a ticket, and then the program's arguments. Its parameters are the `call`, the
`levels` of `vmap` around it, the results that are `wanted`, and the `jaxpr`, to look inside.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir, partial_eval

from conicjax.jaxtools.jaxprs import Primitive
from conicjax.jaxtools.lowering import is_on_one_device, register_checks
from conicjax.kernel import cpu, llvm
from conicjax.kernel.handler import header_bytes
from conicjax.kernel.native import Unsupported
from conicjax.kernel.program import Level, Translated, collector_paused
from conicjax.kernel.runtime import TARGET, packed, runtime
from conicjax.kernel.threads import usable_cores
from conicjax.kernel.translate import Equation, Value, rule, translate

Levels = tuple[Level, ...]
# A program with no more operations waits for Python, not for its arithmetic. LLVM then takes a
# third of the time over it, and gives slower code with the same results.
LITTLE_WORK = 50_000


@dataclasses.dataclass(eq=False, repr=False)
class Call:
    """A program, and the same for XLA as a function of its flat arguments."""

    program: Translated
    by_xla: Callable[..., Sequence[Any]]
    count: int | None  # of the problems that it numbers itself
    refuse: Callable[[Unsupported], Exception] | None  # if XLA may not take its place
    from_python: bool

    def __repr__(self) -> str:
        return f"<{len(self.program.nodes)} nodes>"

    def sizes(self, levels: Levels) -> tuple[int, ...]:
        own = () if self.count is None else (self.count,)
        return (*(level.size for level in levels), *own)


kernel_p = Primitive("conicjax_kernel")
kernel_p.multiple_results = True
# JAX 0.12 would otherwise look for a rule that expands the high-level primitives in `jaxpr`.
kernel_p.is_high = lambda *_, **__: False  # type: ignore[method-assign]


@kernel_p.def_abstract_eval
def _types(*_: Any, call: Call, levels: Levels, wanted: Sequence[int], jaxpr: Any) -> list[Any]:
    front, types = call.sizes(levels), []
    for y in (call.program.types[k] for k in wanted):
        spec = y.sharding.spec.update(partitions=(None,) * len(front) + tuple(y.sharding.spec))
        types.append(y.update(shape=front + y.shape, sharding=y.sharding.update(spec=spec)))
    return types


@kernel_p.def_impl
def _run(*args: Any, **params: Any) -> Any:
    with jax.disable_jit(False):
        return _jitted(*params.items())(*args)


@functools.lru_cache(16)
def _jitted(*params: tuple[str, Any]) -> Callable[..., Any]:
    return jax.jit(functools.partial(kernel_p.bind, **dict(params)))


def _by_xla(_: Any, *args: Any, call: Call, levels: Levels, wanted: Any, jaxpr: Any) -> list[Any]:
    function = call.by_xla
    for level in reversed(levels):
        axes = tuple(0 if mapped else None for mapped in level.mapped)
        function = jax.vmap(function, axes, axis_size=level.size)
    results = function(*args)
    return [results[k] for k in wanted]


def _elsewhere(context: Any, *args: Any, call: Call, **params: Any) -> Any:
    if call.refuse is not None and 0 not in call.sizes(params["levels"]):
        raise call.refuse(Unsupported("the program is exported, sharded, or for another platform"))
    return mlir.lower_fun(_by_xla, multiple_results=True)(context, *args, call=call, **params)


def _on_cpu(context: Any, ticket: Any, *args: Any, **params: Any) -> Any:
    call, levels = params["call"], params["levels"]
    if not is_on_one_device(context) or 0 in (sizes := call.sizes(levels)):
        return _elsewhere(context, ticket, *args, **params)
    runtime()
    program = call.program.giving(params["wanted"])
    own = [Level(n, (False,) * len(args)) for n in sizes[len(levels) :]]
    with collector_paused():
        kernel = cpu.kernel_for(program, [*levels, *own], llvm.host()[2])
    level = 0 if call.from_python and not sizes and program.work <= LITTLE_WORK else 1
    threads, used = min(usable_cores(), kernel.groups), program.used
    size = header_bytes(len(used) + len(program.types)) + threads * kernel.scratch_bytes
    scratch = jax.core.ShapedArray((-(-size // 8), 2), np.dtype(np.uint32))
    inputs = [context.avals_in[0], *(context.avals_in[1 + k] for k in used)]
    context = context.replace(avals_in=inputs, avals_out=[*context.avals_out, scratch])
    operands, attribute = [ticket, *(args[k] for k in used)], packed(kernel, threads, level)
    return list(jax.ffi.ffi_lowering(TARGET)(context, *operands, kernel=attribute))[:-1]


def _widened(args: Any, axes: Any, *, levels: Levels, **params: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    args = [x if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(args, axes, strict=True)]
    levels = (Level(size, tuple(axis is not None for axis in axes[1:])), *levels)
    # The types of the results would have to follow a mesh, or a shape that is not fixed.
    is_plain = isinstance(size, int) and not any(
        jax.typeof(x).sharding.mesh.explicit_axes for x in args
    )
    ticket = args[0] if axes[0] is None else np.int32(0)
    results = (kernel_p.bind if is_plain else _by_xla)(ticket, *args[1:], levels=levels, **params)
    return results, [0] * len(results)


def _derivative(primals: Any, tangents: Any, **params: Any) -> Any:
    """A solve has rules of its own around the kernel. What has none is differentiated by XLA."""
    moving = [k for k, t in enumerate(tangents) if not isinstance(t, ad.Zero)]
    if not moving:
        results = kernel_p.bind(*primals, **params)
        return results, [ad.Zero(jax.typeof(y).to_tangent_aval()) for y in results]

    def of_moving(*xs: Any) -> Any:
        given = dict(zip(moving, xs, strict=True))
        return _by_xla(*(given.get(k, x) for k, x in enumerate(primals)), **params)

    return jax.jvp(of_moving, [primals[k] for k in moving], [tangents[k] for k in moving])


def _pruned(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Without the results that nothing reads, such as the states of a batch."""
    equation = rest[-1]  # JAX 0.12 passes more before it
    if not any(used):
        return [False] * len(equation.invars), None
    pairs = zip(equation.params["wanted"], equation.outvars, used, strict=True)
    wanted, variables = zip(*((k, y) for k, y, is_used in pairs if is_used), strict=True)
    params = equation.params | {"wanted": wanted}
    return [True] * len(equation.invars), equation.replace(outvars=list(variables), params=params)


@rule(kernel_p.name, complex_too=True)
def _nested(e: Equation, *xs: Value, call: Call, levels: Levels, wanted: Any, jaxpr: Any) -> Any:
    """A kernel inside another, as in an objective that holds a solve, becomes part of it."""
    if not call.sizes(levels):
        results = translate(e.graph, jaxpr, xs[1:])
        return [results[k] for k in wanted]

    def widened(*args: Any) -> list[Any]:
        def one(*args: Any) -> Any:
            return jax.core.eval_jaxpr(jaxpr, [], *args)

        def numbered(*args: Any) -> Any:
            return jax.lax.map(functools.partial(one, *args), jnp.arange(call.count, dtype="i4"))

        plain = dataclasses.replace(call, by_xla=one if call.count is None else numbered)
        return _by_xla(*args, call=plain, levels=levels, wanted=wanted, jaxpr=jaxpr)

    types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in xs]
    return translate(e.graph, jax.make_jaxpr(widened)(*types), xs)


mlir.register_lowering(kernel_p, _elsewhere)
mlir.register_lowering(kernel_p, _on_cpu, platform="cpu")
batching.primitive_batchers[kernel_p] = _widened
ad.primitive_jvps[kernel_p] = _derivative
partial_eval.dce_rules[kernel_p] = _pruned
register_checks(kernel_p, _by_xla)
