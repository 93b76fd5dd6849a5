"""Whether a solve runs as a kernel or through XLA. The trace alone decides that."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from conicjax.engine.objective import Objective
from conicjax.engine.options import Options
from conicjax.jaxtools.placement import Devices
from conicjax.kernel import Unsupported, check_devices, check_primitives, compiled

R = TypeVar("R")

# Beyond these, XLA's threads and its library of matrix products are faster.
MOST_VARIABLES, MOST_OPERATIONS = 30_000, 2**21


def refusal(cause: Unsupported) -> ValueError:
    return ValueError(
        f"loop='kernel' cannot run this solve, because of this: {cause}. Use loop='auto'."
    )


def is_small(objective: Objective) -> bool:
    """Whether work on this objective may be a kernel, as far as it alone shows."""
    try:
        _check_objective(objective)
    except Unsupported:
        return False
    return objective.may_be_kernel


def _check_objective(objective: Objective) -> None:
    if objective.pattern is not None:
        raise Unsupported("a sparse Jacobian is factored on the host")
    if (n := objective.layout.size) > MOST_VARIABLES:
        raise Unsupported(f"it has {n:,} variables, and the limit is {MOST_VARIABLES:,}")
    if MOST_OPERATIONS < (cost := objective.function.operations) < math.inf:
        raise Unsupported(f"fun takes {cost:,.0f} operations, and the limit is {MOST_OPERATIONS:,}")
    check_primitives(objective.function)


def may_take_kernel(
    objective: Objective, options: Options, devices: Devices | None, talks: bool
) -> bool:
    """All that can be told before the solve is traced. It `talks` if it must call the host."""
    if options.loop in ("fused", "host"):
        return False
    try:
        if talks:
            raise Unsupported("its callback or its progress calls the host")
        if options.differentiate == "unrolled":
            raise Unsupported("unrolled derivatives replay XLA's loop")
        check_devices(devices)
        _check_objective(objective)
    except Unsupported as cause:
        if options.loop == "kernel":
            raise refusal(cause) from None
        return False
    return True


def on_kernel(function: Callable[..., R], options: Options, *args: Any, **how: Any) -> R | None:
    """`function(*args)` as a kernel, or None if it turns out that none serves."""
    insists = options.loop == "kernel"
    try:
        return compiled(function, refuse=refusal if insists else None, **how)(*args)
    except Unsupported as cause:
        if insists:
            raise refusal(cause) from None
        return None
