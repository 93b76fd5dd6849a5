"""Newton's and Gauss–Newton's methods for many variables, in O(n) memory.

No matrix is told. The method sends a request with each trial, and the evaluation of a point that
the search will accept brings the step from there. A rejected step is shortened by that search,
which needs no new linear solve, and its length bounds the next. Where no step arrives, the
quasi-Newton direction stands in.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.conjugate_gradients import LinearMap, by_diagonal
from conicjax.core.linalg import divide, dot, norm, sums
from conicjax.core.method import Method, Point, Products, Setting, StepInfo
from conicjax.core.operator import Operator
from conicjax.curvature.quadratic import widest
from conicjax.curvature.rescaled import Rescaled
from conicjax.curvature.storage import LimitedStorage
from conicjax.jaxtools.module import Module, static, where
from conicjax.methods.descent import DescentState
from conicjax.methods.projected import ProjectedDescent
from conicjax.search.cubic import Cubic
from conicjax.search.newton_step import Accuracy, damped_step, measured_scale, truncated_step
from conicjax.sparse.factor import NormalInverse, SparseJacobian

PAIRS = 3  # for `inverse_hessian`, and for a turn that brings no step
LOOSEST = 0.1  # the most of g that a step may leave
LEAST_GROWTH, MOST_GROWTH = 3, 1e6  # of the radius over the last step, if that was not shortened


class OfferedStep(NamedTuple):
    step: Array  # or 0
    evals: Array  # the products that it took
    misfit: Array  # the pattern that the user gave is wrong

    @classmethod
    def none(cls, x: Array) -> "OfferedStep":
        return cls(jnp.zeros_like(x), jnp.zeros((), jnp.int32), jnp.zeros((), bool))


class InexactNewton(ProjectedDescent):
    products: Products = static()

    @classmethod
    def of(cls, name: str, products: Products, preconditioner: Operator | None = None) -> Method:
        curvature = Rescaled(storage=LimitedStorage(memory=PAIRS), initial=preconditioner)
        return cls(name=name, curvature=curvature, search=Cubic(), products=products)

    def step_request(self, state: DescentState, setting: Setting, **limits: Any) -> "StepRequest":
        return StepRequest(
            method=self, state=state._replace(curvature=None), setting=setting, **limits
        )

    def tell_with(  # type: ignore[override]
        self, state: DescentState, point: Point, offered: OfferedStep, setting: Setting
    ) -> tuple[DescentState, StepInfo]:
        step, box = offered.step, setting.box
        step = step if box is None else where(box.blocks(point.x, step), 0, step)
        return self._turn(state, point, setting, step)

    @property
    def needs(self) -> Products:
        return self.products

    @property
    def description(self) -> str:
        sparse = self.products == "sparse jacobian"
        kind = "by a sparse factorisation" if sparse else "by truncated conjugate gradients"
        return f"{self.name}, {'as levenberg_marquardt ' * (self.name == 'auto')}{kind}"


class StepRequest(Module):
    """All that an evaluation needs to work out the step from its point."""

    method: InexactNewton
    state: DescentState  # without its pairs
    setting: Setting
    room: Array  # the evaluations left after this one, or −1 if the solve has ended
    gtol: Array | None
    negligible: Array  # a gain that the solve does not ask for

    def moves_to(self, point: Point) -> Array:
        """Whether the point will be the iterate."""
        state, point = self.state, point.screened()
        accepted = self.method.judge(state, point, self.setting)[1].accepted
        return (state.starting | accepted) & jnp.isfinite(point.f) & (self.room >= 0)

    def has_step(self, point: Point) -> Array:
        """Whether the solve goes on from there."""
        slopes = abs(where(self._free(point), point.g, 0))
        return jnp.any(slopes > (0 if self.gtol is None else self.gtol))

    def by_products(self, point: Point, times: LinearMap) -> OfferedStep:
        """`times` is the product with the Hessian, or with JᵀJ."""
        own = self.method.curvature.initial
        spare = 1 + (self.setting.box is not None)
        room = self.room - spare
        scale, evals = jnp.ones_like(point.x), jnp.zeros_like(room)
        if own is None:
            scale, evals = measured_scale(times, point.x, room)
        g, free, to_bounds = self._active_set(point, times, scale)
        whole = by_diagonal(scale) if own is None else own.apply

        def masked(function: LinearMap) -> LinearMap:
            return function if self.setting.box is None else lambda v: where(free, function(v), 0)

        radius, forcing = self._trust(point, times, scale, free)
        gtol = None if self.gtol is None else self.gtol / 2
        accuracy = Accuracy(forcing, self.negligible, gtol)
        limits = scale, radius, accuracy, room - evals
        step, taken = truncated_step(masked(times), masked(whole), g, *limits)
        evals = jnp.minimum(evals + taken + spare, self.room)
        return OfferedStep.none(g)._replace(step=where(free, step, to_bounds), evals=evals)

    def by_factor(self, point: Point, jacobian: SparseJacobian) -> Array:
        def times(v: Array) -> Array:
            return jacobian.transposed_times(jacobian.times(v))

        scale = jacobian.column_norms
        g, free, to_bounds = self._active_set(point, times, scale)
        radius = self._trust(point, times, scale, free)[0]
        return where(free, damped_step(NormalInverse.of(jacobian, free), g, radius), to_bounds)

    def _free(self, point: Point) -> Array:
        box = self.setting.box
        return jnp.ones_like(point.x, bool) if box is None else ~box.blocks(point.x, -point.g)

    def _active_set(
        self, point: Point, times: LinearMap, scale: Array
    ) -> tuple[Array, Array, Array]:
        """The gradient over the free variables, which those are, and the step of the others.

        As in Bertsekas's projected Newton method, a variable is held if the gradient's own step
        would carry it to a bound, and it goes there by that step.
        """
        free, box = self._free(point), self.setting.box
        if box is None:
            return point.g, free, jnp.zeros_like(point.g)
        g = where(free, point.g, 0)
        steepest = -by_diagonal(scale)(g)
        steepest *= divide(-dot(g, steepest), abs(dot(steepest, times(steepest))))
        free &= ~(box.blocks(point.x + steepest, steepest) & (g != 0))
        return where(free, g, 0), free, steepest

    def _trust(
        self, point: Point, times: LinearMap, scale: Array, free: Array
    ) -> tuple[Array, Array]:
        """The radius and the forcing term, from how well the model accounts for the last step s.

        The error ‖y − Hs‖/‖g‖ is Eisenstat and Walker's first choice of forcing term, but for the
        residual of the last solve. It shrinks with the step, and so with g.
        """
        old, starting = self.state.point, self.state.starting
        s, y = where(starting, 0, point.x - old.x), point.g - old.g
        missed = y - times(s)
        missed_along, along = sums(s * missed, s * y)
        growth = divide(abs(along), abs(missed_along), otherwise=MOST_GROWTH)
        growth = where(self.state.search.t < 1, 1, jnp.clip(growth, LEAST_GROWTH, MOST_GROWTH))
        radius = growth * norm(scale * s)
        radius = where(radius > 0, jnp.minimum(radius, widest(s)), widest(s))

        error, before, now = (
            norm(where(free, divide(v, scale), 0)) for v in (missed, old.g, point.g)
        )
        forcing = divide(error, before) * jnp.minimum(divide(now, before), 1)
        # An accurate step is wasted while variables still meet their bounds, or leave them.
        unsettled = starting | jnp.any(self._free(old) != self._free(point))
        return radius, where(unsettled | ~(forcing < LOOSEST), LOOSEST, forcing)
