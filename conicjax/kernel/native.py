"""What a rule that is written in JAX may ask of the compiler, beyond JAX's own primitives.

Each is a jitted function that the translator knows by its name, so XLA can run a rule too.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

PREFIX = "conicjax_kernel_"


class Unsupported(Exception):
    """No kernel serves this program. The message says why."""

    primitive: str | None = None
    line: str | None = None

    def at(self, primitive: str, line: str | None) -> "Unsupported":
        """Name the innermost equation that was met on the way out, and the user's line."""
        self.primitive, self.line = self.primitive or primitive, self.line or line
        return self

    def __str__(self) -> str:
        place = f" at {self.line}" if self.line else ""
        return f"{self.primitive}{place}: {self.args[0]}" if self.primitive else self.args[0]


def _named(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        return function(*args)

    call.__name__ = PREFIX + name
    return jax.jit(call)


# a·b + c with one rounding. A plain `a * b + c` is fused only if nothing else reads the product.
fma = _named("fma", lambda a, b, c: a * b + c)
# `rarely(condition, a, b)` selects, and computes `a` only if some lane needs it.
rarely = _named("rarely", lax.select)


def subroutine(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function from scalars to a scalar that is compiled once for a kernel, and then called."""
    return _named("subroutine", function)


def linear(function: Callable[..., Any]) -> Callable[..., Any]:
    """A linear map, in which a known 0 times anything is 0. So its image of a unit vector takes
    only the work that depends on that entry, and gets no NaN from 0 · ∞ in the others."""
    return _named("linear", function)
