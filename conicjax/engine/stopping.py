"""When to stop, and with which status."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.box import free_gradient
from conicjax.core.linalg import max_abs, reductions, sums
from conicjax.core.method import Point, Setting, StepInfo
from conicjax.core.status import Status
from conicjax.jaxtools.module import Module, static

# Steps in a row with no sign of progress, after which rounding is taken to rule. A step that
# hardly moves x counts fivefold: a longer one may be following a valley that only g can see.
PATIENCE = 40


class Measurements(NamedTuple):
    """What is measured of every evaluation, in one pass. s leads to it from the iterate."""

    finite: Array
    drop: Array  # −g·s at the iterate
    slope: Array  # g·s at the new point
    blur: Array  # the change in f that rounding x could cause
    steepness: Array  # Σ|g|, projected
    stationary: Array  # gtol is met, or else g is zero
    near: Array  # s is within the square root of the rounding of x
    escaped: Array  # x is so large that its square would soon overflow


class Turn(NamedTuple):
    """What the stopping rules see of one turn."""

    old: Point  # the iterate before it
    new: Point  # the point that was evaluated
    readings: Measurements
    report: StepInfo
    next_x: Array  # the point that the method asks for next
    first_x: Array
    first_f: Array


class TerminationState(NamedTuple):
    reach: Array  # the largest |x| of each variable so far
    level: Array  # f at the last progress
    least_gradient: Array  # since f last fell
    longest: Array  # the largest −g·s since f last fell
    idle: Array  # steps since the last progress
    floored: Array  # a slope turned uphill within a distance that rounding hides


class Stopping(Module):
    x_eps: float = static()  # the relative spacing of x
    gtol: Array | None = None
    xtol: Array | None = None
    ftol: Array | None = None

    @property
    def is_default(self) -> bool:
        return self.gtol is None and self.xtol is None and self.ftol is None

    @property
    def _tolerance(self) -> float:
        """The relative change of x that the default rule calls negligible."""
        return max(min(math.sqrt(self.x_eps), 1e-5), self.x_eps)

    def init(self, x: Array) -> TerminationState:
        inf, zero = jnp.full((), jnp.inf, x.dtype), jnp.zeros((), x.dtype)
        return TerminationState(
            reach=jnp.abs(x),
            level=inf,
            least_gradient=inf,
            longest=zero,
            idle=jnp.zeros((), jnp.int32),
            floored=jnp.zeros((), bool),
        )

    def _is_steep(self, free: Array) -> Array:
        return ~(jnp.abs(free) <= (0 if self.gtol is None else self.gtol))

    def is_stationary(self, point: Point, setting: Setting) -> Array:
        return ~jnp.any(self._is_steep(free_gradient(setting.box, point.x, point.g)))

    def read(
        self, watch: TerminationState, old: Point, new: Point, setting: Setting
    ) -> Measurements:
        old, new, reach = lax.stop_gradient((old, new, watch.reach))
        s, size = new.x - old.x, jnp.abs(new.x)
        scale = size + 0.01 * reach
        free = free_gradient(setting.box, new.x, new.g)
        flags = (
            ~(jnp.isfinite(new.x) & jnp.isfinite(new.g)),
            self._is_steep(free),
            jnp.abs(s) > math.sqrt(self.x_eps) * scale,
            size > float(jnp.finfo(s.dtype).max) ** 0.45,
        )
        # Counting is cheaper than taking maxima, which have to mind NaN.
        drop, slope, blur, steepness, flawed, steep, far, huge = sums(
            -old.g * s,
            new.g * s,
            self.x_eps * jnp.abs(old.g) * scale,
            jnp.abs(free),
            *(jnp.where(flag, 1, jnp.zeros_like(s)) for flag in flags),
        )
        finite = (flawed == 0) & jnp.isfinite(new.f)
        return Measurements(
            finite=finite,
            drop=drop,
            slope=slope,
            blur=blur,
            steepness=steepness,
            stationary=finite & (steep == 0),
            near=far == 0,
            escaped=huge > 0,
        )

    def judge(
        self, watch: TerminationState, turn: Turn, setting: Setting
    ) -> tuple[TerminationState, Array]:
        """The status after a turn, gtol and the limits aside."""
        old, new, report = turn.old, turn.new, turn.report
        watch = self._follow(watch, turn, setting)
        failure = jnp.where(jnp.isfinite(new.f), Status.SEARCH_FAILED, Status.NONFINITE)
        status = jnp.where(watch.floored, Status.PRECISION_LIMIT, failure)
        status = jnp.where(report.stalled | (watch.idle >= PATIENCE), status, Status.RUNNING)
        met = report.stepped & self._is_met(watch, turn, setting)
        status = jnp.where(met, Status.CONVERGED, status)
        top = float(jnp.finfo(new.x.dtype).max)
        escaped = (new.f < old.f) & (turn.readings.escaped | (new.f < -(top**0.9)))
        return watch, jnp.where(escaped, Status.UNBOUNDED, status).astype(jnp.int32)

    def _is_met(self, watch: TerminationState, turn: Turn, setting: Setting) -> Array:
        old, new = turn.old, turn.new
        if self.is_default:
            return self._is_minimiser(watch, turn, setting)
        met = jnp.zeros((), bool)
        if self.xtol is not None:
            met |= max_abs(new.x - old.x) <= self.xtol * max_abs(new.x)
        if self.ftol is not None:
            met |= jnp.abs(old.f - new.f) <= self.ftol * jnp.abs(old.f)
        return met

    def _is_minimiser(self, watch: TerminationState, turn: Turn, setting: Setting) -> Array:
        """The default rule: the next step is negligible in every variable, and g bears that out.

        A short step alone proves nothing, since the method may not yet have met a flat direction.
        Every test compares like units, so no scaling of f or of a variable changes the outcome.
        """
        x, f, g = turn.new
        size, step = jnp.abs(x), jnp.abs(turn.next_x - x)
        g = jnp.abs(free_gradient(setting.box, x, g))
        tolerance = self._tolerance

        # Changing each variable by its own size would hardly change f. The fall since the start
        # stands in for f where that is less, so that a large constant in f does not ease the test.
        scale = size + 0.01 * watch.reach
        height = jnp.minimum(jnp.abs(f), turn.first_f - f)

        # Where the minimum is 0, no gradient is small beside f. There, f itself must be no more
        # than a negligible change of x accounts for.
        # A large constant in x must not ease this test either.
        span = jnp.minimum(size, jnp.abs(x - turn.first_x))
        slack = tolerance * (span + tolerance * watch.reach) + 2 * self.x_eps * size
        cancelled = 8 * self.x_eps * jnp.abs(turn.old.x)
        slack += jnp.where(size <= cancelled, cancelled, 0)
        # A variable that tends to 0 ends on a gentler slope than it came by. Else it is just small.
        way_back = jnp.where(size < tolerance * watch.reach, g * watch.reach, 0)
        change, slack_change, climb, excess, slack_excess = reductions(
            [g * scale, g * slack, way_back], [step - tolerance * scale, step - slack]
        )
        flat = (excess <= 0) & (change <= setting.eps**0.4 * height)
        vanished = (jnp.abs(f) <= slack_change) & (climb <= 2 * jnp.abs(turn.first_f - f))
        return flat | ((slack_excess <= 0) & vanished)

    def _follow(self, watch: TerminationState, turn: Turn, setting: Setting) -> TerminationState:
        """Keep the evidence on whether rounding has ended all progress."""
        old, new, stepped = turn.old, turn.new, turn.report.stepped
        finite, drop, slope, blur, size, _, near, _ = turn.readings
        noise = setting.noise(old.f)
        reach = jnp.where(stepped, jnp.maximum(watch.reach, jnp.abs(new.x)), watch.reach)

        # Below the rounding of f, progress shows as a falling gradient or as lengthening steps.
        fell = stepped & (new.f < watch.level - 4 * setting.eps * jnp.abs(old.f))
        flatter = stepped & (size < 0.9 * watch.least_gradient)
        longer = stepped & (drop > 2 * watch.longest)
        idle = jnp.where(
            fell | flatter | longer,
            0,
            watch.idle + jnp.where(stepped, jnp.where(near, 5, 1), 0).astype(jnp.int32),
        )

        # Rounding hides a change in f that is below its noise, or that rounding x could cause.
        hidden = finite & (near | (drop <= jnp.maximum(100 * noise, blur)))
        turned = hidden & (drop > 0) & (slope > -0.9 * drop)
        # At a singular minimum of 0, f and its slopes can underflow before x settles.
        least = float(jnp.finfo(drop.dtype).tiny) / setting.eps
        underflowed = finite & (jnp.abs(new.f) + jnp.abs(drop) < least)
        underflowed &= jnp.isfinite(turn.first_f) & (turn.first_f > least / setting.eps)
        return TerminationState(
            reach=reach,
            level=jnp.where(fell, new.f, watch.level),
            least_gradient=jnp.where(fell | flatter, size, watch.least_gradient),
            longest=jnp.where(fell, 0, jnp.where(longer, drop, watch.longest)),
            idle=idle,
            floored=turned | underflowed | (watch.floored & ~stepped),
        )
