"""The cheap tests of each turn. They end a solve on the user's tolerances, or raise a claim.

A claim is a status below 0, which `certificate/` settles before the next turn. So a test that
raises one may do so too early at the price of some evaluations, but never of a wrong answer.

gtol is the test of SciPy's L-BFGS-B, xtol that of MINPACK, and ftol that of SciPy's least_squares.
docs/statuses.md has every rule's inequality and full source. The constants are ours.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.box import free_gradient
from conicjax.core.linalg import max_abs, sums
from conicjax.core.method import Point, Setting
from conicjax.core.status import Status
from conicjax.jaxtools.module import Module, static, where

SETTLED = -1  # the claim that the method has nothing left to gain
STALLED = -2  # the claim that it can get no further
GTOL_MET = -3  # the claim that gtol is met, by a gradient whose error is not known yet

# The method has stalled once its idle turns count up to PATIENCE. A trial is tiny if it promises
# less than TINY times what would be progress, and it then counts as TINY_TRIAL turns.
PATIENCE, SHRINKING, TINY, TINY_TRIAL = 40, 0.9, 10, 4
SLIGHT = 1e-5
ROUNDINGS = 4  # so many roundings of f or of x are no change
# The powers of the dtype's largest number at which x, whose square must fit, and f have escaped.
X_EDGE, F_EDGE = 0.45, 0.9


class TerminationState(NamedTuple):
    start: Array
    rule: Array  # `Stopping.rule` of the solve that made this state
    level: Array  # f at the last progress
    least_gradient: Array  # Σ|g|, since f last fell
    idle: Array
    close: Array  # without a certificate: the method's last step left it little to gain
    claimed_value: Array  # |f| at the last claim, or +∞
    claimed_gain: Array  # what Newton's step promised there
    rounds: Array  # the refuted claims between which f hardly fell
    handed: Array  # the point asked for is the one that refuted the last

    def restarted(self) -> "TerminationState":
        inf = jnp.full_like(self.level, jnp.inf)
        return self._replace(level=inf, least_gradient=inf, idle=jnp.zeros_like(self.idle))


class Reading(NamedTuple):
    """What one pass over an evaluated point shows."""

    finite: Array
    stationary: Array  # g meets gtol, or is 0 if there is none
    steepness: Array  # Σ|gᵢ|
    leverage: Array  # Σ|gᵢxᵢ|, so that ε times it is what the rounding of x is worth in f
    tried: Array  # Σ|gᵢsᵢ| at the iterate, for the step s from there to this point
    huge: Array


class Turn(NamedTuple):
    old: Point  # the iterate before it
    new: Point  # the point that was evaluated
    seen: Reading
    stepped: Array
    stalled: Array
    next_x: Array  # the point that the method asks for next
    initial_value: Array


def count(flags: Array, like: Array) -> Array:
    # A count shares the pass of other sums, where a maximum would have to mind NaN.
    return flags.astype(like.dtype)


def tolerance(eps: float) -> float:
    """τ, the negligible relative change of x: √ε, but five digits even in float32."""
    return max(min(math.sqrt(eps), 1e-5), eps)


class Stopping(Module):
    gtol: Array | None = None
    xtol: Array | None = None
    ftol: Array | None = None
    norm: float | None = static(default=None)  # the order of the norm in gtol's test, if not ∞
    # As in SciPy's BFGS (xrtol) and L-BFGS-B (ftol), so that a minimum at 0 can meet them.
    floors: bool = static(default=False)
    certify: bool = static(default=True)

    @property
    def is_default(self) -> bool:
        return self.gtol is None and self.xtol is None and self.ftol is None

    def rule(self, like: Array) -> Array:
        """The tolerances, with −1 for none, and `certify`: all that a success depends on."""
        parts = [-1 if tol is None else tol for tol in (self.gtol, self.xtol, self.ftol)]
        return jnp.array([*parts, float(self.certify)], like.dtype)

    def init(self, x: Array) -> TerminationState:
        inf, none, no = (
            jnp.full((), jnp.inf, x.dtype),
            jnp.zeros((), jnp.int32),
            jnp.zeros((), bool),
        )
        return TerminationState(
            start=x,
            rule=self.rule(x),
            level=inf,
            least_gradient=inf,
            idle=none,
            close=no,
            claimed_value=inf,
            claimed_gain=inf,
            rounds=none,
            handed=no,
        )

    def is_steep(self, point: Point, setting: Setting) -> Array:
        """For each variable, |gᵢ| > gtol or ‖g‖ > gtol, or gᵢ ≠ 0 if there is no gtol."""
        free = free_gradient(setting.box, point.x, point.g)
        if self.norm is not None and self.gtol is not None:
            free = jnp.broadcast_to(jnp.linalg.norm(free, self.norm), free.shape)
        return ~(abs(free) <= (0 if self.gtol is None else self.gtol))

    def read(self, old: Point, new: Point, setting: Setting) -> Reading:
        x, g = new.x, abs(free_gradient(setting.box, new.x, new.g))
        flaws, slopes, huge, steepness, leverage, tried = sums(
            count(~(jnp.isfinite(x) & jnp.isfinite(new.g)), x),
            count(self.is_steep(new, setting), x),
            count(is_huge(x), x),
            g,
            g * abs(x),
            abs(old.g * (x - old.x)),
        )
        finite = (flaws == 0) & jnp.isfinite(new.f)
        return Reading(finite, finite & (slopes == 0), steepness, leverage, tried, huge > 0)

    def judge(
        self, state: TerminationState, turn: Turn, setting: Setting
    ) -> tuple[TerminationState, Array]:
        """The status or claim that a turn gives, gtol and the limits aside."""
        old, new, stepped, eps = turn.old, turn.new, turn.stepped, setting.eps
        state = _note_progress(state, turn, eps)
        status = where(turn.stalled | (state.idle >= PATIENCE), jnp.int32(STALLED), Status.RUNNING)

        if self.is_default or not self.certify:
            gain = jnp.sum(abs(free_gradient(setting.box, new.x, new.g) * (turn.next_x - new.x)))
        if not self.certify:
            close = gain <= eps**0.5 * (abs(new.f) + turn.seen.leverage)
            state = state._replace(close=where(stepped, close, state.close))
        if self.is_default:
            status = where(stepped & _has_settled(state, turn, gain, eps), SETTLED, status)
        if self.xtol is not None or self.ftol is not None:
            status = where(stepped & self.is_short(old, new), Status.CONVERGED, status)
        escaped = runs_away(old.f, new.f, turn.initial_value, turn.seen.huge)
        return state, where(escaped, Status.UNBOUNDED, status)

    def negligible(self, f: Array, initial_value: Array, eps: float) -> Array:
        """A gain that a step need not find. Only the default rule can tell."""
        if not self.is_default:
            return jnp.zeros_like(f)
        return _least_gain(f, where(initial_value < jnp.inf, initial_value, f), eps)

    def is_short(self, old: Point, new: Point) -> Array:
        """Whether a step meets xtol or ftol."""
        met = jnp.zeros((), bool)
        if self.xtol is not None:
            size = max_abs(new.x) + self.xtol if self.floors else max_abs(new.x)
            met |= max_abs(new.x - old.x) <= self.xtol * size
        if self.ftol is not None:
            size = jnp.maximum(abs(old.f), 1) if self.floors else abs(old.f)
            met |= abs(old.f - new.f) <= self.ftol * size
        return met

    def on_the_methods_word(self, state: TerminationState, status: Array) -> Array:
        """The status that a claim becomes where there is no certificate."""
        stalled = where(state.close, jnp.int32(Status.PRECISION_LIMIT), Status.SEARCH_FAILED)
        return where(status == SETTLED, Status.CONVERGED, where(status == STALLED, stalled, status))


def _note_progress(state: TerminationState, turn: Turn, eps: float) -> TerminationState:
    """Progress is a fall of f by SLIGHT times its height, or of Σ|g| by a tenth.

    Until then each tiny trial that fails counts as idle, as at a kink or in noise. So does each
    step that leaves f level. This serves as Gay's SUMSL's false convergence does, and MINPACK's
    test of slow progress.
    """
    seen, stepped, size = turn.seen, turn.stepped, abs(turn.old.f)
    slight = SLIGHT * jnp.minimum(size, turn.initial_value - turn.old.f)
    fell = stepped & (turn.new.f < state.level - slight - ROUNDINGS * eps * size)
    progress = fell | (stepped & (seen.steepness < SHRINKING * state.least_gradient))
    tiny = (seen.tried > 0) & (seen.tried < TINY * slight + ROUNDINGS * eps * seen.leverage)
    idle = where(tiny, jnp.int32(TINY_TRIAL), stepped.astype(jnp.int32))
    idle = where(stepped & (turn.new.f < turn.old.f - ROUNDINGS * eps * size), -1, idle)
    return state._replace(
        level=where(fell, turn.new.f, state.level),
        least_gradient=where(progress, seen.steepness, state.least_gradient),
        idle=where(progress, 0, jnp.maximum(state.idle + idle, 0)),
    )


def _least_gain(f: Array, initial_value: Array, eps: float) -> Array:
    return tolerance(eps) ** 2 * jnp.clip(initial_value - f, 0, abs(f))


def _has_settled(state: TerminationState, turn: Turn, gain: Array, eps: float) -> Array:
    """Whether the next step's gain Σ|gᵢsᵢ| is negligible, or f has fallen to ε² of what it was.

    These are the relative and the absolute function convergence of Gay's SUMSL, free of units.
    """
    size = abs(turn.new.f)
    least = _least_gain(turn.new.f, turn.initial_value, eps)
    negligible = gain <= least + ROUNDINGS * eps * turn.seen.leverage
    return negligible | (size < eps**2 * jnp.minimum(state.claimed_value, turn.initial_value))


def is_huge(x: Array) -> Array:
    return abs(x) > float(jnp.finfo(x.dtype).max) ** X_EDGE


def runs_away(last: Array, f: Array, first: Array, huge: Array) -> Array:
    """f nears the end of the range, or x² nears it and f is below −|f at the start|.

    Ipopt's `diverging_iterates_tol` is a like limit on x.
    """
    beyond = (f < -(float(jnp.finfo(f.dtype).max) ** F_EDGE)) | (
        huge & (first - f > 2 * abs(first))
    )
    return beyond & (f < last)
