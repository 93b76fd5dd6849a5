"""One turn of a solve: tell the method, keep the best point, count, and decide the status.

The engine evaluates nothing, so the compiled loop, a batch's lanes and a host loop all share it.
"""

from typing import Any, Generic, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from conicjax.core.box import free_gradient, make_box
from conicjax.core.layout import Layout
from conicjax.core.linalg import max_abs, sums
from conicjax.core.method import M, Method, Point, Setting, prepare
from conicjax.core.status import Status
from conicjax.engine.boundary import hold_infinite_slopes, read_on_bounds, step_inside
from conicjax.engine.curvature_probes import is_complete
from conicjax.engine.evidence import DESCEND, EvidenceState, Finding, examine
from conicjax.engine.history import History, blank_history, record
from conicjax.engine.objective import Outputs
from conicjax.engine.options import NO_LIMIT, Options
from conicjax.engine.stopping import Stopping, TerminationState, Turn, count
from conicjax.jaxtools.conditional import only_if
from conicjax.jaxtools.module import Module, select, static, where


class Summary(NamedTuple):
    """All that a result is made from."""

    best: Point
    outputs: Outputs
    status: Array
    num_steps: Array
    num_evals: Array
    history: History | None


class Outcome(NamedTuple):
    """What the stages of a turn hand on."""

    status: Array
    unproven: Array  # that status is a success which needs evidence
    first: Array  # the point evaluated is the start
    better: Array  # it is the best so far
    stepped: Array


class EngineState(Module, Generic[M]):
    """Users save these, so a change of any field within needs a step in `solve/upgrade.py`."""

    summary: Summary
    method: M
    termination: TerminationState
    evidence: EvidenceState
    initial_value: Array  # f at the start, which no result may exceed; +∞ until it is known
    inset: Array | None  # with bounds, the variables whose slope is read just inside them

    def with_status(self, status: Array) -> Self:
        return self.replace(summary=self.summary._replace(status=status))


