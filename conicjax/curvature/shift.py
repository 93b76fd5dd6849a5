"""The modified change of gradient y* = y + As of Wei and Li, *A New Huang Class and Its Properties
for Unconstrained Optimization Problems*."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from conicjax.core.checks import check_number
from conicjax.core.linalg import divide, dot, epsilon, norm
from conicjax.curvature.base import Move
from conicjax.jaxtools.module import Module, static
from conicjax.jaxtools.tracing import is_traced

# The constants κ and μ, in the problem's own units. At 1 they slow BFGS by up to three times.
RELATIVE_CONSTANT = 1e-3


class Shift(Module):
    rule: int = static()
    constant: Array | float | None = None  # κ or μ; None takes its units from the first step

    def secant(self, move: Move, constant: Array) -> tuple[Array, Array]:
        """y*, and the constant to pass in with the next move. With the first, pass 0."""
        old, new, s, y = move.old, move.new, move.s, move.y
        length, b = norm(s), dot(s, y)
        if self.constant is not None:
            constant = jnp.asarray(self.constant, s.dtype)
        elif self.rule != 3:
            unit = jnp.maximum(norm(old.x), length) if self.rule == 1 else norm(old.g)
            constant = jnp.where(constant > 0, constant, divide(RELATIVE_CONSTANT, unit))

        # Each rule gives A‖s‖, which has the units of a gradient and so stays in range.
        if self.rule == 1:  # (1.2)
            size = constant * length * norm(old.g) + divide(jnp.maximum(-b, 0), length)
        elif self.rule == 2:  # (1.3)
            size = jnp.abs(dot(constant * new.g, y))
        else:  # (1.4), unless it is only rounding or would destroy the positive curvature
            top = 2 * (old.f - new.f) + dot(old.g + new.g, s)
            sound = (jnp.abs(top) > move.noise) & (b + top > epsilon(s) ** 0.5 * jnp.abs(b))
            size = divide(jnp.where(sound, top, 0), length)
        return y + size * divide(s, length), constant


def as_shift(shift: Any, constant: Any) -> Shift | None:
    """The checked arguments `shift` and `shift_constant` of a factory."""
    if is_traced(shift):
        raise TypeError("shift chooses a formula, so it cannot be traced or swept.")
    whole = isinstance(shift, numbers.Integral) and not isinstance(shift, bool)
    if shift is not None and not (whole and shift in (1, 2, 3)):
        raise ValueError(f"shift must be None, 1, 2 or 3, got {shift!r}.")
    if constant is not None:
        if shift not in (1, 2):
            raise ValueError(f"shift_constant needs shift=1 or shift=2, got shift={shift!r}.")
        check_number(
            "shift_constant", constant, lambda c: (c >= 0) & (c < np.inf), "finite and at least 0"
        )
    return None if shift is None else Shift(rule=int(shift), constant=constant)
