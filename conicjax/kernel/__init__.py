"""A compiler from a jaxpr to one native function, with a problem in each SIMD lane."""

from conicjax.kernel.call import compiled
from conicjax.kernel.native import Unsupported

__all__ = ["Unsupported", "compiled"]
