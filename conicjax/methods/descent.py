"""A curvature model joined to a line search: the shape of most methods."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.box import free_gradient
from conicjax.core.linalg import sums
from conicjax.core.method import Measured, Method, Point, Setting, StepInfo
from conicjax.core.operator import Operator
from conicjax.curvature.base import C, Curvature, Move, Proposal
from conicjax.jaxtools.conditional import only_if
from conicjax.jaxtools.module import select, where
from conicjax.search.base import Line, S, Search, SearchInfo
from conicjax.search.line import line_along, restart_along


class DescentState(NamedTuple, Generic[C, S]):
    point: Point
    direction: Array
    search: S
    curvature: C
    starting: Array  # the next point told becomes the iterate
    afresh: Array  # this search is by steepest descent, and the model starts again from its step
    drop: Array  # −g·s of the last step, which sizes the first trial of a restart


class Descent(Method[DescentState[C, S]]):
    """A failed search or an uphill direction restarts along −g. If that fails too, it stalls."""

    curvature: Curvature[C]
    search: Search[S]

    def init(self, x: Array) -> DescentState[C, S]:
        point, direction = Point.blank(x), jnp.zeros_like(x)
        zero = point.f
        search = self.search.start(
            Line(f=zero, slope=zero, t=zero, resolution=zero, refine=jnp.asarray(False))
        )
        afresh = jnp.asarray(self.curvature.initial is None)
        curvature = self.curvature.init(x)
        return DescentState(
            point=point,
            direction=direction,
            search=search,
            curvature=curvature,
            starting=jnp.asarray(True),
            afresh=afresh,
            drop=point.f,
        )

    def rebase(self, state: DescentState[C, S], x: Array) -> DescentState[C, S]:
        return state._replace(
            point=Point.blank(x),
            direction=jnp.zeros_like(x),
            starting=jnp.asarray(True),
            afresh=state.afresh & (state.drop <= 0),
        )

    def adopt(self, state: DescentState[C, S], measured: Measured) -> DescentState[C, S]:
        if (curvature := self.curvature.adopt(state.curvature, measured)) is None:
            return state
        return state._replace(curvature=curvature, afresh=jnp.asarray(False))

    def ask(self, state: DescentState[C, S], setting: Setting) -> Array:
        return state.point.x + state.search.t * state.direction

    def tell(
        self, state: DescentState[C, S], point: Point, setting: Setting
    ) -> tuple[DescentState[C, S], StepInfo]:
        return self._turn(state, point, setting)

    def judge(
        self, state: DescentState[C, S], point: Point, setting: Setting
    ) -> tuple[S, SearchInfo, Array]:
        """What the search makes of a trial, and −g·s for the step to it."""
        old = state.point
        slope, drop = sums(
            point.g * self._heading(point, state.direction, setting), old.g * (old.x - point.x)
        )
        return *self.search.tell(state.search, point.f, slope, setting.noise(old.f)), drop

    def learn(
        self,
        state: DescentState[C, S],
        point: Point,
        setting: Setting,
        usable: Array,
        accepted: Array,
    ) -> C:
        """The curvature model after a trial."""
        old, t = state.point, where(usable, state.search.t, 0)
        trial, noise = select(usable, point, old), setting.noise(old.f)
        if not self.curvature.reads_rejected:
            trial = point._replace(f=trial.f)  # which spares two passes over the vectors
        move = Move(old=old, new=trial, direction=state.direction, t=t, noise=noise)
        return self.curvature.absorb(
            state.curvature, self._free_move(move, setting), accepted, state.afresh
        )

    def _turn(
        self, state: DescentState[C, S], point: Point, setting: Setting, step: Array | None = None
    ) -> tuple[DescentState[C, S], StepInfo]:
        """A `step` from the point, unless it is 0, overrules the curvature model's."""
        old, (search, info, drop) = state.point, self.judge(state, point, setting)
        finite, searching = jnp.isfinite(point.f), ~state.starting
        accepted, failed = (searching & flag for flag in info)
        curvature = self.learn(state, point, setting, searching & finite, accepted)
        drop = where(accepted, drop, state.drop)

        here = select(accepted | (state.starting & finite), point, old)
        renew = accepted | failed | state.starting
        proposal = self._propose(curvature, here, setting)
        led = accepted
        if step is not None:
            led |= (offered := jnp.any(step != 0))
            proposal = proposal._replace(direction=where(offered, step, proposal.direction))
        line = line_along(here, proposal.direction, proposal.t, proposal.refine)
        uphill = ~((line.slope < 0) & jnp.isfinite(line.slope))
        afresh = (state.afresh & ~led) | failed | (renew & uphill)

        def restart() -> tuple[C, Array, Line]:
            begun = self.curvature.begin(curvature, here, state.starting & state.afresh)
            free = here._replace(g=free_gradient(setting.box, here.x, here.g))
            direction = self.curvature.steepest(begun, free.g)
            return begun, *restart_along(free, direction, drop, proposal.refine)

        direction = where(renew, proposal.direction, state.direction)
        curvature, direction, line = only_if(renew & afresh, restart, (curvature, direction, line))

        new = DescentState(
            point=here,
            direction=direction,
            search=select(renew, self.search.start(line), search),
            curvature=curvature,
            starting=jnp.asarray(False),
            afresh=afresh,
            drop=drop,
        )
        return new, StepInfo(stepped=accepted, stalled=failed & state.afresh)

    def _heading(self, point: Point, direction: Array, setting: Setting) -> Array:
        """The derivative of the search's path at a trial."""
        return direction

    def _free_move(self, move: Move, setting: Setting) -> Move:
        """The move as the curvature model is to see it."""
        return move

    def _propose(self, curvature: C, point: Point, setting: Setting) -> Proposal:
        return self.curvature.propose(curvature, point)

    def inverse_hessian(self, state: DescentState[C, S], v: Array) -> Array | None:
        return self.curvature.apply_at(state.curvature, state.point.x, v)

    def hessian_diagonal(self, state: DescentState) -> Array | None:
        return self.curvature.hessian_diagonal(state.curvature)

    @property
    def preconditioner(self) -> Operator | None:
        return self.curvature.initial

    @property
    def is_dense(self) -> bool:
        return self.curvature.is_dense

    @property
    def reads_rejected(self) -> bool:
        return self.curvature.reads_rejected
