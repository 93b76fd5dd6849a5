"""One turn of a solve: tell the method, keep the best point, count, and decide the status.

The engine evaluates nothing, so the compiled loop, a batch's lanes and a host loop all share it.
"""

from typing import Any, Generic, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from conicjax.core.box import free_gradient, make_box
from conicjax.core.layout import Layout
from conicjax.core.linalg import max_abs
from conicjax.core.method import M, MatrixSkip, Method, Point, Setting, prepare
from conicjax.core.status import Status
from conicjax.engine.boundary import Inset, hold_infinite_slopes, unknown_slopes
from conicjax.engine.history import History, blank_history, record
from conicjax.engine.objective import Outputs
from conicjax.engine.options import NO_LIMIT, Options
from conicjax.engine.stopping import SETTLED, Stopping, TerminationState, Turn
from conicjax.jaxtools.module import Module, select, static, where
from conicjax.methods.inexact_newton import OfferedStep


class Summary(NamedTuple):
    """All that a result is made from."""

    best: Point
    outputs: Any  # `Outputs`, with further fields for constraints or equations
    status: Array  # below 0 while a claim waits for its certificate
    num_steps: Array
    num_evals: Array
    history: History | None


class Outcome(NamedTuple):
    """What the stages of a turn hand on."""

    status: Array
    first: Array  # the point evaluated is the start
    better: Array  # it is the best so far
    stepped: Array


