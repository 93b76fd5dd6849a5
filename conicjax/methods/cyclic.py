"""The phases that the extended-conic methods share.

Probes test the model. If it holds, a *plan* leads one cycle of steps, which ends at the model's
minimiser. If not, an ordinary method takes over, and the probes return at growing intervals.

The phases that wait for an evaluation are in capitals:

    START, JUMP       ─► between cycles
    between cycles    ─► PROBE, or hand_over while a wait is running
    PROBE ↺           ─► fit ─► begin if the model holds; PROBE with shorter probes; else end
    begin             ─► propose ─► SEARCH, or end once the cycle is over
    SEARCH ↺ (MIDDLE) ─► learn ─► propose, or begin after a cycle that proved the model
                      ─► end if the search failed
    end               ─► JUMP if a probe lay lower, else between cycles
    hand_over         ─► FALLBACK ↺ ─► between cycles
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.linalg import divide, dot, max_abs, norm
from conicjax.core.method import M, Method, Point, Setting, StepInfo
from conicjax.jaxtools.module import select
from conicjax.methods.plan import Plan, PlannedSearch, PlannedStep, Q, is_negligible
from conicjax.models.extended_triangle import exact_step, in_range
from conicjax.search.backtracking import Backtracking, BacktrackingState
from conicjax.search.base import Line
from conicjax.search.bracket import BracketState
from conicjax.search.exact import Exact
from conicjax.search.line import line_along
from conicjax.search.probes import Probes

EXACT, LOOSE = Exact(), Backtracking()

# A hyperplane is left after this many steps in which neither f nor |g| fell measurably. The rest
# of the gradient may be large, so the stopping rule must not take them for the rounding floor.
IDLE_STEPS = 4


class Phase(enum.IntEnum):
    # These wait for an evaluation.
    START = 0
    PROBE = 1
    SEARCH = 2
    MIDDLE = 3  # the midpoint of the last step, for a ratio of σ
    JUMP = 4  # a step to a probe that is lower than the iterate
    FALLBACK = 5
    # These pass within one turn, in this order.
    FIT = 6
    LEARN = 7
    BEGIN = 8
    PROPOSE = 9
    END = 10
    HAND_OVER = 11


class CycleRecord(NamedTuple):
    """The scales of the problem, and how the model has fared."""

    steepest: Array  # the largest max|g| at an iterate
    travel: Array  # the sum of max|s| over the steps
    bend: Array  # the curvature along the last step
    opening: Array  # max|g| at the start of this cycle
    least: Array  # max|g| at the last step of this cycle that made progress
    idle: Array  # steps since then
    rounds: Array  # of probes
    wait: Array  # steps of the fallback until the next probes
    setbacks: Array
    weak: Array  # the last cycle gained little
    trusted: Array  # the last fit passed


class CyclicState(NamedTuple, Generic[Q, M]):
    point: Point
    phase: Array
    record: CycleRecord
    probes: Probes
    lowest: Point  # of all that were evaluated outside the fallback
    plan: Q
    planned: PlannedSearch
    searches: tuple[BracketState, BacktrackingState]
    predicted: Array  # this search has tried the model's own step
    third_t: Array  # the step length of `step.third`, or 0
    step: PlannedStep
    fallback: M


def _go(state: CyclicState[Q, M], phase: Phase | Array, **changes: Any) -> CyclicState[Q, M]:
    return state._replace(phase=jnp.asarray(phase, jnp.int32), **changes)


def _start_searches(line: Line) -> tuple[BracketState, BacktrackingState]:
    return EXACT.start(line), LOOSE.start(line)


def _either(condition: Array, if_true: Phase | Array, if_false: Phase | Array) -> Array:
    return jnp.where(condition, jnp.int32(if_true), jnp.int32(if_false))


def _during(
    state: CyclicState[Q, M], phase: Phase, work: Callable[..., CyclicState[Q, M]]
) -> CyclicState[Q, M]:
    return lax.cond(state.phase == int(phase), work, lambda same: same, state)


class Cyclic(Method[CyclicState[Q, M]]):
    """Only the fallback can stall, so a failure never rests on the model."""

    plan: Plan[Q]
    fallback: Method[M]

    def specialise(self, n: int, bounded: bool) -> Method:
        if bounded:
            return self
        fallback = self.fallback.specialise(n, bounded)
        # With one variable a cycle is one search, which needs no model.
        return fallback.replace(name=self.name) if n == 1 else self.replace(fallback=fallback)

    def init(self, x: Array) -> CyclicState[Q, M]:
        point, no = Point.blank(x), jnp.zeros((), bool)
        zero, none = point.f, jnp.zeros((), jnp.int32)
        return CyclicState(
            point=point,
            phase=none + int(Phase.START),
            record=CycleRecord(
                steepest=zero,
                travel=zero,
                bend=zero,
                opening=zero,
                least=zero,
                idle=none,
                rounds=none,
                wait=none,
                setbacks=none,
                weak=no,
                trusted=no,
            ),
            probes=Probes.blank(x, self.plan.probes),
            lowest=point,
            plan=self.plan.init(x),
            planned=PlannedSearch(point.g, no, no),
            searches=_start_searches(line_along(point, point.g)),
            predicted=no,
            third_t=zero,
            step=PlannedStep.blank(point),
            fallback=self.fallback.init(x),
        )

    def rebase(self, state: CyclicState[Q, M], x: Array) -> CyclicState[Q, M]:
        return _go(state, Phase.START, point=Point.blank(x))

    def _t(self, state: CyclicState[Q, M]) -> Array:
        exact, loose = state.searches
        return jnp.where(state.planned.exact, exact.t, loose.t)

    def ask(self, state: CyclicState[Q, M], setting: Setting) -> Array:
        x, probes = state.point.x, state.probes
        choices = [
            x,
            x + probes.length * self.plan.offset(state.point, state.record.rounds, probes.taken),
            x + self._t(state) * state.planned.direction,
            (state.step.old.x + x) / 2,
            state.lowest.x,
            self.fallback.ask(state.fallback, setting),
        ]
        return lax.select_n(state.phase, *choices)

    def tell(
        self, state: CyclicState[Q, M], point: Point, setting: Setting
    ) -> tuple[CyclicState[Q, M], StepInfo]:
        old, phase = state.point, state.phase
        state = state._replace(lowest=select(point.f < state.lowest.f, point, state.lowest))
        # A middle ends a search, a jump arrives as the start does, and the fallback comes below.
        takers: dict[tuple[Phase, ...], Callable[..., CyclicState[Q, M]]] = {
            (Phase.START, Phase.JUMP): self._arrive,
            (Phase.PROBE,): self._probe,
            (Phase.SEARCH, Phase.MIDDLE): self._search,
            (Phase.FALLBACK,): lambda state, point, setting: state,
        }
        branch_of = {each: i for i, phases in enumerate(takers) for each in phases}
        which = jnp.array([branch_of[each] for each in sorted(branch_of)], jnp.int32)[phase]
        branches = [functools.partial(f, point=point, setting=setting) for f in takers.values()]
        state = lax.switch(which, branches, state)
        searched = (state.phase == int(Phase.LEARN)) | (state.phase == int(Phase.MIDDLE))
        stepped = ((phase == int(Phase.SEARCH)) & searched) | (phase == int(Phase.JUMP))

        stages = {
            Phase.FIT: self._fit,
            Phase.LEARN: self._learn,
            Phase.BEGIN: self._begin,
            Phase.PROPOSE: self._propose,
            Phase.END: self._end,
        }
        for stage, work in stages.items():
            state = _during(state, stage, functools.partial(work, setting=setting))
        state, info = self._fall_back(state, point, setting)

        stepped |= info.stepped
        record = state.record._replace(
            steepest=jnp.maximum(state.record.steepest, max_abs(state.point.g)),
            travel=state.record.travel + jnp.where(stepped, max_abs(state.point.x - old.x), 0),
        )
        return state._replace(record=record), info._replace(stepped=stepped)

    def _resume(self, state: CyclicState[Q, M]) -> CyclicState[Q, M]:
        """Between cycles. The result is the lowest point seen, so the iterate must not lag it."""
        phase = _either(state.record.wait > 0, Phase.HAND_OVER, Phase.PROBE)
        record = state.record._replace(rounds=state.record.rounds + 1)
        return _go(state, phase, probes=state.probes.begin(), record=record)

    def _arrive(
        self, state: CyclicState[Q, M], point: Point, setting: Setting
    ) -> CyclicState[Q, M]:
        here = select(jnp.isfinite(point.f), point, state.point)
        state = state._replace(point=here, lowest=here, probes=state.probes.sized(here))
        return self._resume(state)

    def _probe(self, state: CyclicState[Q, M], point: Point, setting: Setting) -> CyclicState[Q, M]:
        probes = state.probes.record(state.point, point, state.record.steepest)
        phase = _either(probes.is_complete | probes.is_spent, Phase.FIT, Phase.PROBE)
        return _go(state, phase, probes=probes)

    def _fit(self, state: CyclicState[Q, M], setting: Setting) -> CyclicState[Q, M]:
        probes, record = state.probes, state.record
        plan, holds = self.plan.fit(state.plan, state.point, probes.points, setting)
        holds &= probes.is_complete
        shorter = probes.shorten(record.steepest)
        again = ~holds & ~shorter.is_complete & ~shorter.is_spent
        return _go(
            state,
            _either(holds, Phase.BEGIN, _either(again, Phase.PROBE, Phase.END)),
            plan=plan,
            probes=select(again, shorter, probes),
            record=record._replace(bend=probes.bend, trusted=holds),
        )

    def _begin(self, state: CyclicState[Q, M], setting: Setting) -> CyclicState[Q, M]:
        record, size = state.record, max_abs(state.point.g)
        plan = self.plan.begin(state.plan, state.point, record.bend, setting)
        record = record._replace(opening=size, least=size, idle=jnp.zeros_like(record.idle))
        return _go(state, Phase.PROPOSE, plan=plan, record=record)

    def _propose(self, state: CyclicState[Q, M], setting: Setting) -> CyclicState[Q, M]:
        point, record = state.point, state.record
        planned = self.plan.propose(state.plan, point)
        slope = dot(point.g, planned.direction)
        usable = (slope != 0) & jnp.isfinite(slope)
        # An indefinite H or an inexact step can leave the direction uphill.
        direction = jnp.where(usable, -jnp.sign(slope) * planned.direction, 0)
        size = norm(direction)
        # The probes' length keeps the search local: far away, F may fall again.
        stride = divide(divide(jnp.where(usable, jnp.abs(slope), 0), size), record.bend)
        t = jnp.where(planned.unit, 1, divide(jnp.minimum(stride, state.probes.length), size))
        line = line_along(point, direction, t)
        # A solve must not converge while a lower point is known.
        settling = max_abs(point.g) <= setting.eps**0.25 * record.steepest
        over = self.plan.is_done(state.plan) | ~usable | (settling & self._lags(state, setting))
        return _go(
            state,
            _either(over, Phase.END, Phase.SEARCH),
            planned=planned._replace(direction=direction),
            searches=_start_searches(line),
            predicted=jnp.zeros((), bool),
            third_t=jnp.zeros_like(t),
            step=PlannedStep.blank(point),
        )

    def _search(
        self, state: CyclicState[Q, M], point: Point, setting: Setting
    ) -> CyclicState[Q, M]:
        """Take in a trial, or the middle of the step that was just accepted."""
        step, t, direction = state.step, self._t(state), state.planned.direction
        inside = jnp.isfinite(point.f) & self.plan.admits(state.plan, point.x)
        f, slope = (
            jnp.where(inside, point.f, jnp.inf),
            jnp.where(inside, dot(point.g, direction), 0),
        )
        noise = setting.noise(step.old.f)
        exact, exact_info = EXACT.tell(state.searches[0], f, slope, noise)
        loose, loose_info = LOOSE.tell(state.searches[1], f, slope, noise)
        info = select(state.planned.exact, exact_info, loose_info)

        # An earlier trial serves as the third point, unless it is too near an end.
        fraction = divide(state.third_t, t)
        apart = (fraction > 0.05) & (fraction < 20) & (jnp.abs(fraction - 1) > 0.05)
        middle = state.phase == int(Phase.MIDDLE)
        step = select(
            middle,
            step._replace(third=point, fraction=jnp.full_like(t, 0.5)),
            step._replace(new=point, fraction=jnp.where(apart, fraction, 0)),
        )
        step = step._replace(ratio=jnp.where(inside, self.plan.ratio(state.plan, step, setting), 0))
        lacking = (step.ratio == 0) & ~apart & self.plan.needs_third(state.plan, step, setting)
        taken = _go(
            state, _either(lacking & ~middle, Phase.MIDDLE, Phase.LEARN), point=step.new, step=step
        )

        # Once a ratio of σ is known, an exact search starts again from the model's minimiser.
        line = line_along(step.old, direction)
        best = t * exact_step(step.ratio, line.slope, slope)
        predict = (step.ratio > 0) & (best > 0) & jnp.isfinite(best) & ~state.predicted
        keep = inside & ~apart
        going_on = _go(
            state,
            _either(info.failed, Phase.END, Phase.SEARCH),
            searches=(select(predict, EXACT.start(line._replace(t=best)), exact), loose),
            predicted=state.predicted | predict,
            step=select(keep, step._replace(third=point), step),
            third_t=jnp.where(keep, t, state.third_t),
        )
        return select(middle | info.accepted, taken, going_on)

    def _learn(self, state: CyclicState[Q, M], setting: Setting) -> CyclicState[Q, M]:
        step, along = state.step, in_range(state.step.d)
        bend = divide(dot(along, step.new.g - step.old.g), dot(along, step.d))
        record, steepness = state.record, max_abs(step.new.g)
        fell = step.old.f - step.new.f > setting.noise(step.old.f)
        progress = fell | (steepness < 0.5 * record.least)
        record = record._replace(
            bend=jnp.where(bend > 0, bend, record.bend),
            least=jnp.where(progress, steepness, record.least),
            idle=jnp.where(progress, 0, record.idle + 1),
        )
        stuck = is_negligible(step.d, step.new.x, setting) | (record.idle >= IDLE_STEPS)
        plan = self.plan.learn(state.plan, step, stuck, setting)
        # A model that has just done so well needs no new probes.
        proved = self.plan.is_done(plan) & (steepness <= setting.eps**0.4 * record.opening)
        phase = _either(proved & ~self._lags(state, setting), Phase.BEGIN, Phase.PROPOSE)
        return _go(state, phase, plan=plan, record=record)

    def _lags(self, state: CyclicState[Q, M], setting: Setting) -> Array:
        return state.lowest.f < state.point.f - setting.noise(state.point.f)

    def _end(self, state: CyclicState[Q, M], setting: Setting) -> CyclicState[Q, M]:
        """After a cycle, whole or broken off, or after a rejected fit."""
        record, n = state.record, state.point.x.size
        # One weak cycle is the singular case. Two in a row speak against the model.
        weak = max_abs(state.point.g) > 0.1 * record.opening
        setback = ~record.trusted | ~self.plan.is_done(state.plan) | (weak & record.weak)
        wait = jnp.minimum(max(n, 10) * 4.0 ** record.setbacks.astype(jnp.float32), 1e9)
        record = record._replace(
            wait=jnp.where(setback, wait.astype(jnp.int32), 0),
            setbacks=record.setbacks + setback.astype(jnp.int32),
            weak=weak & ~setback,
        )
        state = state._replace(record=record)
        return select(self._lags(state, setting), _go(state, Phase.JUMP), self._resume(state))

    def _fall_back(
        self, state: CyclicState[Q, M], point: Point, setting: Setting
    ) -> tuple[CyclicState[Q, M], StepInfo]:
        entering = state.phase == int(Phase.HAND_OVER)

        def turn(state: CyclicState[Q, M]) -> tuple[CyclicState[Q, M], StepInfo]:
            # The iterate is evaluated already, so taking over costs no turn.
            rebased = self.fallback.rebase(state.fallback, state.point.x)
            own, told = select(entering, (rebased, state.point), (state.fallback, point))
            own, info = self.fallback.tell(own, told, setting)
            wait = state.record.wait - info.stepped.astype(jnp.int32)
            record = state.record._replace(wait=wait)
            state = _go(state, Phase.FALLBACK, point=own.point, fallback=own, record=record)
            # By now the path shows the scale of the problem better than x₀ did.
            reach = record.travel * told.x.size**0.5
            length = jnp.minimum(state.probes.length, reach)
            probing = state._replace(lowest=own.point, probes=state.probes._replace(length=length))
            return select(wait == 0, self._resume(probing), state), info

        def rest(state: CyclicState[Q, M]) -> tuple[CyclicState[Q, M], StepInfo]:
            return state, StepInfo(stepped=jnp.zeros((), bool), stalled=jnp.zeros((), bool))

        return lax.cond(entering | (state.phase == int(Phase.FALLBACK)), turn, rest, state)

    def inverse_hessian(self, state: CyclicState[Q, M], v: Array) -> Array | None:
        own = self.plan.inverse_hessian(state.plan, v)
        if own is None:
            return None
        other = self.fallback.inverse_hessian(state.fallback, v)
        return select(state.record.trusted, own, other)

    @property
    def is_dense(self) -> bool:
        return self.fallback.is_dense
