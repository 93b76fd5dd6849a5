"""Davidon's O(n²) conic method, (5.11) of Tegos, *A Variable Storage Method for Conic Functions*.

The horizon drops out of that formula, which leaves BFGS with the conic secant y and a factor r².
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import dot
from conicjax.core.method import Point
from conicjax.curvature.base import Curvature, Move, Proposal
from conicjax.curvature.broyden import Broyden, broyden_update
from conicjax.curvature.dense import DenseState
from conicjax.curvature.gauge import Gauge, GaugeState, conic_trial
from conicjax.jaxtools.module import static


class ConicBFGSState(NamedTuple):
    estimate: DenseState
    gauge: GaugeState


class ConicBFGS(Curvature[ConicBFGSState]):
    gauge: Gauge
    exact: bool = static(default=False)

    @property
    def _dense(self) -> Broyden:
        return Broyden(initial=self.initial, exact=self.exact)

    def init(self, x: Array) -> ConicBFGSState:
        return ConicBFGSState(self._dense.init(x), self.gauge.init(x))

    def forget(self, state: ConicBFGSState, x: Array) -> ConicBFGSState:
        estimate = self._dense.forget(state.estimate, x)
        return ConicBFGSState(estimate, self.gauge.forget(state.gauge, x))

    def note(self, state: ConicBFGSState, move: Move) -> ConicBFGSState:
        return state._replace(gauge=self.gauge.note(state.gauge, move))

    def learn(self, state: ConicBFGSState, move: Move) -> ConicBFGSState:
        gauge, (y, omega) = self.gauge.read(state.gauge, move)
        estimate = state.estimate
        if not self.exact:
            omega = jnp.where(estimate.first, 1, omega)  # the first scale is already that of x₊
        h = broyden_update(self._dense.scaled(estimate, move.s, y), move.s, y, omega=omega)
        first = estimate.first & ~(dot(move.s, y) > 0)
        return ConicBFGSState(estimate._replace(h=h, first=first), gauge)

    def apply(self, state: ConicBFGSState, v: Array) -> Array:
        return self._dense.apply(state.estimate, v)

    def propose(self, state: ConicBFGSState, point: Point) -> Proposal:
        direction = -self.apply(state, point.g)
        return Proposal(direction, conic_trial(state.gauge, direction), state.gauge.hopeful)

    @property
    def is_dense(self) -> bool:
        return True
