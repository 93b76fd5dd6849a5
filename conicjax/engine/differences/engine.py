"""The engine for `grad="differences"`: every probe is a turn of its own.

The method hears of a point once its gradient is complete. An ending is held back until the noise
in f has been measured, and goes to the certificate only if it rests on central differences that
suit that noise.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from conicjax.core.box import Box, free_gradient
from conicjax.core.layout import Layout
from conicjax.core.linalg import divide, dot, max_abs, norm, root
from conicjax.core.method import M, Method, Point, Setting
from conicjax.core.status import Status
from conicjax.engine.certificate.claim import Oracle
from conicjax.engine.differences.formulas import ACCURACY, NOISE_ORDER, noise_level
from conicjax.engine.differences.probing import GradientEstimate, Prober, whole_gradient
from conicjax.engine.engine import Engine, EngineState, Outcome, Summary, is_descending
from conicjax.engine.history import record
from conicjax.engine.objective import Outputs
from conicjax.engine.options import Options
from conicjax.engine.stopping import STALLED
from conicjax.jaxtools.module import select, where

# Three differences of the highest order give the noise within a factor of about three.
SAMPLES = NOISE_ORDER + 2
# Noise that is a part of f falls with f, so a solve may have to measure it several times.
MAX_REOPENINGS = 6
STAIRS = 1000  # the most by which the ray of a noise check is lengthened


class NoiseCheck(NamedTuple):
    """The check of an ending: values along a short ray from the best point."""

    held: Array  # the status held back, or RUNNING if no noise check is under way
    rises: Array
    taken: Array


class DifferenceState(NamedTuple):
    estimate: GradientEstimate
    outputs: Outputs  # what `fun` returned at the estimate's point
    best: GradientEstimate  # the estimate that gave the best point's gradient
    noise_check: NoiseCheck
    noise: Array  # the error in f that the last noise check measured
    reopenings: Array  # after the first, all differences are central


class DifferenceEngineState(EngineState[M]):
    differences: DifferenceState


class NoisySetting(Setting):
    floor: Array
    error: Array  # in one value of f, times the number of variables

    def noise(self, f: Array) -> Array:
        return jnp.maximum(super().noise(f), self.floor)

    @property
    def gradient_noise(self) -> Array:
        # A central interval has Hᵢᵢh²/2 = KE, and δgᵢ = E/h.
        return self.error / (2 * ACCURACY)


class DifferenceEngine(Engine[M]):
    interval: tuple[Array, Array] | None = None  # as in `Options`

    @classmethod
    def build(
        cls, method: Method[M], options: Options, layout: Layout, value_dtype: DTypeLike
    ) -> Self:
        engine = super().build(method, options, layout, value_dtype)
        return engine.replace(interval=options.interval)

    @property
    def prober(self) -> Prober:
        layout = self.layout
        leaves = map(_spacing, layout.shapes, layout.dtypes)
        spacing = layout.flatten(layout.treedef.unflatten(leaves))
        far = jnp.full_like(spacing, np.inf)
        box = self.setting.box
        box = Box(-far, far) if box is None else box
        return Prober(box=box, spacing=spacing, interval=self.interval)

    def init(self, x: Array, outputs: Outputs) -> DifferenceEngineState[M]:
        state = super().init(x, outputs)
        x, zero = state.summary.best.x, jnp.zeros((), jnp.int32)
        check = NoiseCheck(zero + int(Status.RUNNING), jnp.zeros(SAMPLES + 1, x.dtype), zero)
        estimate = GradientEstimate.blank(x)
        own = DifferenceState(
            estimate=estimate,
            outputs=outputs,
            best=estimate,
            noise_check=check,
            noise=jnp.zeros((), x.dtype),
            reopenings=zero,
        )
        return DifferenceEngineState(**vars(state), differences=own)

    def ask(self, state: EngineState[M]) -> Array:
        assert isinstance(state, DifferenceEngineState)
        own, prober = state.differences, self.prober
        probe = jnp.where(_checking_noise(own), self._sample(own), prober.ask(own.estimate))
        probing = is_descending(state) & (_checking_noise(own) | ~own.estimate.is_complete)
        return jnp.where(probing, prober.box.project(self.layout.round(probe)), super().ask(state))

    def tell(
        self, state: EngineState[M], raw: Point, outputs: Outputs, matrix: Array | None = None
    ) -> EngineState[M]:
        assert isinstance(state, DifferenceEngineState) and matrix is None
        return self._take(state, raw, outputs)

    def _take(
        self, state: DifferenceEngineState[M], raw: Point, outputs: Outputs
    ) -> DifferenceEngineState[M]:
        own, running = state.differences, is_descending(state)
        checking, fresh = _checking_noise(own), own.estimate.is_complete
        estimate, guessed = lax.cond(
            fresh,
            lambda: self._begin(state, raw),
            lambda: (self.prober.tell(own.estimate, raw), jnp.zeros((), bool)),
        )
        told = own._replace(estimate=estimate, outputs=select(fresh, outputs, own.outputs))
        sampled = own._replace(noise_check=_note_sample(own, raw.f))
        own = select(running, select(checking, sampled, told), own)

        state = state.replace(differences=own)
        checked = running & checking & (own.noise_check.taken == SAMPLES)
        state, claim = lax.cond(
            checked, self._conclude, lambda s: (s, jnp.int32(Status.RUNNING)), state
        )

        # The base engine counts the turn that completes a gradient, and this one counts the rest.
        ready = (running & ~checking & estimate.is_complete) | (claim != int(Status.RUNNING))
        state = state.replace(summary=self._count(state.summary, raw, outputs, running & ~ready))
        state = lax.cond(
            ready, lambda s: self._deliver(s, guessed & ~checking, claim), lambda s: s, state
        )

        # The step limit waits for the gradient at the start, and for a noise check.
        limited = self.limit(state.summary)
        due = jnp.isfinite(state.initial_value) & ~_checking_noise(state.differences)
        due |= limited.num_evals >= self.max_evals
        return state.with_status(jnp.where(due, limited.status, state.summary.status))

    def _count(self, summary: Summary, raw: Point, outputs: Outputs, when: Array) -> Summary:
        """Count a turn. The first gives the result a value, and +∞ for the unknown gradient."""
        first, num_evals = (
            when & (summary.num_evals == 0),
            summary.num_evals + when.astype(jnp.int32),
        )
        unknown = raw._replace(g=jnp.full_like(raw.g, jnp.inf))
        best, outputs = select(first, (unknown, outputs), (summary.best, summary.outputs))
        summary = summary._replace(best=best, outputs=outputs, num_evals=num_evals)
        if summary.history is None:
            return summary
        row = self.history_row(summary)
        return summary._replace(history=record(summary.history, summary.num_steps, row, first))

    def with_gradients(self, oracle: Oracle, state: EngineState[M]) -> Oracle:
        prober, best = oracle.call(_means_of_probing, self, state)
        evaluate = functools.partial(whole_gradient, oracle, prober, best)
        return oracle._replace(evaluate=evaluate, product=None)

    def setting_at(self, state: EngineState[M]) -> Setting:
        assert isinstance(state, DifferenceEngineState)
        own = state.differences
        # Two values may err in opposite directions.
        return NoisySetting(
            **vars(self.setting), floor=2 * own.noise, error=self.layout.size * own.best.error
        )

    def _error(self, point: Point, noise: Array) -> Array:
        """The error in f: its own rounding, that of x inside it, or what was measured."""
        size = jnp.maximum(jnp.abs(point.f), max_abs(point.g * point.x))
        return lax.stop_gradient(jnp.maximum(self.setting.eps * size, noise))

    def _begin(self, state: DifferenceEngineState[M], raw: Point) -> tuple[GradientEstimate, Array]:
        """The gradient estimate at a point that the method asked for, and whether it is a guess."""
        own, iterate, point = state.differences, state.method.point, raw.screened()
        usable = jnp.isfinite(point.f) & self.prober.box.is_valid()
        stiffness = own.estimate.stiffness
        if (diagonal := self.method.hessian_diagonal(state.method)) is not None:
            learned = (state.summary.num_steps > 0) & (diagonal > 0) & jnp.isfinite(diagonal)
            stiffness = jnp.where(learned, root(diagonal), stiffness)
        slopes = jnp.where(own.reopenings > 0, 0, iterate.g)
        error = self._error(Point(raw.x, jnp.where(usable, raw.f, 0), iterate.g), own.noise)
        estimate = self.prober.start(own.estimate, raw, error, slopes, stiffness)

        highest = jnp.maximum(iterate.f, state.summary.best.f)
        guessed = (
            usable
            & _has_iterate(state)
            & (point.f > highest + self.setting_at(state).noise(highest))
            & (not self.method.reads_rejected)
        )
        guess = _parabolic_gradient(iterate, select(guessed, point, iterate))
        skipped = own.estimate._replace(point=raw._replace(g=jnp.where(usable, guess, jnp.inf)))
        return select(guessed | ~usable, skipped, estimate), guessed

    def _deliver(
        self, state: DifferenceEngineState[M], guessed: Array, claim: Array
    ) -> DifferenceEngineState[M]:
        """Tell the method of a point with its gradient. `claim` has stood a noise check."""
        own, best = state.differences, state.summary.best
        estimate, raw = own.estimate, own.estimate.point
        after, outcome, seen = self._advance(state, raw)

        # A new gradient at the best point replaces the old one, and is no step.
        again = jnp.all(raw.x == best.x) & seen.finite & ~guessed
        outcome = outcome._replace(
            better=outcome.better | again, stepped=outcome.stepped & ~(again & ~_has_iterate(state))
        )
        held, outcome = self._hold(state, outcome, seen.stationary, guessed, claim)
        summary = self._record(after, raw, own.outputs, outcome).summary
        status = outcome.status
        if not self.stopping.certify:
            status = self.stopping.on_the_methods_word(after.termination, status)

        estimate = estimate._replace(reach=jnp.maximum(estimate.reach, jnp.abs(summary.best.x)))
        own = own._replace(
            estimate=estimate,
            best=select(outcome.better & ~guessed, estimate, own.best),
            noise_check=own.noise_check._replace(held=held, taken=jnp.zeros_like(held)),
        )
        assert isinstance(after, DifferenceEngineState)
        # `tell` applies the limits afresh.
        return after.replace(summary=summary._replace(status=status), differences=own)

    def _hold(
        self,
        state: DifferenceEngineState[M],
        outcome: Outcome,
        stationary: Array,
        guessed: Array,
        claim: Array,
    ) -> tuple[Array, Outcome]:
        """The ending to hold back for a noise check, or RUNNING; and the outcome without it."""
        own, old, status = state.differences, state.method.point, outcome.status
        estimate, point = own.estimate, own.estimate.point
        # Two more signs count as an ending: every slope is within its error, or forward
        # differences have led a search to collapse.
        slopes = jnp.abs(free_gradient(self.setting.box, point.x, point.g))
        drowned = outcome.better & ~guessed & jnp.all(slopes * estimate.central <= estimate.error)
        collapsed = (
            (own.reopenings == 0)
            & _has_iterate(state)
            & (point.f > old.f + self.setting.noise(old.f))
            & jnp.all(jnp.abs(point.x - old.x) <= own.best.central)
        )
        early = (status == int(Status.RUNNING)) & (drowned | collapsed)
        status = where(early, STALLED, status)

        cleared = claim != int(Status.RUNNING)
        hold = ((status < 0) | (stationary & (status == int(Status.CONVERGED)))) & ~cleared
        hold &= jnp.any(estimate.stiffness > 0)  # or else nothing varies, as when all is fixed
        return where(hold, status, Status.RUNNING), outcome._replace(
            status=where(cleared, claim, where(hold, Status.RUNNING, status)),
        )

    def _sample(self, own: DifferenceState) -> Array:
        """The noise check's next point. The ray spans two central intervals or more, in the box."""
        x = own.best.point.x
        below, above = self.prober.room(x)
        span = 2 * own.best.central
        # A sum that cancels is a staircase, and intervals this narrow may all lie on one stair.
        span = jnp.maximum(span, jnp.minimum(STAIRS * span, self.setting.eps**0.5 * own.best.reach))
        span = jnp.where(above >= below, jnp.minimum(span, above), -jnp.minimum(span, below))
        return x + span * ((own.noise_check.taken + 1).astype(x.dtype) / SAMPLES)

    def _conclude(self, state: DifferenceEngineState[M]) -> tuple[DifferenceEngineState[M], Array]:
        """Go on with better differences, or meet gtol, or give the claim to be certified."""
        own, summary = state.differences, state.summary
        best, held = own.best, own.noise_check.held
        noise = 3 * noise_level(own.noise_check.rises)
        noise = jnp.where(jnp.isfinite(noise), noise, own.noise)
        was, now = (
            self.prober.central_intervals(best, self._error(best.point, level))
            for level in (own.noise, noise)
        )
        # Too narrow an interval costs more digits than too wide a one.
        too_narrow = (noise > best.error) & jnp.any(now > 3 * jnp.maximum(was, best.central))
        too_wide = (100 * noise < own.noise) & jnp.any(10 * now < was)
        unsuited = too_narrow | too_wide | jnp.any(best.forward != 0)
        reopen = unsuited & (own.reopenings < MAX_REOPENINGS)

        # A tolerance below the gradient's own error is met by luck alone.
        gtol = 0 if self.stopping.gtol is None else self.stopping.gtol
        unsure = jnp.any((best.error > gtol * best.central) & (best.stiffness > 0))
        lucky = unsure & ~jnp.any(self.stopping.is_steep(best.point, self.setting))
        status = where(reopen, Status.RUNNING, where(lucky, STALLED, held))
        final = (status == int(Status.CONVERGED)) & (self.stopping.gtol is not None)
        own = own._replace(
            estimate=best,
            outputs=summary.outputs,
            noise_check=own.noise_check._replace(held=jnp.full_like(held, int(Status.RUNNING))),
            noise=noise,
            reopenings=own.reopenings + reopen.astype(jnp.int32),
        )
        state = state.replace(
            method=self.method.rebase(state.method, best.point.x),
            termination=state.termination.restarted(),
            differences=own,
        )
        return state.with_status(where(final, status, Status.RUNNING)), where(
            final, Status.RUNNING, status
        )


