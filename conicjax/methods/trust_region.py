"""A trust region around a quadratic model whose matrix comes with each evaluation.

A rejected trial brings its own model. If that promises enough, one short step from there is tried
before the region shrinks: in a curved valley it leads back to the floor, far along.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, root, sums
from conicjax.core.method import MatrixKind, Method, Point, Setting, Spare, StepInfo
from conicjax.core.triangles import norms
from conicjax.curvature.quadratic import Quadratic, Region
from conicjax.jaxtools.conditional import only_if, repeat
from conicjax.jaxtools.module import select, static, where
from conicjax.search.region import Candidate, Subproblem

# Shares of the promised gain: to accept a step, and to shrink or widen the region after it.
ACCEPTED, POOR, GOOD = 1e-4, 0.25, 0.75
LEAST_CUT, MOST_CUT = 0.1, 0.5  # the new radius after a poor trial, as a share of its length
MOST_GROWTH = 1e6
# The most that a correction takes of the trial's length, and the least it restores of its promise.
CORRECTION, RESTORED = 0.1, 0.9
KEPT = 0.9  # of a variable's scale at each step, so that one steep place does not hold it for ever
MOST_REJECTIONS = 60
# Updates stand in for a matrix that is trusted only while each step leaves this share of its gain.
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
    updated: Array  # the matrix has been, since it was last told
    doubted: Array  # the last step by a matrix as told did not do as promised
    renew: Array  # no update is to stand in for the next matrix
    starting: Array  # the next point told becomes the iterate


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

    def spare(self, state: TrustState) -> Spare:
        f, renew = state.point.f, state.starting | state.renew | (state.reach > 0)
        return Spare(low=where(renew, f, f - self.model.slow * f), high=f)

    def tell_with(
        self, state: TrustState, point: Point, matrix: Array, setting: Setting
    ) -> tuple[TrustState, StepInfo]:
        old, finite, searching = state.point, jnp.isfinite(point.f), ~state.starting
        point, correcting = point._replace(f=where(finite, point.f, old.f)), state.reach > 0
        s = where(finite, point.x, state.trial) - old.x
        slope, end_slope, squared, rounding = sums(
            old.g * s,
            point.g * s,
            (_positive(state.scale) * s) ** 2,
            (setting.eps * self.model.stiffness(state.matrix) * old.x) ** 2,
        )
        rounding += setting.eps**2 * abs(old.f)
        noise, fall, length = (
            setting.replace(rounding=rounding).noise(old.f),
            old.f - point.f,
            root(squared),
        )
        # Where f is too coarse to show the gain, the slopes at the two ends do.
        blurred = finite & (abs(fall) <= noise) & (state.promise <= noise)
        fall = where(blurred, -(slope + end_slope) / 2, fall)
        ratio = divide(fall, state.promise, state.promise > 0)
        accepted = searching & (ratio > ACCEPTED)
        rejected, moved = searching & ~accepted, accepted | (state.starting & finite)

        spared = self.spare(state).holds(point.f) & finite
        learned = only_if(
            spared, lambda: self.model.update(state.matrix, s, point.g - old.g), matrix
        )
        here, held = select(moved, (point, learned), (old, state.matrix))
        scale = jnp.maximum(KEPT * state.scale, self.model.stiffness(learned))
        scale = where(moved, scale, state.scale)
        cut = where(finite, divide(slope, 2 * (slope + fall), otherwise=MOST_CUT), LEAST_CUT)
        region_now = scale, _resize(state, ratio, length, cut), jnp.asarray(False)
        scale, radius, bold = only_if(
            state.starting, lambda: _first_region(here, scale, self.bold), region_now
        )
        grain = setting.eps * (norms(self.model.stiffness(held) * here.x) + root(abs(here.f)))
        region = Region(scale=_positive(scale), radius=radius, bold=bold, grain=grain)
        own = Subproblem(self.model, here, held, region, setting.box)
        correctable = rejected & finite & ~(correcting | spared) & (state.promise > noise)
        beside = own._replace(
            centre=select(finite, point, old),
            matrix=matrix,
            region=region._replace(radius=CORRECTION * length),
        )
        needed = RESTORED * state.promise - fall
        blank = Candidate(here.x, jnp.zeros_like(here.f)), correctable
        trial, corrects = repeat(_next_trial, 2, (own, beside, needed), blank)

        doubted = where(accepted & ~state.updated, abs(ratio - 1) > POOR, state.doubted)
        closing = trial.gain < CLOSING * state.promise
        rejections = where(rejected, state.rejections + 1, 0)
        spent = (state.promise <= rounding) | (squared == 0) | (rejections >= MOST_REJECTIONS)
        new = TrustState(
            point=here,
            matrix=held,
            scale=scale,
            radius=radius,
            trial=trial.x,
            promise=where(corrects, state.promise, trial.gain),
            reach=where(corrects, length, 0),
            rejections=rejections,
            updated=where(moved, spared, state.updated),
            doubted=doubted,
            renew=(searching & finite & (end_slope <= slope)) | ~(doubted | closing),
            starting=jnp.asarray(False),
        )
        return new, StepInfo(stepped=accepted, stalled=rejected & spent)

    def stiffness(self, state: TrustState) -> Array | None:
        return self.model.stiffness(state.matrix)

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
    # A variable with a slope and next to no curvature would otherwise be sent arbitrarily far.
    scale = jnp.maximum(scale, ACCEPTED * divide(abs(g), height))
    size = norms(scale * x)
    guess = where(height > 0, height, norms(g / _positive(scale)))
    return scale, where(size > 0, size, _positive(guess)), (size == 0) | bold


def _resize(state: TrustState, ratio: Array, length: Array, cut: Array) -> Array:
    """The radius after a trial. `cut` is where the parabola along it is lowest."""
    correcting, span = state.reach > 0, jnp.minimum(length, state.radius)
    # The model's relative error grows about as the square of the length, unless it was corrected.
    growth = where(correcting, 0, root(POOR / (abs(1 - ratio) + MOST_GROWTH**-2)))
    length = where(correcting, state.reach, length)
    grown = jnp.maximum(state.radius, jnp.maximum(growth, 2) * length)
    # The trial that a correction follows has shrunk the radius already.
    shrunk = where(correcting, state.radius, jnp.clip(cut, LEAST_CUT, MOST_CUT) * span)
    kept = where(correcting, length, state.radius)
    radius = where(ratio > GOOD, grown, where(ratio < POOR, shrunk, kept))
    return jnp.minimum(radius, float(jnp.finfo(radius.dtype).max) ** 0.5)


def _next_trial(
    fixed: tuple[Subproblem, Subproblem, Array], last: tuple[Candidate, Array]
) -> tuple[tuple[Candidate, Array], Array]:
    """Try the correction if there may be one, and otherwise the iterate's own step."""
    (own, beside, needed), correcting = fixed, last[1]
    trial = select(correcting, beside, own).solve()
    enough = trial.gain > needed
    return (trial, correcting & enough), correcting & ~enough
