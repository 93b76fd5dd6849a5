"""VSOn, from Tegos, *A Variable Storage Method for Conic Functions*, in O(mn) storage.

The first m updates of a cycle are kept, and make up H_m. Each later one is applied to H_m, carried
over to the current point by the collinear scaling, and is dropped at the next step. With a flat
gauge this is Buckley and LeNir's VSCG.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.linalg import divide, dot, max_abs
from conicjax.core.method import Point
from conicjax.core.operator import apply_or_keep
from conicjax.curvature.base import Curvature, Move, Proposal
from conicjax.curvature.conjugate import has_drifted
from conicjax.curvature.gauge import Gauge, GaugeState, conic_trial
from conicjax.curvature.storage import check_pairs
from conicjax.jaxtools.module import select, static
from conicjax.models.conic import Scaling


class Cycle(NamedTuple):
    nu: Array  # 1/(s·y) for each row, or 0 where the row is not in use
    omega: Array
    scale: Array  # of H₀
    age: Array  # the steps since the cycle began
    scaling: Scaling  # about the point to which H_m belongs
    gauge: GaugeState


class VariableStorageState(NamedTuple):
    s: Array  # m rows that are kept, and one for the passing update
    y: Array
    cycle: Cycle


class VariableStorage(Curvature[VariableStorageState]):
    gauge: Gauge
    memory: int = static()
    exact: bool = static(default=False)  # keep H₀ as it is

    def init(self, x: Array) -> VariableStorageState:
        check_pairs(self.memory, 2 * x.size, x)
        rows = jnp.broadcast_to(jnp.zeros_like(x), (self.memory + 1, x.size))
        return VariableStorageState(rows, rows, self._new_cycle(self.gauge.init(x)))

    def _new_cycle(self, gauge: GaugeState) -> Cycle:
        zeros = jnp.zeros_like(gauge.horizon)
        nu = jnp.zeros(self.memory + 1, zeros.dtype)
        one, age = jnp.ones((), zeros.dtype), jnp.zeros((), jnp.int32)
        return Cycle(
            nu=nu,
            omega=jnp.ones_like(nu),
            scale=one,
            age=age,
            scaling=Scaling(zeros, zeros),
            gauge=gauge,
        )

    def forget(self, state: VariableStorageState, x: Array) -> VariableStorageState:
        return state._replace(cycle=self._new_cycle(self.gauge.forget(state.cycle.gauge, x)))

    def note(self, state: VariableStorageState, move: Move) -> VariableStorageState:
        cycle = state.cycle
        return state._replace(cycle=cycle._replace(gauge=self.gauge.note(cycle.gauge, move)))

    def learn(self, state: VariableStorageState, move: Move) -> VariableStorageState:
        return self.absorb(state, move, jnp.asarray(True), jnp.asarray(False))

    def absorb(
        self, state: VariableStorageState, move: Move, accepted: Array, afresh: Array
    ) -> VariableStorageState:
        base = select(afresh, self.forget(state, move.old.x), state)
        cycle, row, y = self._advance(base, move, afresh)
        return VariableStorageState(
            state.s.at[row].set(jnp.where(accepted, move.s, state.s[row])),
            state.y.at[row].set(jnp.where(accepted, y, state.y[row])),
            select(accepted, cycle, self.note(state, move).cycle),
        )

    def _advance(
        self, state: VariableStorageState, move: Move, afresh: Array
    ) -> tuple[Cycle, Array, Array]:
        """The cycle after an accepted step, the row for that step, and its secant."""
        cycle, s, m = state.cycle, move.s, self.memory
        gauge, (y, omega) = self.gauge.read(cycle.gauge, move)
        offset = jnp.where(cycle.gauge.conic, cycle.scaling.offset, 0) + s
        scaling, inside = Scaling.behind(gauge.horizon, offset)
        drifted = has_drifted(scaling, move, lambda v: self._kept(state, v))
        stale = (cycle.age >= s.size + m) & ~gauge.conic & (not self.exact)
        restart = (cycle.age >= m) & (~inside | drifted | stale)
        cycle = select(restart, self._new_cycle(gauge), cycle)
        scaling = select(restart, Scaling.behind(gauge.horizon, s)[0], scaling)

        b, kept = dot(s, y), cycle.age < m
        scale = cycle.scale
        if not self.exact:
            size = max_abs(y)
            unit = divide(y, size)
            bottom = omega * size * dot(unit, apply_or_keep(self.initial, unit))
            # A user's H₀ is trusted for the first cycle.
            rescale = (restart | afresh | ((cycle.age == 0) & (self.initial is None))) & (b > 0)
            scale = divide(dot(s, unit), bottom, rescale & (bottom > 0), scale)
        row = jnp.minimum(cycle.age, m)
        cycle = Cycle(
            nu=cycle.nu.at[row].set(divide(1, b, b > 0)),
            omega=cycle.omega.at[row].set(jnp.where(kept, omega, 1)),
            scale=scale,
            age=cycle.age + 1,
            scaling=Scaling(*(jnp.where(kept, 0, part) for part in scaling)),
            gauge=gauge,
        )
        return cycle, row, y

    def _down(self, state: VariableStorageState, q: Array, row: Array | int) -> tuple[Array, Array]:
        alpha = state.cycle.nu[row] * dot(state.s[row], q)
        return q - alpha * state.y[row], alpha

    def _up(self, state: VariableStorageState, q: Array, row: Array | int, alpha: Array) -> Array:
        q = state.cycle.omega[row] * q
        return q + (alpha - state.cycle.nu[row] * dot(state.y[row], q)) * state.s[row]

    def _kept(self, state: VariableStorageState, v: Array) -> Array:
        """H_m v, by the two-loop recursion."""
        rows = jnp.arange(self.memory, dtype=jnp.int32)
        q, alphas = lax.scan(lambda q, row: self._down(state, q, row), v, rows, reverse=True)
        q = state.cycle.scale * apply_or_keep(self.initial, q)
        return lax.scan(lambda q, pair: (self._up(state, q, *pair), None), q, (rows, alphas))[0]

    def apply(self, state: VariableStorageState, v: Array) -> Array:
        """(5.13), with the scaling referred to the point of H_m and applied on both sides."""
        scaling = state.cycle.scaling
        q, alpha = self._down(state, v, self.memory)
        q = scaling.direction_in_x(self._kept(state, scaling.gradient_in_w(q)))
        return self._up(state, q, self.memory, alpha)

    def propose(self, state: VariableStorageState, point: Point) -> Proposal:
        direction, gauge = -self.apply(state, point.g), state.cycle.gauge
        return Proposal(direction, conic_trial(gauge, direction), gauge.hopeful)
