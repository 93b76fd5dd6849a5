"""A compiler from a jaxpr to one native function, with a problem in each SIMD lane."""

from conicjax.kernel.call import (
    NO_TICKET,
    check_devices,
    check_primitives,
    check_sizes,
    compiled,
    where_possible,
)
from conicjax.kernel.native import Unsupported, linear
from conicjax.kernel.stages import Stages, traced_once
from conicjax.kernel.threads import usable_cores, watched

__all__ = [
    "NO_TICKET",
    "Stages",
    "Unsupported",
    "check_devices",
    "check_primitives",
    "check_sizes",
    "compiled",
    "linear",
    "traced_once",
    "usable_cores",
    "watched",
    "where_possible",
]
