"""A trust region around a quadratic model whose matrix comes with each evaluation.

A rejected trial brings its own model. If that promises enough, one short step from there is tried
before the region shrinks: in a curved valley it leads back to the floor, far along.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, epsilon, root, sums
from conicjax.core.method import MatrixKind, MatrixSkip, Method, Point, Setting, StepInfo
from conicjax.core.rows import ROUNDINGS
from conicjax.core.triangles import norms
from conicjax.curvature.quadratic import Quadratic, Region, widest
from conicjax.jaxtools.conditional import only_if
from conicjax.jaxtools.loops import repeat
from conicjax.jaxtools.module import select, static, where
from conicjax.search.region import Candidate, Subproblem

# Shares of the promised gain: to accept a step, and to shrink or widen the region after it.
ACCEPTED, POOR, GOOD = 1e-4, 0.25, 0.75
LEAST_CUT, MOST_CUT = 0.1, 0.5  # the new radius after a poor trial, as a share of its length
AIM, MOST_GROWTH = 0.03, 1e6  # a region grows as far as would give the model this relative error
# The first radius is the size of x, or as little as this share of it if f is far larger than x
# accounts for. Every scale is too small then, and a full step would flip signs and cross poles.
WARY = 0.03
# The most that a correction takes of the trial's length, and the least it restores of its promise.
CORRECTION, RESTORED = 0.1, 0.9
KEPT = 0.9  # of a variable's scale at each step, so that one steep place does not hold it for ever
# Over |gᵢ|/√|f| at a start: a variable with a slope and next to no curvature must not go anywhere.
LEAST_SCALE = 1e-4
MOST_REJECTIONS = 60
# Unless the matrix is doubted, updates go on only while each promise is this share of the last.
CLOSING = 0.05


class TrustState(NamedTuple):
    point: Point
    matrix: Array
    scale: Array  # the largest recent √Bᵢᵢ, or 0
    radius: Array
    trial: Array
    promise: Array  # the gain that the iterate's model expects of its step
    reach: Array  # the length of the step that is being corrected, or 0
    rejections: Array  # in a row
    updated: Array  # the matrix is an update of the one last told
    doubted: Array  # the last step by a matrix as told did not do as promised
    renew: Array  # no update is to stand in for the next matrix
    starting: Array  # the next point told becomes the iterate


class _Judgement(NamedTuple):
    """On one trial."""

    point: Point  # the iterate, if the trial was not finite
    moved: Array  # it is the new iterate, as a step or as a start
    accepted: Array
    rejected: Array
    skipped: Array  # it came without a matrix
    concave: Array  # along the step
    correctable: Array
    fall: Array
    ratio: Array  # of the fall to the promise
    length: Array
    cut: Array  # the share of the step at which the parabola along it is lowest
    rounding: Array


class TrustRegion(Method[TrustState]):
    model: Quadratic
    bold: bool = static(default=False)  # the first trial is the model's minimiser, if it has one

    def init(self, x: Array) -> TrustState:
        zero = jnp.zeros((), x.dtype)
        return TrustState(
            point=Point.blank(x),
            matrix=jnp.zeros((x.size, x.size), x.dtype),
            scale=jnp.zeros_like(x),
            radius=zero,
            trial=x,
            promise=zero,
            reach=zero,
            rejections=jnp.zeros((), jnp.int32),
            updated=jnp.asarray(False),
            doubted=jnp.asarray(False),
            renew=jnp.asarray(False),
            starting=jnp.asarray(True),
        )

    def rebase(self, state: TrustState, x: Array) -> TrustState:
        return state._replace(point=Point.blank(x), trial=x, starting=jnp.asarray(True))

    def ask(self, state: TrustState, setting: Setting) -> Array:
        return state.trial

    def matrix_skip(self, state: TrustState) -> MatrixSkip:
        f, renew = state.point.f, state.starting | state.renew | (state.reach > 0)
        return MatrixSkip(low=where(renew, f, f - self.model.slow * f), high=f)

    def tell_with(
        self, state: TrustState, point: Point, matrix: Array, setting: Setting
    ) -> tuple[TrustState, StepInfo]:
        seen = self._judge(state, point, setting)
        new = self._move(state, seen, matrix)
        new = self._propose(new, seen, matrix, setting)
        spent = (state.promise <= seen.rounding) | (seen.length == 0)
        spent |= new.rejections >= MOST_REJECTIONS
        return new, StepInfo(stepped=seen.accepted, stalled=seen.rejected & spent)

    def _rounding(self, point: Point, matrix: Array, eps: float) -> Array:
        """The gain that the errors in x and g alone would show."""
        return jnp.sum((eps * self.model.root_diagonal(matrix) * point.x) ** 2) + eps**2 * abs(
            point.f
        )

    def _judge(self, state: TrustState, point: Point, setting: Setting) -> _Judgement:
        old, finite = state.point, jnp.isfinite(point.f)
        s, fall = point.x - old.x, old.f - where(finite, point.f, old.f)
        slope, end_slope, squared = sums(old.g * s, point.g * s, (_positive(state.scale) * s) ** 2)
        rounding = self._rounding(old, state.matrix, setting.eps)
        noise = setting.replace(rounding=rounding).noise(old.f)
        # Where f is too coarse to show the gain, the slopes at the two ends do.
        below_noise = finite & (abs(fall) <= noise) & (state.promise <= noise)
        fall = where(below_noise, -(slope + end_slope) / 2, fall)
        ratio, searching = divide(fall, state.promise, state.promise > 0), ~state.starting
        accepted, skipped = ratio > ACCEPTED, self.matrix_skip(state).holds(point.f)
        fresh = searching & finite & ~skipped & (state.reach == 0)
        return _Judgement(
            point=select(finite, point, old),
            moved=where(searching, accepted, finite),
            accepted=searching & accepted,
            rejected=searching & ~accepted,
            skipped=skipped,
            concave=searching & finite & (end_slope <= slope),
            correctable=fresh & ~accepted & (state.promise > noise),
            fall=fall,
            ratio=ratio,
            length=root(squared),
            cut=where(finite, divide(slope, 2 * (slope + fall), otherwise=MOST_CUT), LEAST_CUT),
            rounding=rounding,
        )

    def _move(self, state: TrustState, seen: _Judgement, matrix: Array) -> TrustState:
        """The iterate, its model and its region after a trial."""
        old, new = state.point, seen.point
        matrix = only_if(
            seen.skipped,
            lambda: self.model.update(state.matrix, new.x - old.x, new.g - old.g),
            matrix,
        )
        scale = jnp.maximum(KEPT * state.scale, self.model.root_diagonal(matrix))
        moved = state._replace(point=new, matrix=matrix, scale=scale, updated=seen.skipped)
        tested = seen.accepted & ~state.updated
        return select(seen.moved, moved, state)._replace(
            radius=_resize(state, seen),
            rejections=where(seen.rejected, state.rejections + 1, 0),
            doubted=where(tested, abs(seen.ratio - 1) > POOR, state.doubted),
        )

    def _propose(
        self, state: TrustState, seen: _Judgement, matrix: Array, setting: Setting
    ) -> TrustState:
        """The next trial: the correction of a rejected one, or else a step from the iterate."""
        here, usual = state.point, (state.scale, state.radius, jnp.asarray(False))
        scale, radius, bold = only_if(
            state.starting, lambda: _first_region(here, state.scale, self.bold), usual
        )
        grain = root(self._rounding(here, state.matrix, setting.eps))
        region = Region(scale=_positive(scale), radius=radius, bold=bold, grain=grain)
        own = Subproblem(self.model, here, state.matrix, region, setting.box)
        beside = own._replace(
            centre=seen.point,
            matrix=matrix,
            region=region._replace(radius=CORRECTION * seen.length),
        )
        needed = RESTORED * state.promise - seen.fall
        blank = Candidate(here.x, jnp.zeros_like(here.f)), seen.correctable
        trial, corrects = repeat(_next_trial, 2, (own, beside, needed), blank)
        closing = trial.gain < CLOSING * state.promise
        return state._replace(
            scale=scale,
            radius=radius,
            trial=trial.x,
            promise=where(corrects, state.promise, trial.gain),
            reach=where(corrects, seen.length, 0),
            renew=seen.concave | ~(state.doubted | closing),
            starting=jnp.asarray(False),
        )

    def inverse_hessian(self, state: TrustState, v: Array) -> Array | None:
        return self.model.inverse(state.matrix, v)

    @property
    def needs(self) -> MatrixKind:
        return self.model.needs

    @property
    def is_dense(self) -> bool:
        return True

    @property
    def takes_bounds(self) -> bool:
        return True


def _positive(scale: Array) -> Array:
    return where(scale > 0, scale, 1)


def _first_region(point: Point, scale: Array, bold: bool) -> tuple[Array, Array, Array]:
    """The scale and radius at a start, and whether to be bold, as when x is 0."""
    x, f, g = point
    height = root(abs(f))
    scale = jnp.maximum(scale, LEAST_SCALE * divide(abs(g), height))
    # A column that is only rounding, as that of sin x at π/2, says nothing of its variable's unit.
    mute = (scale > 0) & (x != 0) & (scale * abs(x) < ROUNDINGS * epsilon(x) * height)
    scale = divide(height, abs(x), mute, otherwise=scale)
    size = norms(scale * x)
    size *= jnp.clip(divide(2 * size, height, otherwise=1), WARY, 1)
    guess = where(height > 0, height, norms(g / _positive(scale)))
    return scale, where(size > 0, size, _positive(guess)), (size == 0) | bold


def _resize(state: TrustState, seen: _Judgement) -> Array:
    """The radius after a trial."""
    ratio, correcting, span = seen.ratio, state.reach > 0, jnp.minimum(seen.length, state.radius)
    # The model's relative error grows about as the square of the length, unless it was corrected.
    growth = where(correcting, 0, root(AIM / (abs(1 - ratio) + AIM * MOST_GROWTH**-2)))
    length = where(correcting, state.reach, seen.length)
    grown = jnp.maximum(state.radius, jnp.maximum(growth, 2) * length)
    # The trial that a correction follows has shrunk the radius already.
    shrunk = where(correcting, state.radius, jnp.clip(seen.cut, LEAST_CUT, MOST_CUT) * span)
    kept = where(correcting, length, state.radius)
    radius = where(ratio > GOOD, grown, where(ratio < POOR, shrunk, kept))
    return jnp.minimum(radius, widest(radius))


def _next_trial(
    fixed: tuple[Subproblem, Subproblem, Array], last: tuple[Candidate, Array]
) -> tuple[tuple[Candidate, Array], Array]:
    """Try the correction if there may be one, and otherwise the iterate's own step."""
    (own, beside, needed), correcting = fixed, last[1]
    trial = select(correcting, beside, own).solve()
    enough = trial.gain > needed
    return (trial, correcting & enough), correcting & ~enough
