"""When a solve seems to have ended. `evidence/` decides whether it has."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.box import free_gradient
from conicjax.core.linalg import divide, max_abs, root, sums
from conicjax.core.method import Point, Setting
from conicjax.core.status import Status
from conicjax.jaxtools.module import Module, static, where

# Steps in a row that neither lower f nor shrink g by a tenth, after which rounding seems to rule.
# A step that hardly moves x counts fivefold: a longer one may follow a valley that only g can see.
PATIENCE, SHRINKING, TINY_STEP = 40, 0.9, 5
# What a step keeps of the stiffness seen before it, and how far that may exceed its own.
KEPT, STALE = 0.9, 10.0
# A step is crooked if f leaves the parabola of its two slopes by this share of s·y.
CROOKED = 0.1
# This stands in for τ in the first claim: from there, Newton's steps finish sooner.
EARLY = 1e-3
VANISHING = 0.01  # a step that would take this share of f shows that f is going to 0
# The powers of the dtype's largest number at which x, whose square must fit, and f have escaped.
X_EDGE, F_EDGE = 0.45, 0.9


class TerminationState(NamedTuple):
    start: Array
    travel: Array  # the largest |x − start| of each variable so far
    stiffness: Array  # √Hᵢᵢ as far as the steps have shown it, or 0
    rounding: Array  # the N of `evidence.site.Site` when a claim was last in doubt, or 0
    leeway: Array  # the factor on τ for the next claim; it shrinks with each one that is refuted
    level: Array  # f at the last progress
    least_gradient: Array  # Σ|g|, since f last fell
    idle: Array  # steps since the last progress

    def restarted(self) -> "TerminationState":
        inf = jnp.full_like(self.level, jnp.inf)
        return self._replace(level=inf, least_gradient=inf, idle=jnp.zeros_like(self.idle))


class Turn(NamedTuple):
    """What the stopping tests see of one turn."""

    old: Point  # the iterate before it
    new: Point  # the point that was evaluated
    stepped: Array
    stalled: Array
    next_x: Array  # the point that the method asks for next
    fall: Array  # of f since the start


def count(flags: Array, like: Array) -> Array:
    # A count shares the pass of other sums, where a maximum would have to mind NaN.
    return flags.astype(like.dtype)


def tolerance(eps: float) -> float:
    """τ, the negligible relative change of x: √ε, but five digits even in float32."""
    return max(min(math.sqrt(eps), 1e-5), eps)


def has_vanished(size: Array, past: Array, fall: Array, eps: float) -> Array:
    """Whether a value of f counts as 0: size < min(τ² past, τ^3.5 fall), past = Σ Hᵢᵢ travelᵢ²."""
    return size < jnp.minimum(tolerance(eps) ** 2 * past, tolerance(eps) ** 3.5 * fall)


class Stopping(Module):
    x_eps: float = static()  # the relative spacing of x
    gtol: Array | None = None
    xtol: Array | None = None
    ftol: Array | None = None
    norm: float | None = static(default=None)  # the order of the norm in gtol's test, if not ∞

    @property
    def is_default(self) -> bool:
        return self.gtol is None and self.xtol is None and self.ftol is None

    def init(self, x: Array, early: bool) -> TerminationState:
        """A claim can be `early` where the probes measure all of the curvature."""
        inf, idle = jnp.full((), jnp.inf, x.dtype), jnp.zeros((), jnp.int32)
        leeway = jnp.full_like(
            inf,
            max(EARLY / tolerance(self.x_eps), 1) if early else 1,
        )
        return TerminationState(
            x, jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros_like(inf), leeway, inf, inf, idle
        )

    def is_steep(self, point: Point, setting: Setting) -> Array:
        """For each variable, |gᵢ| > gtol or ‖g‖ > gtol, or gᵢ ≠ 0 if there is no gtol."""
        free = free_gradient(setting.box, point.x, point.g)
        if self.norm is not None and self.gtol is not None:
            free = jnp.broadcast_to(jnp.linalg.norm(free, self.norm), free.shape)
        return ~(abs(free) <= (0 if self.gtol is None else self.gtol))

    def is_negligible(
        self,
        state: TerminationState,
        at: Point,
        step: Array,
        gain: Array,
        fall: Array,
        eps: float,
    ) -> Array:
        """The default rule, for a step that would lower f by `gain`. Any test suffices.

        1. gain ≤ τ² min(|f|, fall) + ε² Σ Hᵢᵢxᵢ², the last being what the rounding of x is worth.
        2. For a minimum of 0, where gain ≥ VANISHING |f|: gain ≤ τ fall, |f| ≤ Σ Hᵢᵢ slackᵢ²
           and |stepᵢ| ≤ slackᵢ = τ (min(|xᵢ|, travelᵢ) + τ travelᵢ).
        3. For such a minimum that is singular, and is neared slowly: |f| + gain `has_vanished`,
           and |stepᵢ| ≤ EARLY travelᵢ.

        The minima keep a large constant in f or in x from easing the tests.
        """
        x, size, c, leeway = abs(at.x), abs(at.f), state.stiffness, state.leeway
        tau, step = leeway * tolerance(self.x_eps), abs(step) - 2 * self.x_eps * x
        slack = tau * (jnp.minimum(x, state.travel) + tau * state.travel)
        beyond_slack, beyond_travel, rounding, worth, past = sums(
            count(step > slack, x),
            count(step > EARLY * state.travel, x),
            (eps * c * x) ** 2,
            (c * slack) ** 2,
            (c * state.travel) ** 2,
        )
        small = gain <= leeway * (leeway * tolerance(eps) ** 2 * jnp.minimum(size, fall) + rounding)
        short = (beyond_slack == 0) & (size <= worth) & (gain <= tau * fall)
        singular = (beyond_travel == 0) & has_vanished(size + gain, leeway * past, fall, eps)
        return small | ((VANISHING * size <= gain) & (short | singular))

    def judge(
        self, state: TerminationState, turn: Turn, setting: Setting
    ) -> tuple[TerminationState, Array]:
        """The status that a turn suggests, gtol and the limits aside."""
        old, new, stepped = turn.old, turn.new, turn.stepped
        s, y, g = new.x - old.x, new.g - old.g, abs(free_gradient(setting.box, new.x, new.g))
        step, top = turn.next_x - new.x, float(jnp.finfo(s.dtype).max)
        travel = where(stepped, jnp.maximum(state.travel, abs(new.x - state.start)), state.travel)
        far = abs(s) > math.sqrt(self.x_eps) * (abs(new.x) + travel)
        huge = abs(new.x) > top**X_EDGE
        b, slope, steepness, gain, moved, beyond = sums(
            s * y, s * old.g, g, g * abs(step), count(far, s), count(huge, s)
        )

        # yᵢ² ≤ Hᵢᵢ s·y by Cauchy and Schwarz, whatever the method's matrix believes.
        fell = stepped & (new.f < state.level - 4 * setting.eps * abs(old.f))
        curved, own = stepped & (b > 0) & (b < top), root(b)
        kept = jnp.minimum(KEPT * state.stiffness, divide(STALE * own, abs(s), s != 0, top))
        kept = where(fell, kept, state.stiffness)
        stiffness = where(curved, jnp.maximum(kept, divide(abs(y), own)), state.stiffness)
        # The curvature over a crooked step says nothing of that at its end.
        misfit = abs(where(stepped, new.f, old.f) - old.f - slope - b / 2)
        noise = abs(new.f) * jnp.minimum(
            CROOKED**2 + 3 * jnp.sqrt(divide(state.rounding, abs(new.f))), 1
        )
        crooked = stepped & (moved > 0) & (misfit > CROOKED * abs(b) + noise)
        progress = fell | (stepped & (steepness < SHRINKING * state.least_gradient))
        idle = state.idle + stepped.astype(jnp.int32) * where(moved > 0, jnp.int32(1), TINY_STEP)
        state = state._replace(
            travel=travel,
            stiffness=where(crooked, 0, stiffness),
            rounding=where(crooked, 0, state.rounding),
            level=where(fell, new.f, state.level),
            least_gradient=where(progress, steepness, state.least_gradient),
            idle=where(progress, 0, idle),
        )

        met = jnp.zeros((), bool)
        if self.is_default:
            met = self.is_negligible(state, new, step, gain, turn.fall, setting.eps)
        if self.xtol is not None:
            met |= max_abs(s) <= self.xtol * max_abs(new.x)
        if self.ftol is not None:
            met |= abs(old.f - new.f) <= self.ftol * abs(old.f)
        # f nears the end of the range, or x² nears it and f has fallen below −|f at the start|.
        runaway = (new.f < -(top**F_EDGE)) | (
            (beyond > 0) & (turn.fall > 2 * abs(new.f + turn.fall))
        )
        stuck = turn.stalled | (state.idle >= PATIENCE)
        status = where(stuck, jnp.int32(Status.PRECISION_LIMIT), Status.RUNNING)
        status = where(stepped & met, Status.CONVERGED, status)
        return state, where(runaway & (new.f < old.f), Status.UNBOUNDED, status)
