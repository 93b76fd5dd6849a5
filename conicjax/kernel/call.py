"""Calling a function as a kernel."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from conicjax.jaxtools.compiled import anew
from conicjax.jaxtools.jaxprs import TracedFunction, trace
from conicjax.jaxtools.placement import Devices, devices_if_whole, tracing_for_kernel
from conicjax.jaxtools.tracing import setting
from conicjax.kernel.ffi import interface
from conicjax.kernel.native import Unsupported
from conicjax.kernel.primitive import Call, kernel_p
from conicjax.kernel.program import Translated, collector_paused

R = TypeVar("R")

NO_TICKET = np.int32(0)
# With a larger array than this, XLA's threads and libraries win.
MOST_NUMBERS = 2**18


def check_devices(devices: Devices | None) -> None:
    """Raise `Unsupported` if no kernel may run on these. None stands for arrays that are spread."""
    for name in ("debug_nans", "debug_infs", "disable_jit"):
        if setting(name):
            raise Unsupported(f"jax_{name} is set")
    if devices is None:
        raise Unsupported("its arrays may be spread over several devices")
    for device in devices:
        if device.platform != "cpu":
            raise Unsupported(f"kernels do not run on a {device.platform}")


def check_sizes(largest: int) -> None:
    if largest > MOST_NUMBERS:
        raise Unsupported(f"an array has {largest:,} numbers, and the limit is {MOST_NUMBERS:,}")


def check_primitives(function: TracedFunction) -> None:
    """Raise `Unsupported` if a function cannot be part of a kernel."""
    if (cause := _obstacle(function.jaxpr)) is not None:
        raise Unsupported(cause)


@functools.lru_cache(256)  # each un-jitted call asks again
def _obstacle(jaxpr: Any) -> str | None:
    try:
        check_sizes(Translated(jaxpr).largest_array)
    except Unsupported as cause:
        return str(cause)
    return None


def compiled(
    function: Callable[..., R],
    *,
    count: int | None = None,
    by_xla: Callable[..., R] | None = None,
    refuse: Callable[[Unsupported], Exception] | None = None,
    ticket: Any = NO_TICKET,
    from_python: bool = False,
) -> Callable[..., R]:
    """`function`, as a kernel. A call of it raises `Unsupported` if there can be none.

    Args:
        function: takes and returns pytrees of arrays.
        count: with this, `function(*args, k)` is called for each k below it, and the results are
            stacked. That needs `by_xla`.
        by_xla: gives the same results from `*args` where a kernel cannot run after all, as in an
            export. It must close over no tracer. By default the trace of `function` is replayed.
        refuse: makes the error to raise in place of running `by_xla`.
        ticket: the number by which another thread can watch the call, and stop it.
        from_python: whether each call will come from Python, and not from a compiled program.
    """

    def call(*args: Any) -> R:
        interface()
        numbers = [jax.ShapeDtypeStruct((), np.int32)] * (count is not None)
        with collector_paused():
            with tracing_for_kernel() if by_xla else contextlib.nullcontext():
                traced = trace(anew(function), *args, *numbers)
            program = Translated(traced.jaxpr, numbered=count is not None)
        check_sizes(program.largest_array)
        (leaves, tree), fixed = jax.tree.flatten(args), len(traced.consts)
        replay = traced.replace(consts=[])

        def flat(*inputs: Any) -> list[Any]:
            found = by_xla(*jax.tree.unflatten(tree, inputs[fixed:])) if by_xla else replay(*inputs)
            return jax.tree.leaves(found)

        own = Call(program, flat, count, refuse, from_python)
        wanted = tuple(range(len(program.types)))
        params = {"call": own, "jaxpr": traced.jaxpr, "levels": (), "wanted": wanted}
        results = kernel_p.bind(ticket, *traced.consts, *leaves, **params)
        return jax.tree.unflatten(traced.out_tree, results)

    return call


def where_possible(
    function: Callable[..., R], *, closes_over_tracers: bool = False, from_python: bool = False
) -> Callable[..., R]:
    """`function`, as a kernel where one serves."""
    by_xla = None if closes_over_tracers else function

    @functools.wraps(function)
    def call(*args: Any) -> R:
        try:
            check_devices(devices_if_whole(args))
            check_sizes(max(map(np.size, jax.tree.leaves(args)), default=0))
            return compiled(function, by_xla=by_xla, from_python=from_python)(*args)
        except Unsupported:
            return function(*args)

    return call
