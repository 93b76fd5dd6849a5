"""The compiled pieces of a loop that runs in Python."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Literal, TypeVar

import jax

from conicjax.jaxtools.compiled import anew, form_of
from conicjax.jaxtools.placement import are_cpus, devices_of, is_for_kernel, is_spread
from conicjax.kernel.call import where_possible

R = TypeVar("R")

# XLA maps memory two or three times for each of its fusions, and crashes at Linux's limit of
# 65,530 maps. A solve has some 15 stages, of 30 fusions each unless they are kernels.
MAX_KEPT_STAGES = 300


class Stages:
    """Calls functions under `jit`. The programs that were used last are kept, for any instance.

    One instance serves one solve, in which the arguments of a stage keep their shapes.
    """

    def __init__(self, as_kernels: bool = True) -> None:
        self._as_kernels = as_kernels
        self._found: dict[Callable[..., Any], Callable[..., Any]] = {}

    def __call__(self, stage: Callable[..., R], *args: object) -> R:
        if stage not in self._found:
            # Inside the `jit` the arrays no longer show their devices.
            may = self._as_kernels and are_cpus(devices_of(args)) and not is_spread(args)
            self._found[stage] = _jitted(stage, form_of(args), "as kernel" if may else "by XLA")
        return self._found[stage](*args)


def traced_once(stage: Callable[..., R], *args: object) -> R:
    """`stage(*args)`. In a kernel it reuses the trace from another objective's solve."""
    return (_jitted(stage, form_of(args), "in kernel") if is_for_kernel() else stage)(*args)


@functools.lru_cache(MAX_KEPT_STAGES)
def _jitted(
    stage: Callable[..., R], _: Hashable, use: Literal["as kernel", "in kernel", "by XLA"]
) -> Callable[..., R]:
    """Each use has a trace of its own."""
    copy = anew(stage)
    return jax.jit(where_possible(copy, from_python=True) if use == "as kernel" else copy)
