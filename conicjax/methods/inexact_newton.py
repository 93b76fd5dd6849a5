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
from conicjax.curvature.gauss_newton import SLOW
from conicjax.curvature.quadratic import widest
from conicjax.curvature.rescaled import Rescaled
from conicjax.curvature.storage import LimitedStorage
from conicjax.jaxtools.module import Module, static, where
from conicjax.methods.descent import DescentState
from conicjax.methods.projected import ProjectedDescent
from conicjax.search.cubic import Cubic
from conicjax.search.newton_step import Accuracy, damped_step, measured_scale, truncated_step
from conicjax.sparse.factor import NormalInverse, SparseJacobian

PAIRS = 5  # for `inverse_hessian`, for large residuals, and for a turn that brings no step
DOUBT = 0.1  # the share of the curvature along a step that JᵀJ may miss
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
        return StepRequest(method=self, state=state, setting=setting, **limits)

    def tell_with(  # type: ignore[override]
        self, state: DescentState, point: Point, offered: OfferedStep, setting: Setting
    ) -> tuple[DescentState, StepInfo]:
        step, box = offered.step, setting.box
        step = step if box is None else where(box.blocks(point.x, step), 0, step)
        if self.is_fit:  # then the pairs are those since f last fell fast
            fast = jnp.any(step != 0) & _is_fast(state, point)
            state = state._replace(afresh=state.afresh | fast)
        return self._turn(state, point, setting, step)

    @property
    def is_fit(self) -> bool:
        return self.products != "hessian products"

    @property
    def needs(self) -> Products:
        return self.products

    @property
    def description(self) -> str:
        sparse = self.products == "sparse jacobian"
        kind = "by a sparse factorisation" if sparse else "by truncated conjugate gradients"
        return f"{self.name}, {'as levenberg_marquardt ' * (self.name == 'auto')}{kind}"


def _is_fast(state: DescentState, point: Point) -> Array:
    return point.f < (1 - SLOW) * state.point.f


class _Trust(NamedTuple):
    """From how well the model accounts for the last step."""

    radius: Array
    forcing: Array
    doubted: Array  # it missed the curvature along that step


class StepRequest(Module):
    """All that an evaluation needs to work out the step from its point."""

    method: InexactNewton
    state: DescentState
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

    @property
    def room_to_iterate(self) -> Array:
        """The products left after those that size the step, and after the trial of it."""
        return self.room - self._fixed_products - 1

    @property
    def _fixed_products(self) -> int:
        return 1 + (self.setting.box is not None)

    def by_products(self, point: Point, times: LinearMap) -> OfferedStep:
        """`times` is the product with the Hessian, or with JᵀJ."""
        own, room = self.method.curvature.initial, self.room_to_iterate
        scale, scalings = jnp.ones_like(point.x), jnp.zeros_like(room)
        if own is None:
            scale, scalings = measured_scale(times, point.x, room // 2)
        g, free, to_bounds = self._active_set(point, times, scale)
        trust = self._trust(point, times, scale, free)
        gtol = None if self.gtol is None else self.gtol / 2

        def masked(function: LinearMap) -> LinearMap:
            return function if self.setting.box is None else lambda v: where(free, function(v), 0)

        maps = masked(times), masked(by_diagonal(scale) if own is None else own.apply)
        accuracy = Accuracy(trust.forcing, self.negligible, gtol)
        g, finish = self._with_pairs(point, g, free, trust)
        step, taken = truncated_step(*maps, g, scale, trust.radius, accuracy, room - scalings)
        step, evals = where(free, finish(step), to_bounds), scalings + taken + self._fixed_products
        return OfferedStep.none(g)._replace(step=step, evals=evals)

    def by_factor(self, point: Point, jacobian: SparseJacobian) -> Array:
        def times(v: Array) -> Array:
            return jacobian.transposed_times(jacobian.times(v))

        scale = jacobian.column_norms
        g, free, to_bounds = self._active_set(point, times, scale)
        trust = self._trust(point, times, scale, free)
        g, finish = self._with_pairs(point, g, free, trust)
        step = damped_step(NormalInverse.of(jacobian, free), g, trust.radius)
        return where(free, finish(step), to_bounds)

    def _with_pairs(
        self, point: Point, g: Array, free: Array, trust: _Trust
    ) -> tuple[Array, LinearMap]:
        """The gradient to solve for, and the map from that solve to the step.

        Where JᵀJ lacks curvature, as with large residuals or a robust loss, it is the first matrix
        of L-BFGS. Otherwise both leave things as they are.
        """
        state, method = self.state, self.method
        storage = method.curvature.storage  # type: ignore[attr-defined]
        if not (method.is_fit and isinstance(storage, LimitedStorage)):
            return g, lambda step: step
        pairs = method.learn(state, point, self.setting, *[~state.starting] * 2).pairs
        pairs = pairs._replace(w=where(trust.doubted & ~_is_fast(state, point), pairs.w, 0))
        reduced, finish = storage.around_first(pairs, g)
        return where(free, reduced, 0), lambda step: -finish(-step)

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

    def _trust(self, point: Point, times: LinearMap, scale: Array, free: Array) -> _Trust:
        """A step is solved no more exactly than the model will prove to be.

        Over the last step its error was ‖y − Hs‖/‖g‖, which shrinks with the step, and so with g.
        """
        old, starting = self.state.point, self.state.starting
        s, y = where(starting, 0, point.x - old.x), point.g - old.g
        missed = y - times(s)
        missed_along, along = map(abs, sums(s * missed, s * y))
        growth = jnp.clip(divide(along, missed_along, otherwise=jnp.inf), LEAST_GROWTH, MOST_GROWTH)
        radius = where(self.state.search.t < 1, 1, growth) * norm(scale * s)

        def size(v: Array) -> Array:
            return norm(where(free, divide(v, scale), 0))

        before = size(old.g)
        forcing = divide(size(missed), before) * jnp.minimum(divide(size(point.g), before), 1)
        # An accurate step is wasted while variables still meet their bounds, or leave them.
        unsettled = starting | jnp.any(self._free(old) != self._free(point))
        return _Trust(
            radius=where(radius > 0, jnp.minimum(radius, widest(s)), widest(s)),
            forcing=where(unsettled | ~(forcing < LOOSEST), LOOSEST, forcing),
            doubted=missed_along > DOUBT * along,
        )
