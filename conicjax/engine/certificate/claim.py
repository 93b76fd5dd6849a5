"""A point that is claimed to be a minimiser, and the means of looking at f around it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.layout import Layout
from conicjax.core.linalg import divide, root
from conicjax.core.method import Point, Setting
from conicjax.core.operator import Operator
from conicjax.engine.boundary import Inset, hold_infinite_slopes
from conicjax.jaxtools.module import Module, static, where

CLEAR = 30.0  # a quantity counts once it is this many times its rounding error
SMALL = 0.01  # the share of f, or of x, that is taken to be small


class Oracle(NamedTuple):
    """The objective, and the driver's way of running arithmetic and loops around it.

    The certificate passes all its arithmetic through `call(stage, *arguments)` and all its loops
    through `repeat`, so one text serves a compiled solve and an objective that JAX cannot trace.
    """

    # (x, the evaluations allowed) -> the point, and the evaluations needed
    evaluate: Callable[[Array, Array], tuple[Point, Any]]
    product: Callable[..., Array] | None  # (x, v) -> Hv, if autodiff gives it
    call: Callable[..., Any]
    repeat: Callable[..., Any]  # as `loop_while`
    linearise: Callable[[Array], Any] | None = None  # x -> all of an evaluation, for constraints
    factor: Callable[[Array, Array], Operator] | None = None  # (x, free) -> (JᵀJ)⁻¹, if J is sparse
    # (the point, the start) -> whether f is too small to show residuals that matter, for a fit
    underflows: Callable[[Point, Array], Array] | None = None

    def run(self, advance: Callable[[Any], Any], work: Any, room: Array, most: int | None) -> Any:
        """Advance `work` while it is `going`, which it is for no more than `most` passes.

        If its `evals` do not suffice, they exceed `room`.
        """
        work = self.repeat(lambda work: work.going & (work.evals < room), advance, work, most)
        return work._replace(evals=work.evals + work.going.astype("int32"))


class Claim(Module):
    """Curvature is measured in the variables x/unit, in which it stays within float32's range."""

    point: Point
    start: Array
    height: Array  # min(|f|, its fall since the start), so that a constant in f eases no test
    fall: Array
    unit: Array  # the root of each variable's size, or 0 if a bound holds it
    room: Array  # the evaluations that the limit still allows
    setting: Setting
    inset: Inset | None
    layout: Layout = static()
    preconditioner: Operator | None = None

    @classmethod
    def at(cls, best: Point, start: Array, initial_value: Array, **rest: Any) -> "Claim":
        setting = rest["setting"]
        x, f, g = point = hold_infinite_slopes(setting.box, best)
        size = jnp.maximum(abs(x), abs(start))
        unit, fall = jnp.sqrt(where(size > 0, size, 1)), initial_value - f
        if (box := setting.box) is not None:
            # A variable is held if reaching the bound that it slopes towards would not show in f.
            # Bertsekas's projected Newton method holds such variables too.
            gap = where(g > 0, x - box.lower, where(g < 0, box.upper - x, box.upper - box.lower))
            near = abs(g) * where(g == 0, 0, gap) < setting.noise(jnp.minimum(abs(f), fall))
            unit = where((gap == 0) | (near & (g != 0) & (gap < SMALL * size)), 0, unit)
        height = jnp.minimum(abs(f), fall)
        return cls(point=point, start=start, height=height, fall=fall, unit=unit, **rest)

    @property
    def eps(self) -> float:
        return self.setting.eps

    @property
    def g(self) -> Array:
        """The gradient in the scaled variables."""
        return self.unit * self.point.g

    def scale(self, diagonal: Array) -> Array:
        """F = height + Σ Hᵢᵢxᵢ², the change in f on the scale of x itself."""
        z = divide(self.point.x, self.unit)
        return self.height + jnp.sum(abs(diagonal) * z * z)

    def rounding(self, scale: Array, eps: float | None = None) -> Array:
        """ε²F, the gain that the rounding errors of x and g alone would show."""
        least = float(jnp.finfo(scale.dtype).tiny) / self.eps
        return (eps or self.eps) ** 2 * scale + self.setting.gradient_noise + least

    def noise(self, scale: Array) -> Array:
        """The error in f: that of a long sum, and that of residuals which cancel."""
        f, rounding = self.point.f, self.rounding(scale)
        return self.setting.noise(f) + root(rounding) * root(abs(f)) + rounding

    def place(self, step: Array) -> Array:
        """Where to evaluate for a step from the point."""
        x, box = self.point.x + step, self.setting.box
        x = self.layout.round(x if box is None else box.project(x))
        return x if self.inset is None else self.inset.apply(x)

    def read(self, raw: Point) -> Point:
        """An evaluation at such a place."""
        raw = raw if self.inset is None else raw._replace(x=self.inset.undo(raw.x))
        return hold_infinite_slopes(self.setting.box, raw)
