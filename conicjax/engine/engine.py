"""One turn of a solve: tell the method, keep the best point, count, and decide the status.

The engine evaluates nothing, so the compiled loop, a batch's lanes and a host loop all share it.
"""

from typing import Any, Generic, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from conicjax.core.box import free_gradient, make_box
from conicjax.core.layout import Layout
from conicjax.core.linalg import max_abs
from conicjax.core.method import M, Method, Point, Setting, prepare
from conicjax.core.status import Status, is_success
from conicjax.engine.history import History, blank_history, record
from conicjax.engine.objective import Outputs
from conicjax.engine.options import NO_LIMIT, Options
from conicjax.engine.plateau import PlateauState, review
from conicjax.engine.stopping import Stopping, TerminationState, Turn
from conicjax.jaxtools.conditional import only_if
from conicjax.jaxtools.module import Module, select, static


class Summary(NamedTuple):
    """All that a result is made from."""

    best: Point
    outputs: Outputs
    status: Array
    num_steps: Array
    num_evals: Array
    history: History | None


class EngineState(NamedTuple, Generic[M]):
    tally: Summary  # users have saved these names, so they change only with a migration
    method: M
    watch: TerminationState
    plateau: PlateauState
    ceiling: Array  # f at the start, which no result may exceed; +∞ until it is known
    differences: Any = None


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
        ceiling = jnp.full((), jnp.inf, x.dtype)
        return EngineState(
            tally=summary,
            method=self.method.init(x),
            watch=self.stopping.init(x),
            plateau=PlateauState.blank(x),
            ceiling=ceiling,
        )

    def ask(self, state: EngineState[M]) -> Array:
        """The next point to evaluate. A finished lane of a batch idles at its result."""
        x = self.layout.round(self.method.ask(state.method, self.setting))
        return jnp.where(is_running(state) & jnp.isfinite(state.ceiling), x, state.tally.best.x)

    def tell(self, state: EngineState[M], raw: Point, outputs: Outputs) -> EngineState[M]:
        """Take in one evaluation. Once a solve has ended, its summary no longer changes."""
        summary, running, first = state.tally, is_running(state), jnp.isinf(state.ceiling)
        readings = self.stopping.read(state.watch, state.method.point, raw, self.setting)
        point = raw.screened(readings.finite)
        method, report = self.method.tell(state.method, point, self.setting)
        next_x = self.method.ask(method, self.setting)
        turn = Turn(
            old=state.method.point,
            new=point,
            readings=readings,
            report=report,
            next_x=next_x,
            first_x=state.plateau.start,
            first_f=state.ceiling,
        )
        watch, status = self.stopping.judge(state.watch, turn, self.setting)
        status = jnp.where(first, int(Status.RUNNING), status)

        # Between values that differ only by rounding, the later iterate has the better gradient.
        stationary = readings.stationary
        if self.stopping.is_default:
            stationary &= ~state.plateau.is_probing
        highest = jnp.minimum(summary.best.f + self.setting.noise(summary.best.f), state.ceiling)
        level = (point.f <= highest) & (report.stepped | stationary)
        better = first | (point.f < summary.best.f) | level
        best, outputs = select(running & better, (raw, outputs), (summary.best, summary.outputs))

        method, status = self._return_to_best(method, status, best, state.ceiling)
        status = jnp.where(better & stationary, int(Status.CONVERGED), status)
        plateau = state.plateau
        if self.stopping.is_default:
            plateau, status = only_if(
                running & (plateau.is_probing | is_success(status)),
                lambda: review(state.plateau, status, summary.best, turn, self.setting),
                (plateau, status),
            )
            target = jnp.where(plateau.is_probing, plateau.target(best), best.x)
            moved = plateau.is_probing | (state.plateau.is_probing & ~better)
            method = select(moved, self.method.rebase(method, target), method)
            watch = watch._replace(idle=jnp.where(state.plateau.is_probing, 0, watch.idle))
        invalid = ~jnp.isfinite(point.f)
        if self.setting.box is not None:
            invalid |= ~self.setting.box.is_valid()
        status = jnp.where(first & invalid, int(Status.NONFINITE), status)

        stepped = running & ~first & (report.stepped | (better & stationary))
        summary = Summary(
            best=best,
            outputs=outputs,
            status=jnp.where(running, status, summary.status),
            num_steps=summary.num_steps + stepped.astype(jnp.int32),
            num_evals=summary.num_evals + running.astype(jnp.int32),
            history=summary.history,
        )
        if summary.history is not None:
            when = stepped | (running & first)
            history = record(summary.history, summary.num_steps, self.history_row(summary), when)
            summary = summary._replace(history=history)
        ceiling = jnp.where(first, point.f, state.ceiling)
        return EngineState(
            tally=self.limit(summary),
            method=method,
            watch=watch,
            plateau=plateau,
            ceiling=ceiling,
            differences=state.differences,
        )

    def _return_to_best(
        self, method: M, status: Array, best: Point, first_f: Array
    ) -> tuple[M, Array]:
        """A success is the iterate's. If some trial lay clearly lower, go on from there instead."""
        margin = self.setting.eps**0.25 * jnp.abs(best.f) + self.setting.noise(first_f - best.f)
        astray = is_success(status) & (method.point.f > best.f + margin)
        method = select(astray, self.method.rebase(method, best.x), method)
        return method, jnp.where(astray, int(Status.RUNNING), status)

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
        summary, stopping = state.tally, self.stopping
        reopen = (summary.status == int(Status.MAX_STEPS)) | (
            summary.status == int(Status.MAX_EVALS)
        )
        if stopping.gtol is not None and stopping.xtol is None and stopping.ftol is None:
            unmet = ~stopping.is_stationary(summary.best, self.setting)
            reopen |= (summary.status == int(Status.CONVERGED)) & unmet
        status = jnp.where(reopen, int(Status.RUNNING), summary.status)
        return state._replace(tally=self.limit(summary._replace(status=status)))


def is_running(state: EngineState[M]) -> Array:
    return state.tally.status == int(Status.RUNNING)