def _means_of_probing(
    engine: DifferenceEngine, state: DifferenceEngineState
) -> tuple[Prober, GradientEstimate]:
    return lax.stop_gradient((engine.prober, state.differences.best))


def _spacing(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    parts = 1 + 1j if jnp.issubdtype(dtype, jnp.complexfloating) else 1
    return jnp.full(shape, float(jnp.finfo(dtype).eps) * parts, dtype)


def _checking_noise(own: DifferenceState) -> Array:
    return own.noise_check.held != int(Status.RUNNING)


def _has_iterate(state: DifferenceEngineState[M]) -> Array:
    """Whether the method has been told a point since it was started or rebased."""
    return jnp.any(state.method.point.g != 0)


def _note_sample(own: DifferenceState, f: Array) -> NoiseCheck:
    rise, taken = lax.stop_gradient(f - own.best.point.f), own.noise_check.taken + 1
    rise = jnp.where(jnp.isfinite(rise), rise, jnp.inf)
    rises = own.noise_check.rises.at[jnp.minimum(taken, SAMPLES)].set(rise)
    return own.noise_check._replace(rises=rises, taken=taken)


def _parabolic_gradient(old: Point, new: Point) -> Array:
    """The old gradient, bent along the step to the slope of the parabola through both values."""
    s = new.x - old.x
    length = norm(s)
    return old.g + divide(2 * (new.f - old.f - dot(old.g, s)), length) * divide(s, length)
