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
from conicjax.core.method import M, Method, Point, Setting, Spare, prepare
from conicjax.core.status import Status
from conicjax.engine.boundary import Inset, hold_infinite_slopes, unknown_slopes
from conicjax.engine.evidence.claim import DESCEND, MEASURE, EvidenceState, Finding, examine
from conicjax.engine.evidence.curvature import is_complete, with_newtons_derivative
from conicjax.engine.evidence.site import survey_site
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
            stopping=Stopping(x_eps=layout.eps, norm=options.norm, **tolerances),
            setting=Setting(eps=eps, box=box, nonnegative=method.needs == "jacobian"),
            max_steps=scalar("max_steps", jnp.int32, NO_LIMIT),
            max_evals=scalar("max_evals", jnp.int32, NO_LIMIT),
            layout=layout,
            history_steps=options.step_bound if options.history else None,
        )

    def init(self, x: Array, outputs: Outputs) -> EngineState[M]:
        """The state before any evaluation. `outputs` gives the shapes of what `fun` returns."""
        if (box := self.setting.box) is not None:
            x = where(box.is_valid(), box.project(x), x)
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
        fixed = lax.stop_gradient(x)
        return EngineState(
            summary=summary,
            method=self.method.init(x),
            termination=self.stopping.init(fixed, early=is_complete(x) and not self.method.needs),
            evidence=EvidenceState.blank(fixed),
            initial_value=jnp.full((), jnp.inf, x.dtype),
            inset=None if box is None else jnp.zeros_like(x, bool),
        )

    def ask(self, state: EngineState[M]) -> Array:
        """The next point to evaluate. A finished lane of a batch idles at its result."""
        x = self.layout.round(self.method.ask(state.method, self.setting))
        x = where(is_running(state) & ~is_first(state), x, state.summary.best.x)
        return x if (inset := self._inset(state)) is None else inset.apply(x)

    def spare(self, state: EngineState[M]) -> Spare | None:
        """Where the next evaluation may leave out the matrix, if the method needs one."""
        if self.method.needs is None:
            return None
        own, unread = self.method.spare(state.method), _is_measuring(state) | ~is_running(state)
        return Spare(where(unread, -jnp.inf, own.low), where(unread, jnp.inf, own.high))

    def tell(
        self, state: EngineState[M], raw: Point, outputs: Outputs, matrix: Array | None = None
    ) -> EngineState[M]:
        """Take in one evaluation. Once a solve has ended, its summary no longer changes."""
        if (inset := self._inset(state)) is not None:
            raw = raw._replace(x=inset.undo(raw.x))
        point, stationary = self._screen(raw)
        state, outcome = self._advance(state, point, stationary, matrix)
        state, outcome = self._mind_bounds(state, raw, outcome)
        state, outcome = self._review(state, point, outcome)
        return self._record(state, raw, outputs, outcome)

    def _inset(self, state: EngineState[M]) -> Inset | None:
        if (box := self.setting.box) is None or state.inset is None:
            return None
        return Inset.of(box, self.layout, state.termination.start, state.inset)

    def _screen(self, raw: Point) -> tuple[Point, Array]:
        """The point as methods are told it, and whether g meets gtol, or is zero."""
        point = hold_infinite_slopes(self.setting.box, raw)
        flawed = ~(jnp.isfinite(point.x) & jnp.isfinite(point.g))
        steep = self.stopping.is_steep(point, self.setting)
        flaws, slopes = sums(count(flawed, raw.x), count(steep, raw.x))
        finite = (flaws == 0) & jnp.isfinite(raw.f)
        return point.screened(finite), finite & (slopes == 0)

    def _advance(
        self, state: EngineState[M], point: Point, stationary: Array, matrix: Array | None = None
    ) -> tuple[EngineState[M], Outcome]:
        """Tell the method, and see what the stopping tests make of its turn."""
        best, first, probing = state.summary.best, is_first(state), state.evidence.is_open
        setting, finite = self.setting, jnp.isfinite(point.f)
        noisy = setting.replace(rounding=state.termination.rounding)
        if matrix is None:
            method, info = self.method.tell(state.method, point, noisy)
        else:
            method, info = self.method.tell_with(state.method, point, matrix, noisy)
            method = select(_is_measuring(state), state.method, method)
        initial_value = where(first, point.f, state.initial_value)
        turn = Turn(
            old=state.method.point,
            new=point,
            stepped=info.stepped,
            stalled=info.stalled,
            next_x=self.method.ask(method, setting),
            fall=initial_value - where(finite, point.f, 0),
        )
        termination, status = self.stopping.judge(
            state.termination, lax.stop_gradient(turn), setting
        )

        # Between values that differ only by rounding, the later iterate has the better gradient.
        noise, has_gtol = setting.noise(best.f), self.stopping.gtol is not None
        stationary = stationary if has_gtol else stationary & ~probing
        level = point.f <= jnp.minimum(best.f + noise, initial_value)
        lower = point.f < best.f - where(probing, noise, 0)
        better = first | lower | (level & (info.stepped | stationary))
        arrived = better & stationary
        status = where(arrived, Status.CONVERGED, where(first | probing, Status.RUNNING, status))
        valid = finite if setting.box is None else finite & setting.box.is_valid()
        status = where(first & ~valid, Status.NONFINITE, status)

        # The user's own tolerances mean what they say, and need no evidence.
        unproven = status == int(Status.PRECISION_LIMIT)
        if not has_gtol:
            unproven |= (status == int(Status.CONVERGED)) & (arrived | self.stopping.is_default)
        stepped = ~first & (info.stepped | (arrived if has_gtol else arrived & lower))
        state = state.replace(method=method, termination=termination, initial_value=initial_value)
        return state, Outcome(
            status=status, unproven=unproven, first=first, better=better, stepped=stepped
        )

    def _mind_bounds(
        self, state: EngineState[M], raw: Point, outcome: Outcome
    ) -> tuple[EngineState[M], Outcome]:
        """Go on from a lower point with an unknown slope on a bound, read from just inside it."""
        if (box := self.setting.box) is None or state.inset is None:
            return state, outcome
        new = unknown_slopes(box, raw) & ~state.inset
        again = jnp.any(new) & (outcome.first | (raw.f < state.summary.best.f))
        again &= ~state.evidence.is_open & box.is_valid()
        method = select(again, self.method.rebase(state.method, raw.x), state.method)
        status, unproven = where(again, Status.RUNNING, outcome.status), outcome.unproven & ~again
        state = state.replace(method=method, inset=state.inset | new)
        return state, outcome._replace(status=status, unproven=unproven)

    def _review(
        self, state: EngineState[M], point: Point, outcome: Outcome
    ) -> tuple[EngineState[M], Outcome]:
        """Hold a success back until there is evidence. The method starts anew at each probe."""
        probing = state.evidence.is_open & (outcome.status == int(Status.RUNNING))
        due = is_running(state) & (probing | outcome.unproven)
        kept = state.method, state.termination, state.evidence, outcome
        method, termination, evidence, outcome = only_if(
            due, lambda: self._examine(state, point, outcome), kept
        )
        return state.replace(method=method, termination=termination, evidence=evidence), outcome

    def _examine(
        self, state: EngineState[M], point: Point, outcome: Outcome
    ) -> tuple[M, TerminationState, EvidenceState, Outcome]:
        best = hold_infinite_slopes(self.setting.box, state.summary.best)
        found = self._weigh(*lax.stop_gradient((self.setting, state, best, point, outcome)))
        evidence, adopted = found.evidence, found.adopted
        base = select(adopted | outcome.better, point, best)
        target = with_newtons_derivative(found.target, base, evidence.probes.s)
        target = target if self.setting.box is None else self.setting.box.project(target)

        goes_on = adopted & ~evidence.is_open & (found.status == int(Status.RUNNING))
        doubted = evidence.is_open & (evidence.phase == DESCEND)
        method = select(goes_on, state.method, self.method.rebase(state.method, target))
        method = self.method.rescale(method, found.termination.stiffness, doubted)
        better, stepped = outcome.better | adopted, outcome.stepped | adopted
        outcome = outcome._replace(status=found.status, better=better, stepped=stepped)
        return method, found.termination, evidence, outcome

    def _weigh(
        self, setting: Setting, state: EngineState[M], best: Point, point: Point, outcome: Outcome
    ) -> Finding:
        first, known = ~state.evidence.is_open, state.termination
        base = select(first & outcome.better, point, best)
        if (told := self.method.stiffness(state.method)) is not None:
            # The steps show nothing of a variable that one of them has put right.
            raised = jnp.maximum(known.stiffness, told)
            known = known._replace(stiffness=where(first, raised, known.stiffness))
        # What the steps have shown holds at the iterate, not at a much lower trial elsewhere.
        astray = first & (state.method.point.f > base.f + abs(base.f))
        known = known._replace(stiffness=where(astray, 0, known.stiffness))
        site = survey_site(base, state.initial_value - base.f, known, setting, self.stopping.x_eps)
        return examine(state.evidence, outcome.status, site, point, self.stopping, known, setting)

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
        status = where(summary.num_evals >= self.max_evals, int(Status.MAX_EVALS), summary.status)
        status = where(summary.num_steps >= self.max_steps, int(Status.MAX_STEPS), status)
        running = summary.status == int(Status.RUNNING)
        return summary._replace(status=where(running, status, summary.status))

    def resume(self, state: EngineState[M], unstop: Any = False) -> EngineState[M]:
        """Reopen a solve that stopped at a limit or a gtol that this engine goes beyond.

        With `unstop`, reopen one that a callback stopped too.
        """
        summary, stopping = state.summary, self.stopping
        reopen = (summary.status == int(Status.MAX_STEPS)) | (
            summary.status == int(Status.MAX_EVALS)
        )
        reopen |= (summary.status == int(Status.STOPPED)) & unstop
        if stopping.gtol is not None and stopping.xtol is None and stopping.ftol is None:
            unmet = jnp.any(stopping.is_steep(summary.best, self.setting))
            reopen |= (summary.status == int(Status.CONVERGED)) & unmet
        status = where(reopen, int(Status.RUNNING), summary.status)
        return state.replace(summary=self.limit(summary._replace(status=status)))


def is_running(state: EngineState[M]) -> Array:
    return state.summary.status == int(Status.RUNNING)


def _is_measuring(state: EngineState[M]) -> Array:
    return state.evidence.is_open & (state.evidence.phase == MEASURE)


def is_first(state: EngineState[M]) -> Array:
    """Whether f at the start is still unknown."""
    return state.initial_value == jnp.inf
