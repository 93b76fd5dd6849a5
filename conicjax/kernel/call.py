"""Calling a function as a kernel."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from conicjax.jaxtools.jaxprs import trace
from conicjax.jaxtools.placement import tracing_for_kernel
from conicjax.kernel.native import Unsupported

R = TypeVar("R")


def compiled(
    function: Callable[..., R],
    *,
    count: int | None = None,
    by_xla: Callable[..., R] | None = None,
    check: Callable[[Any], None] | None = None,
    refuse: Callable[[Unsupported], Exception] | None = None,
    ticket: Any = np.int32(0),
) -> Callable[..., R]:
    """`function`, as a kernel. A call of it raises `Unsupported` if there can be none.

    Args:
        function: takes and returns pytrees of arrays.
        count: with this, `function(*args, k)` is called for each k below it, and the results are
            stacked.
        by_xla: gives the same results from `*args` where a kernel cannot run after all, as in an
            export. It must close over no tracer. By default it replays the trace of `function`.
        check: is given the `Program`, and may raise `Unsupported`.
        refuse: makes the error to raise in place of running `by_xla`.
        ticket: the number by which another thread can watch the call, and stop it.
    """

    def call(*args: Any) -> R:
        # These load LLVM and the rules, which a program with no kernel never needs.
        from conicjax.kernel.ffi import interface
        from conicjax.kernel.primitive import Call, kernel_p
        from conicjax.kernel.program import Program

        interface()
        numbers = [jax.ShapeDtypeStruct((), np.int32)] * (count is not None)
        with tracing_for_kernel():
            traced = trace(function, *args, *numbers)
        program = Program(traced.jaxpr, numbered=count is not None)
        if check is not None:
            check(program)
        (leaves, tree), consts = jax.tree.flatten(args), traced.consts
        replay, fixed = traced.replace(consts=[]) if by_xla is None else None, len(consts)

        def flat(*inputs: Any) -> list[Any]:
            if replay is None:
                assert by_xla is not None
                return jax.tree.leaves(by_xla(*tree.unflatten(inputs[fixed:])))
            if count is None:
                return jax.tree.leaves(replay(*inputs))
            return jax.tree.leaves(
                jax.vmap(lambda k: replay(*inputs, k))(np.arange(count, dtype="i4"))
            )

        own = Call(program, flat, count, refuse)
        return traced.out_tree.unflatten(
            kernel_p.bind(ticket, *consts, *leaves, call=own, levels=())
        )

    return call