class Engine(Module, Generic[M]):
    method: Method[M]
    stopping: Stopping
    setting: Setting
    max_steps: Array
    max_evals: Array
    layout: Layout = static()
    history_steps: int | None = static()

    @classmethod
    def build(
        cls, method: Method[M], options: Options, layout: Layout, value_dtype: DTypeLike
    ) -> Self:
        """The engine for one problem. `value_dtype` is that of the objective's value."""

        def scalar(name: str, dtype: DTypeLike, missing: int | None = None) -> Any:
            given: Any = getattr(options, name)
            given = missing if given is None else given
            if jnp.ndim(0 if given is None else given) != 0:
                raise ValueError(f"{name} must be a scalar, got shape {jnp.shape(given)}.")
            return None if given is None else jnp.asarray(given).astype(dtype)

        box = make_box(options.bounds, layout)
        eps = max(float(jnp.finfo(dtype).eps) for dtype in (value_dtype, layout.dtype))
        tolerances = {name: scalar(name, layout.dtype) for name in ("gtol", "xtol", "ftol")}
        return cls(
            method=prepare(method, layout, bounded=box is not None),
            stopping=Stopping(x_eps=layout.eps, **tolerances),
            setting=Setting(eps=eps, box=box),
            max_steps=scalar("max_steps", jnp.int32, NO_LIMIT),
            max_evals=scalar("max_evals", jnp.int32, NO_LIMIT),
            layout=layout,
            history_steps=options.step_bound if options.history else None,
        )

    def init(self, x: Array, outputs: Outputs) -> EngineState[M]:
        """The state before any evaluation. `outputs` gives the shapes of what `fun` returns."""
        if (box := self.setting.box) is not None:
            x = jnp.where(box.is_valid(), box.project(x), x)
        zero = jnp.zeros((), jnp.int32)
        history = None if self.history_steps is None else blank_history(x, self.history_steps)
        summary = Summary(
            best=Point.blank(x),
            outputs=outputs,
            status=zero + int(Status.RUNNING),
            num_steps=zero,
            num_evals=zero,
            history=history,
        )
        return EngineState(
            summary=summary,
            method=self.method.init(x),
            termination=self.stopping.init(x, early=is_complete(x)),
            evidence=EvidenceState.blank(x),
            initial_value=jnp.full((), jnp.inf, x.dtype),
            inset=None if box is None else jnp.zeros_like(x, bool),
        )

    def ask(self, state: EngineState[M]) -> Array:
        """The next point to evaluate. A finished lane of a batch idles at its result."""
        x = self.layout.round(self.method.ask(state.method, self.setting))
        x = where(is_running(state) & jnp.isfinite(state.initial_value), x, state.summary.best.x)
        return (
            x
            if state.inset is None
            else step_inside(self.setting.box, self.layout, state.termination.start, state.inset, x)
        )

    def tell(self, state: EngineState[M], raw: Point, outputs: Outputs) -> EngineState[M]:
        """Take in one evaluation. Once a solve has ended, its summary no longer changes."""
        state, raw, again = self._mind_bounds(state, raw)
        point, stationary = self._screen(raw)
        advanced, outcome = self._advance(state, point, stationary)
        if again is not None:
            advanced, outcome = self._ask_again(advanced, outcome, raw, again)
        reviewed, outcome = self._review(advanced, point, outcome)
        return self._record(reviewed, raw, outputs, outcome)

    def _mind_bounds(
        self, state: EngineState[M], raw: Point
    ) -> tuple[EngineState[M], Point, Array | None]:
        """Also whether a slope on a bound has to be read again, from just inside it."""
        if state.inset is None:
            return state, raw, None
        raw, unknown = read_on_bounds(
            self.setting.box, self.layout, state.termination.start, state.inset, raw
        )
        again = jnp.any(unknown & ~state.inset) & jnp.isfinite(raw.f)
        return state.replace(inset=state.inset | (unknown & again)), raw, again

    def _screen(self, raw: Point) -> tuple[Point, Array]:
        """The point as methods are told it, and whether g meets gtol, or is zero."""
        point = raw._replace(g=hold_infinite_slopes(self.setting.box, raw))
        flawed = ~(jnp.isfinite(point.x) & jnp.isfinite(point.g))
        steep = self.stopping.is_steep(point, self.setting)
        flaws, slopes = sums(count(flawed, raw.x), count(steep, raw.x))
        finite = (flaws == 0) & jnp.isfinite(raw.f)
        return point.screened(finite), finite & (slopes == 0)

    def _advance(
        self, state: EngineState[M], point: Point, stationary: Array
    ) -> tuple[EngineState[M], Outcome]:
        """Tell the method, and see what the stopping tests make of its turn."""
        best, first, probing = state.summary.best, is_first(state), state.evidence.is_open
        setting = self.setting.replace(rounding=state.termination.rounding)
        method, info = self.method.tell(state.method, point, setting)
        fall = where(
            first | ~jnp.isfinite(point.f), 0, state.initial_value - where(first, 0, point.f)
        )
        turn = Turn(state.method.point, point, info, self.method.ask(method, self.setting), fall)
        termination, status = self.stopping.judge(
            *lax.stop_gradient((state.termination, turn, self.setting))
        )
        if self.stopping.gtol is None:
            stationary &= ~probing
        # Between values that differ only by rounding, the later iterate has the better gradient.
        noise = self.setting.noise(best.f)
        level = point.f <= jnp.minimum(best.f + noise, state.initial_value)
        lower = point.f < best.f - where(probing, noise, 0)
        better = first | lower | (level & (info.stepped | stationary))
        arrived = better & stationary
        status = where(arrived, Status.CONVERGED, where(first | probing, Status.RUNNING, status))

        invalid = ~jnp.isfinite(point.f)
        if self.setting.box is not None:
            invalid |= ~self.setting.box.is_valid()
        status = where(first & invalid, Status.NONFINITE, status)
        # The user's own tolerances mean what they say, and need no evidence.
        unproven = status == int(Status.PRECISION_LIMIT)
        if self.stopping.gtol is None:
            unproven |= (status == int(Status.CONVERGED)) & (arrived | self.stopping.is_default)
        outcome = Outcome(
            status=status,
            unproven=unproven,
            first=first,
            better=better,
            stepped=~first & (info.stepped | arrived),
        )
        initial_value = where(first, point.f, state.initial_value)
        return state.replace(
            method=method, termination=termination, initial_value=initial_value
        ), outcome

    def _ask_again(
        self, state: EngineState[M], outcome: Outcome, raw: Point, again: Array
    ) -> tuple[EngineState[M], Outcome]:
        """Go on from a lower point whose slope on a bound is unknown."""
        again &= (raw.f < state.summary.best.f) | outcome.first
        again &= ~state.evidence.is_open & self.setting.box.is_valid()
        method = select(again, self.method.rebase(state.method, raw.x), state.method)
        status = where(again, Status.RUNNING, outcome.status)
        return state.replace(method=method), outcome._replace(
            status=status, unproven=outcome.unproven & ~again
        )

    def _review(
        self, state: EngineState[M], point: Point, outcome: Outcome
    ) -> tuple[EngineState[M], Outcome]:
        """Hold a success back until there is evidence. The method is started anew at each probe."""
        evidence, termination, best = state.evidence, state.termination, state.summary.best
        probing = evidence.is_open & (outcome.status == int(Status.RUNNING))
        due = is_running(state) & (probing | outcome.unproven)

        def find() -> Finding:
            held = best._replace(g=hold_infinite_slopes(self.setting.box, best))
            base = select(outcome.better & ~probing, point, held)
            fall = state.initial_value - base.f
            # What the steps have shown holds at the iterate, not at a lower trial elsewhere.
            astray = ~probing & (state.method.point.f > base.f + abs(base.f))
            known = termination._replace(stiffness=where(astray, 0, termination.stiffness))
            return examine(
                evidence, outcome.status, base, point, fall, self.stopping, known, self.setting
            )

        nothing = Finding(evidence, termination, outcome.status, point.x, jnp.zeros((), bool))
        evidence, termination, status, target, adopted = only_if(due, find, nothing)
        goes_on = adopted & ~evidence.is_open & (status == int(Status.RUNNING))
        doubted = evidence.is_open & (evidence.phase == DESCEND)
        restarted = self.method.rebase(state.method, target)
        restarted = self.method.rescale(restarted, where(doubted, termination.stiffness, 0))
        method = select(due & ~goes_on, restarted, state.method)
        state = state.replace(method=method, termination=termination, evidence=evidence)
        better, stepped = outcome.better | adopted, outcome.stepped | adopted
        return state, outcome._replace(status=status, better=better, stepped=stepped)

    def _record(
        self, state: EngineState[M], raw: Point, outputs: Outputs, outcome: Outcome
    ) -> EngineState[M]:
        """Keep the best point, count, and apply the limits."""
        summary, running = state.summary, is_running(state)
        kept = (summary.best, summary.outputs)
        best, outputs = select(running & outcome.better, (raw, outputs), kept)
        stepped = running & outcome.stepped
        summary = summary._replace(
            best=best,
            outputs=outputs,
            status=where(running, outcome.status, summary.status),
            num_steps=summary.num_steps + stepped.astype(jnp.int32),
            num_evals=summary.num_evals + running.astype(jnp.int32),
        )
        if summary.history is not None:
            when = stepped | (running & outcome.first)
            history = record(summary.history, summary.num_steps, self.history_row(summary), when)
            summary = summary._replace(history=history)
        return state.replace(summary=self.limit(summary))

    def history_row(self, summary: Summary) -> History:
        x, f, g = summary.best
        return History(
            value=f,
            grad_norm=max_abs(free_gradient(self.setting.box, x, g)),
            num_evals=summary.num_evals,
            x=x,
        )

    def limit(self, summary: Summary) -> Summary:
        """Stop a running solve that has reached a limit."""
        status = jnp.where(
            summary.num_evals >= self.max_evals, int(Status.MAX_EVALS), summary.status
        )
        status = jnp.where(summary.num_steps >= self.max_steps, int(Status.MAX_STEPS), status)
        running = summary.status == int(Status.RUNNING)
        return summary._replace(status=jnp.where(running, status, summary.status))

    def resume(self, state: EngineState[M]) -> EngineState[M]:
        """Reopen a solve that stopped at a limit or a gtol that this engine goes beyond."""
        summary, stopping = state.summary, self.stopping
        reopen = (summary.status == int(Status.MAX_STEPS)) | (
            summary.status == int(Status.MAX_EVALS)
        )
        if stopping.gtol is not None and stopping.xtol is None and stopping.ftol is None:
            unmet = jnp.any(stopping.is_steep(summary.best, self.setting))
            reopen |= (summary.status == int(Status.CONVERGED)) & unmet
        status = jnp.where(reopen, int(Status.RUNNING), summary.status)
        return state.replace(summary=self.limit(summary._replace(status=status)))


def is_running(state: EngineState[M]) -> Array:
    return state.summary.status == int(Status.RUNNING)


def is_first(state: EngineState[M]) -> Array:
    """Whether f at the start is still unknown."""
    return state.initial_value == jnp.inf
