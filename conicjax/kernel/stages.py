"""The compiled pieces of a loop that runs in Python."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from conicjax.jaxtools.compiled import anew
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
            leaves, tree = jax.tree.flatten(args)
            may = self._as_kernels and are_cpus(devices_of(leaves)) and not is_spread(leaves)
            self._found[stage] = _jitted(stage, (tree, *map(np.shape, leaves)), may)
        return self._found[stage](*args)


@functools.lru_cache(MAX_KEPT_STAGES)
def _jitted(stage: Callable[..., R], _: Hashable, may: bool) -> Callable[..., R]:
    return jax.jit(where_possible(anew(stage), from_python=True) if may else anew(stage))


def traced_once(stage: Callable[..., R], *args: object) -> R:
    """`stage(*args)`. In a kernel it reuses the trace from another objective's solve."""
    if not is_for_kernel():
        return stage(*args)
    leaves, tree = jax.tree.flatten(args)
    return _for_kernels(stage, (tree, *map(np.shape, leaves)))(*args)


@functools.lru_cache(MAX_KEPT_STAGES)
def _for_kernels(stage: Callable[..., R], _: Hashable) -> Callable[..., R]:
    return jax.jit(anew(stage))
