"""`auto(conic=True)`: on a conic, run a quadratic model in the collinear variables.

A search with two trials gives two gauge ratios on one line. If they lie on an affine gauge, the
three gradients give the horizon a, and f is a quadratic in w = S/(1 − a·S), with S = x − origin.
Until then a = 0, and w is x.
"""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, dot, epsilon, sums
from conicjax.core.method import Measured, Point
from conicjax.curvature.base import Curvature, Move, Proposal
from conicjax.curvature.rescaled import Rescaled, RescaledState
from conicjax.curvature.storage import P
from conicjax.jaxtools.conditional import only_if
from conicjax.jaxtools.module import select, where
from conicjax.models.conic import gauge_ratio, horizon, is_affine


class CollinearMap(NamedTuple):
    horizon: Array
    kept: Array  # the origin while active, else the gradient at the last rejected trial
    active: Array


class CollinearState(NamedTuple, Generic[P]):
    inner: RescaledState[P]
    gauge: CollinearMap
    spare_t: Array  # the last rejected trial's step length, or 0 if this search has none
    spare_f: Array


class Chart(NamedTuple):
    offset: Array  # S
    gamma: Array
    g: Array  # the gradient in w


def _chart(gauge: CollinearMap, point: Point) -> Chart:
    offset = where(gauge.active, point.x - gauge.kept, 0)
    lean, moment = sums(gauge.horizon * offset, offset * point.g)
    return Chart(offset, 1 - lean, (1 - lean) * (point.g - moment * gauge.horizon))


def _to_x(gauge: CollinearMap, chart: Chart, v: Array) -> tuple[Array, Array]:
    """The direction in x of a step v in w, and the multiple of it that ends where v does."""
    lean = dot(gauge.horizon, v)
    return chart.gamma * (v - lean * chart.offset), 1 / jnp.maximum(1 + chart.gamma * lean, 0.1)


def _ratios(state: CollinearState[P], move: Move) -> tuple[Array, Array, Array]:
    """The gauge ratios of the step and of the spare trial, and whether the step's is telling."""
    slopes = sums(*(g * move.direction for g in (move.old.g, move.new.g, state.gauge.kept)))
    t, rise = (
        jnp.stack([move.t, state.spare_t]),
        jnp.stack([move.new.f, state.spare_f]) - move.old.f,
    )
    r, _ = gauge_ratio(rise, t * slopes[0], t * jnp.stack(slopes[1:]), 1e3 * move.noise)
    # A gauge near 1 is affine to first order on any smooth function, and gains nothing.
    return r[0], r[1], jnp.abs(r[0] - 1) > 0.01


def _in_w(
    state: CollinearState[P], move: Move, ratios: tuple[Array, Array, Array], afresh: Array
) -> tuple[CollinearMap, Move]:
    """The gauge after a step that found a horizon or had one, and that step in w."""
    old, new, s, gauge = move.old, move.new, move.s, state.gauge
    r, r_bar, telling = ratios
    estimate = horizon(old.g, gauge.kept, new.g, move.direction, state.spare_t, move.t, r_bar, r)
    gauge = select(gauge.active, gauge, CollinearMap(estimate, new.x, jnp.asarray(True)))
    before, after = _chart(gauge, old), _chart(gauge, new)
    # The horizon must go on predicting the gauge ratio of each step.
    predicted = divide(after.gamma, before.gamma)
    wrong = ~(after.gamma > 0) | (telling & (jnp.abs(r - predicted) > 0.3 * jnp.abs(r - 1)))
    lost = wrong | (afresh & state.gauge.active)
    step = divide(s + divide(dot(gauge.horizon, s), before.gamma) * before.offset, after.gamma)
    in_w = move._replace(
        old=Point(jnp.zeros_like(s), old.f, before.g), new=Point(step, new.f, after.g)
    )
    return gauge._replace(active=~lost), select(lost, move, in_w)


class Collinear(Curvature[CollinearState[P]]):
    inner: Rescaled[P]

    def init(self, x: Array) -> CollinearState[P]:
        vector, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        gauge = CollinearMap(vector, vector, jnp.asarray(False))
        return CollinearState(inner=self.inner.init(x), gauge=gauge, spare_t=zero, spare_f=zero)

    def begin(self, state: CollinearState[P], point: Point, when: Array) -> CollinearState[P]:
        return state._replace(inner=self.inner.begin(state.inner, point, when))

    def adopt(self, state: CollinearState[P], measured: Measured) -> CollinearState[P] | None:
        if (inner := self.inner.adopt(state.inner, measured)) is None:
            return None
        return state._replace(inner=inner, gauge=state.gauge._replace(active=jnp.asarray(False)))

    def absorb(
        self, state: CollinearState[P], move: Move, accepted: Array, afresh: Array
    ) -> CollinearState[P]:
        was = state.gauge

        def examine() -> tuple[CollinearMap, Move]:
            ratios = r, r_bar, telling = _ratios(state, move)
            apart = jnp.abs(state.spare_t - move.t) > 0.01 * move.t
            affine = is_affine(r, r_bar, divide(move.t, state.spare_t), epsilon(r) ** 0.4)
            conic = was.active | (telling & apart & affine)
            return only_if(due & conic, lambda: _in_w(state, move, ratios, afresh), (was, move))

        due = accepted & (was.active | (state.spare_t > 0))
        gauge, seen = only_if(due, examine, (was, move))
        inner = self.inner.absorb(
            state.inner, seen, accepted, afresh | (gauge.active != was.active)
        )
        gauge = gauge._replace(kept=where(gauge.active, gauge.kept, move.new.g))
        return CollinearState(
            inner=inner, gauge=gauge, spare_t=where(accepted, 0, move.t), spare_f=move.new.f
        )

    def _product(self, state: CollinearState[P], point: Point) -> tuple[Array, Array]:
        """−Hg in x, and the step length along it."""
        gauge = state.gauge._replace(horizon=where(state.gauge.active, state.gauge.horizon, 0))
        chart = _chart(gauge, point)
        return _to_x(gauge, chart, -self.inner.apply(state.inner, chart.g))

    def propose(self, state: CollinearState[P], point: Point) -> Proposal:
        return Proposal(*self._product(state, point))

    def apply_at(self, state: CollinearState[P], x: Array, v: Array) -> Array:
        return -self._product(state, Point.blank(x)._replace(g=v))[0]

    def steepest(self, state: CollinearState[P], g: Array) -> Array:
        return self.inner.steepest(state.inner, g)

    @property
    def is_dense(self) -> bool:
        return self.inner.is_dense

    @property
    def reads_rejected(self) -> bool:
        # It does, but a made-up gradient fails the gauge test and so does no harm.
        return False
