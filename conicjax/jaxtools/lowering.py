"""What a primitive of our own must know of the program that it is lowered in."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.experimental.checkify
from jax.interpreters import mlir


def is_on_one_device(context: Any) -> bool:
    """Whether the code will run in this process, with all of its arrays on one device.

    That holds inside a `shard_map` over all the axes of a mesh too.
    """
    module = context.module_context
    if module.lowering_parameters.for_export or len(module.platforms) > 1:
        return False
    axes = module.axis_context
    if isinstance(axes, mlir.SPMDAxisContext):
        return set(axes.manual_axes) == set(axes.mesh.axis_names)
    return getattr(axes, "num_devices", None) == 1


def register_checks(primitive: Any, equivalent: Callable[..., Any]) -> None:
    """Let `checkify` see inside a primitive, by way of a function with the same results."""
    if (checkify := sys.modules.get("jax._src.checkify")) is None:
        return

    def rule(*given: Any, **params: Any) -> Any:
        # JAX 0.12 passes a context before the error.
        start = [isinstance(x, checkify.Error) for x in given].index(True)
        error, enabled, *args = given[start:]
        closed = jax.make_jaxpr(functools.partial(equivalent, **params))(*args)
        return checkify.checkify_jaxpr(*given[:start], closed, enabled, error, *args)

    checkify.error_checks[primitive] = rule