class EngineState(Module, Generic[M]):
    """Users save these, so a change of any field within needs a step in `solve/upgrade/`."""

    summary: Summary
    method: M
    termination: TerminationState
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
    is_reviewed: bool = static()  # claims are settled between descents, and not by the turn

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
            stopping=Stopping(
                norm=options.norm, floors=options.floors, certify=options.certify, **tolerances
            ),
            setting=Setting(eps=eps, box=box),
            max_steps=scalar("max_steps", jnp.int32, NO_LIMIT),
            max_evals=scalar("max_evals", jnp.int32, NO_LIMIT),
            layout=layout,
            history_steps=options.step_bound if options.history else None,
            is_reviewed=options.certify or (options.grad == "differences" and not method.needs),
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
        return EngineState(
            summary=summary,
            method=self.method.init(x),
            termination=lax.stop_gradient(self.stopping.init(x)),
            initial_value=jnp.full((), jnp.inf, x.dtype),
            inset=None if box is None else jnp.zeros_like(x, bool),
        )

    def ask(self, state: EngineState[M]) -> Array:
        """The next point to evaluate. A finished lane of a batch idles at its result."""
        x = self.layout.round(self.method.ask(state.method, self.setting))
        x = where(is_descending(state) & ~is_first(state), x, state.summary.best.x)
        return x if (inset := self.inset(state)) is None else inset.apply(x)

    def matrix_skip(self, state: EngineState[M]) -> Any:
        """Where the next evaluation may leave out the matrix, or else the request for a step."""
        if self.method.needs is None:
            return None
        summary, stopping = state.summary, self.stopping
        request = self.method.step_request(
            state.method,
            self.setting,
            room=where(is_descending(state), self.max_evals - summary.num_evals - 1, -1),
            gtol=stopping.gtol,
            negligible=stopping.negligible(summary.best.f, state.initial_value, self.setting.eps),
        )
        if request is not None:
            return request
        own, unread = self.method.matrix_skip(state.method), ~is_descending(state)
        return MatrixSkip(where(unread, -jnp.inf, own.low), where(unread, jnp.inf, own.high))

    def tell(
        self, state: EngineState[M], raw: Point, outputs: Outputs, matrix: Any = None
    ) -> EngineState[M]:
        """Take in one evaluation. Once a solve has ended, its summary no longer changes."""
        if (inset := self.inset(state)) is not None:
            raw = raw._replace(x=inset.undo(raw.x))
        state, outcome = self._advance(state, raw, matrix)
        state, outcome = self._mind_bounds(state, raw, outcome)
        state, outcome = count_step(state, outcome, matrix)
        return self._record(state, raw, outputs, outcome)

    def inset(self, state: EngineState[M]) -> Inset | None:
        if (box := self.setting.box) is None or state.inset is None:
            return None
        return Inset.of(box, self.layout, state.termination.start, state.inset)

    def _advance(
        self, state: EngineState[M], raw: Point, matrix: Any = None
    ) -> tuple[EngineState[M], Outcome]:
        """Tell the method, and see what the stopping tests make of its turn."""
        best, first, known = state.summary.best, is_first(state), state.termination
        setting, old = self.setting, state.method.point
        point = hold_infinite_slopes(setting.box, raw)
        seen = self.stopping.read(*lax.stop_gradient((old, point)), setting)
        point = point.screened(seen.finite)
        if matrix is None:
            method, info = self.method.tell(state.method, point, setting)
        else:
            method, info = self.method.tell_with(state.method, point, matrix, setting)
        initial_value = where(first, point.f, state.initial_value)
        turn = Turn(
            old=old,
            new=point,
            seen=seen,
            stepped=info.stepped,
            stalled=info.stalled,
            next_x=self.method.ask(method, setting),
            initial_value=initial_value,
        )
        termination, status = self.stopping.judge(known, lax.stop_gradient(turn), setting)

        # Between values that differ only by rounding, the later iterate has the better gradient.
        level = point.f <= jnp.minimum(best.f + setting.noise(best.f), initial_value)
        handed = known.handed & (point.f <= initial_value)
        better = first | handed | (point.f < best.f) | (level & (info.stepped | seen.stationary))
        arrived = better & seen.stationary
        ending = SETTLED if self.stopping.gtol is None else Status.CONVERGED
        status = where(arrived, ending, where(first, Status.RUNNING, status))
        valid = seen.finite if setting.box is None else seen.finite & setting.box.is_valid()
        status = where(first & ~valid, Status.NONFINITE, status)

        if self.stopping.gtol is None:  # then a start that is told again is no step
            arrived &= point.f < best.f
        stepped = ~first & (info.stepped | handed | arrived)
        termination = termination._replace(handed=jnp.zeros((), bool))
        state = state.replace(method=method, termination=termination, initial_value=initial_value)
        return state, Outcome(status=status, first=first, better=better, stepped=stepped)

    def _mind_bounds(
        self, state: EngineState[M], raw: Point, outcome: Outcome
    ) -> tuple[EngineState[M], Outcome]:
        """Go on from a lower point with an unknown slope on a bound, read from just inside it."""
        if (box := self.setting.box) is None or state.inset is None:
            return state, outcome
        new = unknown_slopes(box, raw) & ~state.inset
        again = jnp.any(new) & (outcome.first | (raw.f < state.summary.best.f))
        again &= box.is_valid()
        method = select(again, self.method.rebase(state.method, raw.x), state.method)
        state = state.replace(method=method, inset=state.inset | new)
        return state, outcome._replace(status=where(again, Status.RUNNING, outcome.status))

    def _record(
        self, state: EngineState[M], raw: Point, outputs: Outputs, outcome: Outcome
    ) -> EngineState[M]:
        """Keep the best point, count, and apply the limits."""
        summary, running, status = state.summary, is_descending(state), outcome.status
        kept = (summary.best, summary.outputs)
        best, outputs = select(running & outcome.better, (raw, outputs), kept)
        summary = summary._replace(best=best, outputs=outputs)
        if not self.is_reviewed:
            status = self.on_the_methods_word(state.replace(summary=summary), status)
        stepped = running & outcome.stepped
        summary = summary._replace(
            status=where(running, status, summary.status),
            num_steps=summary.num_steps + stepped.astype(jnp.int32),
            num_evals=summary.num_evals + running.astype(jnp.int32),
        )
        if summary.history is not None:
            when = stepped | (running & outcome.first)
            history = record(summary.history, summary.num_steps, self.history_row(summary), when)
            summary = summary._replace(history=history)
        return state.replace(summary=self.limit(summary))

    def on_the_methods_word(self, state: EngineState[M], status: Array) -> Array:
        return self.stopping.on_the_methods_word(state.termination, status)

    def misses_gtol(self, summary: Summary) -> Array:
        return jnp.any(self.stopping.is_steep(summary.best, self.setting))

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
        """Reopen a solve that stopped at a limit, or on a rule that this engine may go beyond.

        With `unstop`, reopen one that a callback stopped too.
        """
        summary, stopping, status = state.summary, self.stopping, state.summary.status
        reopen = (status == int(Status.MAX_STEPS)) | (status == int(Status.MAX_EVALS))
        reopen |= (status == int(Status.STOPPED)) & unstop

        old, new = state.termination.rule, lax.stop_gradient(stopping.rule(summary.best.x))
        unmet = jnp.any(old != new)
        if stopping.gtol is not None:
            unmet &= self.misses_gtol(summary)
        reopen |= (status == int(Status.CONVERGED)) & unmet
        reopen |= (status == int(Status.PRECISION_LIMIT)) & (old[-1] < new[-1])
        status = where(reopen, int(Status.RUNNING), status)
        # A solve that stays ended keeps the rule on which it ended.
        termination = state.termination._replace(rule=where(status <= 0, new, old))
        summary = self.limit(summary._replace(status=status))
        return state.replace(summary=summary, termination=termination)


def count_step(
    state: EngineState[M], outcome: Outcome, told: Any
) -> tuple[EngineState[M], Outcome]:
    """Count the products that an offered step took, and end a solve whose pattern is wrong."""
    if not isinstance(told, OfferedStep):
        return state, outcome
    summary = state.summary._replace(num_evals=state.summary.num_evals + told.evals)
    status = where(told.misfit, Status.WRONG_SPARSITY, outcome.status)
    return state.replace(summary=summary), outcome._replace(status=status)


def is_running(state: EngineState[M]) -> Array:
    return state.summary.status <= int(Status.RUNNING)


def is_descending(state: EngineState[M]) -> Array:
    return state.summary.status == int(Status.RUNNING)


def is_claimed(state: EngineState[M]) -> Array:
    return state.summary.status < int(Status.RUNNING)


def is_first(state: EngineState[M]) -> Array:
    """Whether f at the start is still unknown."""
    return state.initial_value == jnp.inf
