"""The engine for `grad="differences"`: every probe is a turn of its own.

The method hears of a point once its gradient is complete. An ending is held back until the noise
in f has been measured, and stands only if it rests on central differences that suit that noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conicjax.core.box import Box, free_gradient
from conicjax.core.linalg import divide, dot, max_abs, norm, root
from conicjax.core.method import M, Point, Setting
from conicjax.core.status import Status, is_success
from conicjax.engine.differences.formulas import NOISE_ORDER, noise_level
from conicjax.engine.differences.probing import GradientEstimate, Prober
from conicjax.engine.engine import Engine, EngineState, Summary, is_running
from conicjax.engine.history import record
from conicjax.engine.objective import Outputs
from conicjax.jaxtools.module import select

# Three differences of the highest order give the noise within a factor of about three.
SAMPLES = NOISE_ORDER + 2
# Noise that is a part of f falls with f, so a solve may have to measure it several times.
MAX_REOPENINGS = 6


class NoiseCheck(NamedTuple):
    """The check of an ending: values along a short ray from the best point."""

    held: Array  # the status held back, or RUNNING if no noise check is under way
    rises: Array
    taken: Array


class DifferenceState(NamedTuple):
    survey: GradientEstimate
    outputs: Outputs  # what `fun` returned at the estimate's point
    best: GradientEstimate  # the estimate that gave the best point's gradient
    audit: NoiseCheck
    noise: Array  # the error in f that the last noise check measured
    reopenings: Array  # after the first, all differences are central
    start: Array


class NoisySetting(Setting):
    floor: Array

    def noise(self, f: Array) -> Array:
        return jnp.maximum(super().noise(f), self.floor)


class DifferenceEngine(Engine[M]):
    @property
    def prober(self) -> Prober:
        layout = self.layout
        leaves = map(_spacing, layout.shapes, layout.dtypes)
        spacing = layout.flatten(layout.treedef.unflatten(leaves))
        far = jnp.full_like(spacing, np.inf)
        box = self.setting.box
        return Prober(box=Box(-far, far) if box is None else box, spacing=spacing)

    def init(self, x: Array, outputs: Outputs) -> EngineState[M]:
        state = super().init(x, outputs)
        x, zero = state.tally.best.x, jnp.zeros((), jnp.int32)
        check = NoiseCheck(zero + int(Status.RUNNING), jnp.zeros(SAMPLES + 1, x.dtype), zero)
        estimate = GradientEstimate.blank(x)
        own = DifferenceState(
            survey=estimate,
            outputs=outputs,
            best=estimate,
            audit=check,
            noise=jnp.zeros((), x.dtype),
            reopenings=zero,
            start=x,
        )
        return state._replace(differences=own)

    def ask(self, state: EngineState[M]) -> Array:
        own, prober = state.differences, self.prober
        probe = jnp.where(_checking_noise(own), self._sample(own), prober.ask(own.survey))
        probing = is_running(state) & (_checking_noise(own) | ~own.survey.is_complete)
        return jnp.where(probing, prober.box.project(self.layout.round(probe)), super().ask(state))

    def tell(self, state: EngineState[M], raw: Point, outputs: Outputs) -> EngineState[M]:
        own, running = state.differences, is_running(state)
        checking, fresh = _checking_noise(own), own.survey.is_complete
        estimate, guessed = lax.cond(
            fresh,
            lambda: self._begin(state, raw),
            lambda: (self.prober.tell(own.survey, raw), jnp.zeros((), bool)),
        )
        told = own._replace(survey=estimate, outputs=select(fresh, outputs, own.outputs))
        sampled = own._replace(audit=_note_sample(own, raw.f))
        own = select(running, select(checking, sampled, told), own)

        # The base engine counts the turn that completes a gradient, and this one counts the rest.
        ready = running & ~checking & estimate.is_complete
        summary = self._count(state.tally, raw, outputs, running & ~ready)
        state = state._replace(tally=summary, differences=own)
        state = lax.cond(ready, lambda s: self._deliver(s, guessed), lambda s: s, state)
        checked = running & checking & (own.audit.taken == SAMPLES)
        state = lax.cond(checked, self._conclude, lambda s: s, state)

        # The step limit waits for the gradient at the start, and for a noise check.
        limited = self.limit(state.tally)
        due = jnp.isfinite(state.ceiling) & ~_checking_noise(state.differences)
        due |= limited.num_evals >= self.max_evals
        status = jnp.where(due, limited.status, state.tally.status)
        return state._replace(tally=state.tally._replace(status=status))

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

    def _noisy_setting(self, own: DifferenceState) -> Setting:
        # Two values may err in opposite directions.
        return NoisySetting(**vars(self.setting), floor=2 * own.noise)

    def _error(self, point: Point, noise: Array) -> Array:
        """The error in f: its own rounding, that of x inside it, or what was measured."""
        size = jnp.maximum(jnp.abs(point.f), max_abs(point.g * point.x))
        return lax.stop_gradient(jnp.maximum(self.setting.eps * size, noise))

    def _begin(self, state: EngineState[M], raw: Point) -> tuple[GradientEstimate, Array]:
        """The gradient estimate at a point that the method asked for, and whether it is a guess."""
        own, iterate, point = state.differences, state.method.point, raw.screened()
        usable = jnp.isfinite(point.f) & self.prober.box.is_valid()
        stiffness = own.survey.stiffness
        if (diagonal := self.method.hessian_diagonal(state.method)) is not None:
            learned = (state.tally.num_steps > 0) & (diagonal > 0) & jnp.isfinite(diagonal)
            stiffness = jnp.where(learned, root(diagonal), stiffness)
        slopes = jnp.where(own.reopenings > 0, 0, iterate.g)
        error = self._error(Point(raw.x, jnp.where(usable, raw.f, 0), iterate.g), own.noise)
        estimate = self.prober.start(own.survey, raw, error, slopes, stiffness)

        highest = jnp.maximum(iterate.f, state.tally.best.f)
        guessed = (
            usable
            & _has_iterate(state)
            & (point.f > highest + self._noisy_setting(own).noise(highest))
            & (not self.method.reads_rejected)
        )
        guess = _parabolic_gradient(iterate, select(guessed, point, iterate))
        skipped = own.survey._replace(point=raw._replace(g=jnp.where(usable, guess, jnp.inf)))
        return select(guessed | ~usable, skipped, estimate), guessed

    def _deliver(self, state: EngineState[M], guessed: Array) -> EngineState[M]:
        """Tell the method of a point with its gradient, and hold back an ending."""
        own, before = state.differences, state.tally
        estimate, point = own.survey, own.survey.point
        engine = self.replace(setting=self._noisy_setting(own))
        after = Engine.tell(engine, state, point, own.outputs)
        summary = after.tally

        # A new gradient at the best point replaces the old one, and is no step.
        at_best = jnp.all(point.x == summary.best.x) & jnp.isfinite(point.screened().f) & ~guessed
        unmoved = jnp.all(point.x == before.best.x) & ~_has_iterate(state)
        best, outputs = select(at_best, (point, own.outputs), (summary.best, summary.outputs))
        num_steps = jnp.where(unmoved, before.num_steps, summary.num_steps)
        estimate = estimate._replace(reach=jnp.maximum(estimate.reach, jnp.abs(best.x)))

        # `tell` applies the limits afresh. Before that, two more signs count as an ending.
        limited = (summary.status == int(Status.MAX_STEPS)) | (
            summary.status == int(Status.MAX_EVALS)
        )
        status = jnp.where(limited, int(Status.RUNNING), summary.status)
        slopes = jnp.abs(free_gradient(self.setting.box, point.x, point.g))
        drowned = at_best & jnp.all(slopes * estimate.central <= estimate.error)
        old = state.method.point
        collapsed = (
            (own.reopenings == 0)
            & _has_iterate(state)
            & (point.f > old.f + self.setting.noise(old.f))
            & jnp.all(jnp.abs(point.x - old.x) <= own.best.central)
        )
        early = (status == int(Status.RUNNING)) & (drowned | collapsed) & ~after.plateau.is_probing
        status = jnp.where(early, int(Status.PRECISION_LIMIT), status)

        hold = is_success(status) | (status == int(Status.SEARCH_FAILED))
        hold &= jnp.any(estimate.stiffness > 0)  # or else nothing varies, as when all is fixed
        if self.stopping.xtol is not None or self.stopping.ftol is not None:
            hold &= (status != int(Status.CONVERGED)) | self.stopping.is_stationary(
                best, self.setting
            )
        held = jnp.where(hold, status, int(Status.RUNNING))
        status = jnp.where(hold, int(Status.RUNNING), status)
        return after._replace(
            tally=summary._replace(best=best, outputs=outputs, status=status, num_steps=num_steps),
            differences=own._replace(
                survey=estimate,
                best=select(at_best, estimate, own.best),
                audit=own.audit._replace(held=held, taken=jnp.zeros_like(own.audit.taken)),
            ),
        )

    def _sample(self, own: DifferenceState) -> Array:
        """The noise check's next point. The ray spans two central intervals, within the box."""
        x = own.best.point.x
        below, above = self.prober.room(x)
        span = 2 * own.best.central
        span = jnp.where(above >= below, jnp.minimum(span, above), -jnp.minimum(span, below))
        return x + span * ((own.audit.taken + 1).astype(x.dtype) / SAMPLES)

    def _conclude(self, state: EngineState[M]) -> EngineState[M]:
        """End the solve, or go on from the best point with better differences."""
        own, summary = state.differences, state.tally
        best, held = own.best, own.audit.held
        noise = 3 * noise_level(own.audit.rises)
        noise = jnp.where(jnp.isfinite(noise), noise, own.noise)
        was, now = (
            self.prober.central_intervals(best, self._error(best.point, level))
            for level in (own.noise, noise)
        )
        # Too narrow an interval costs more digits than too wide a one.
        too_narrow = (noise > best.error) & jnp.any(now > 3 * jnp.maximum(was, best.central))
        too_wide = (100 * noise < own.noise) & jnp.any(10 * now < was)
        unsuited = too_narrow | too_wide | jnp.any(best.forward != 0)
        doubted = (own.reopenings == 0) & best.dips & (held != int(Status.CONVERGED))
        reopen = (unsuited | doubted) & (own.reopenings < MAX_REOPENINGS)

        floor = jnp.where(best.dips, int(Status.SEARCH_FAILED), int(Status.PRECISION_LIMIT))
        # A tolerance below the gradient's own error is met by luck alone.
        gtol = 0 if self.stopping.gtol is None else self.stopping.gtol
        unsure = jnp.any((best.error > gtol * best.central) & (best.stiffness > 0))
        lucky = unsure & self.stopping.is_stationary(best.point, self.setting)
        status = jnp.where((held == int(Status.CONVERGED)) & ~lucky, held, floor)
        restarted = (self.method.rebase(state.method, best.point.x), self.stopping.init(own.start))
        method, watch = select(reopen, restarted, (state.method, state.watch))
        return state._replace(
            tally=summary._replace(status=jnp.where(reopen, int(Status.RUNNING), status)),
            method=method,
            watch=watch,
            differences=own._replace(
                audit=own.audit._replace(held=jnp.full_like(held, int(Status.RUNNING))),
                noise=noise,
                reopenings=own.reopenings + reopen.astype(jnp.int32),
            ),
        )


def _spacing(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    parts = 1 + 1j if jnp.issubdtype(dtype, jnp.complexfloating) else 1
    return jnp.full(shape, float(jnp.finfo(dtype).eps) * parts, dtype)


def _checking_noise(own: DifferenceState) -> Array:
    return own.audit.held != int(Status.RUNNING)


def _has_iterate(state: EngineState[M]) -> Array:
    """Whether the method has been told a point since it was started or rebased."""
    return jnp.any(state.method.point.g != 0)


def _note_sample(own: DifferenceState, f: Array) -> NoiseCheck:
    rise, taken = lax.stop_gradient(f - own.best.point.f), own.audit.taken + 1
    rise = jnp.where(jnp.isfinite(rise), rise, jnp.inf)
    rises = own.audit.rises.at[jnp.minimum(taken, SAMPLES)].set(rise)
    return own.audit._replace(rises=rises, taken=taken)


def _parabolic_gradient(old: Point, new: Point) -> Array:
    """The old gradient, bent along the step to the slope of the parabola through both values."""
    s = new.x - old.x
    length = norm(s)
    return old.g + divide(2 * (new.f - old.f - dot(old.g, s)), length) * divide(s, length)
