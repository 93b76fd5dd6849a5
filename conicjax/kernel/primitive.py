"""The JAX primitive that calls a kernel. Under `vmap` it widens the kernel, and traces nothing."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir

from conicjax.jaxtools.jaxprs import Primitive
from conicjax.jaxtools.lowering import is_on_one_device, register_checks
from conicjax.kernel import cpu, llvm
from conicjax.kernel.handler import header_bytes
from conicjax.kernel.native import Unsupported
from conicjax.kernel.program import Level, Program
from conicjax.kernel.runtime import TARGET, packed, runtime, usable_cores


@dataclasses.dataclass(eq=False, repr=False)
class Call:
    """A program, and the same for XLA as a function of its flat arguments."""

    program: Program
    by_xla: Callable[..., Sequence[Any]]
    count: int | None  # of the problems that it numbers itself
    refuse: Callable[[Unsupported], Exception] | None  # if XLA may not take its place

    def __repr__(self) -> str:
        return f"<{len(self.program.nodes)} nodes>"

    def sizes(self, levels: Sequence[Level]) -> tuple[int, ...]:
        return (*(level.size for level in levels), *[self.count] * (self.count is not None))


# Its operands are a ticket, and then the program's arguments.
kernel_p = Primitive("conicjax_kernel")
kernel_p.multiple_results = True


@kernel_p.def_abstract_eval
def _types(*_: Any, call: Call, levels: tuple[Level, ...]) -> list[Any]:
    front, types = call.sizes(levels), []
    for y in call.program.types:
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


def _by_xla(ticket: Any, *args: Any, call: Call, levels: tuple[Level, ...]) -> Sequence[Any]:
    function = call.by_xla
    for level in reversed(levels):
        axes = tuple(0 if mapped else None for mapped in level.mapped)
        function = jax.vmap(function, axes, axis_size=level.size)
    return function(*args)


def _elsewhere(context: Any, *args: Any, call: Call, levels: tuple[Level, ...]) -> Any:
    if call.refuse is not None:
        raise call.refuse(Unsupported("the program is exported, sharded, or for another platform"))
    return mlir.lower_fun(_by_xla, multiple_results=True)(context, *args, call=call, levels=levels)


def _on_cpu(context: Any, ticket: Any, *args: Any, call: Call, levels: tuple[Level, ...]) -> Any:
    if not is_on_one_device(context) or not math.prod(sizes := call.sizes(levels)):
        return _elsewhere(context, ticket, *args, call=call, levels=levels)
    runtime()
    program, own = call.program, [Level(n, (False,) * len(args)) for n in sizes[len(levels) :]]
    kernel = cpu.kernel_for(program, [*levels, *own], llvm.host()[2])
    threads, used = min(usable_cores(), kernel.groups), program.used
    size = header_bytes(len(used) + len(program.types)) + threads * kernel.scratch_bytes
    scratch = jax.core.ShapedArray((-(-size // 8), 2), np.dtype(np.uint32))
    inputs = [context.avals_in[0], *(context.avals_in[1 + k] for k in used)]
    context = context.replace(avals_in=inputs, avals_out=[*context.avals_out, scratch])
    lower = jax.ffi.ffi_lowering(TARGET)
    return list(lower(context, ticket, *(args[k] for k in used), kernel=packed(kernel, threads)))[
        :-1
    ]


def _widened(args: Any, axes: Any, *, call: Call, levels: tuple[Level, ...]) -> Any:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    args = [x if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(args, axes, strict=True)]
    levels = (Level(size, tuple(axis is not None for axis in axes[1:])), *levels)
    is_sharded = any(any(jax.typeof(x).sharding.spec) for x in args)
    run = kernel_p.bind if isinstance(size, int) and not is_sharded else _by_xla
    results = run(
        np.int32(0) if axes[0] is not None else args[0], *args[1:], call=call, levels=levels
    )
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


mlir.register_lowering(kernel_p, _elsewhere)
mlir.register_lowering(kernel_p, _on_cpu, platform="cpu")
batching.primitive_batchers[kernel_p] = _widened
ad.primitive_jvps[kernel_p] = _derivative
register_checks(kernel_p, _by_xla)
