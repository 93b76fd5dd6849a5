"""The inverse form of the projection-free update, in a trust region."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, dot, norm
from conicjax.core.method import Method, Point, Setting, StepInfo
from conicjax.curvature.projection_free import InverseForm, ProjectionFreeState
from conicjax.jaxtools.module import select
from conicjax.methods.projection_free import read_curvature
from conicjax.search.dogleg import double_dogleg, next_radius
from conicjax.search.line import first_length

# Each rejection at least halves the step, and one that is far too long loses a digit.
MAX_TRIALS = 40


class DoglegState(NamedTuple):
    point: Point
    step: Array
    radius: Array
    curvature: ProjectionFreeState
    starting: Array  # the next point told becomes the iterate
    flat: Array  # the last step found no curvature, so the next goes out to the radius
    shrunk: Array  # a trial from this iterate was too long
    trials: Array
    steps: Array


class Dogleg(Method[DoglegState]):
    """When no step is short enough it restarts along −g. If that fails too, it stalls."""

    curvature: InverseForm

    def init(self, x: Array) -> DoglegState:
        point, no, none = Point.blank(x), jnp.zeros((), bool), jnp.zeros((), jnp.int32)
        return DoglegState(
            point=point,
            step=point.g,
            radius=point.f,
            curvature=self.curvature.init(x),
            starting=~no,
            flat=no,
            shrunk=no,
            trials=none,
            steps=none,
        )

    def rebase(self, state: DoglegState, x: Array) -> DoglegState:
        point = Point.blank(x)
        return state._replace(point=point, step=point.g, starting=jnp.asarray(True))

    def ask(self, state: DoglegState, setting: Setting) -> Array:
        return state.point.x + state.step

    def tell(
        self, state: DoglegState, point: Point, setting: Setting
    ) -> tuple[DoglegState, StepInfo]:
        old, model, finite = state.point, self.curvature, jnp.isfinite(point.f)
        new = select(finite & ~state.starting, point, old)
        d, y = new.x - old.x, new.g - old.g
        gd = model.hessian_times(state.curvature, d)
        accepted, timid, radius = self._judge(state, new, finite, dot(d, gd), setting.noise(old.f))

        still = jnp.all(old.x + state.step == old.x)
        spent = (state.trials + 1 >= MAX_TRIALS) | (still & ~timid)
        failed = ~accepted & ~state.starting & spent
        curvature = select(failed, model.forget(state.curvature, d), state.curvature)
        curvature = select(accepted, model.learn_step(state.curvature, d, gd, y), curvature)
        here = select(accepted | (state.starting & finite), point, old)

        renew, steps = accepted | failed | state.starting, state.steps + accepted.astype(jnp.int32)
        flat = jnp.where(renew, accepted & (dot(d, y) <= 0), state.flat | timid)
        newton = -model.apply(curvature, here.g)
        newton = jnp.where(jnp.all(jnp.isfinite(newton)), newton, -here.g)
        opening = jnp.where(curvature.first, first_length(here, newton), 1) * norm(newton)
        # On a quadratic, n steps make the model exact.
        trusted = model.exact & accepted & (steps % d.size == 0)
        radius = jnp.where(trusted, jnp.maximum(radius, opening), radius)
        radius = jnp.where(failed | state.starting, opening, radius)

        downhill = divide(here.g, norm(here.g))
        bend = dot(downhill, model.hessian_times(curvature, downhill))
        step = jnp.where(
            flat | curvature.first,
            radius * divide(newton, norm(newton)),
            double_dogleg(here.g, newton, bend, radius),
        )
        after = DoglegState(
            point=here,
            step=jnp.where(jnp.isfinite(step), step, 0),
            radius=radius,
            curvature=curvature,
            starting=jnp.asarray(False),
            flat=flat,
            shrunk=~renew & (state.shrunk | ~timid),
            trials=jnp.where(renew, 0, state.trials + 1),
            steps=steps,
        )
        return after, StepInfo(stepped=accepted, stalled=failed & state.curvature.first)

    def _judge(
        self, state: DoglegState, new: Point, finite: Array, bend: Array, noise: Array
    ) -> tuple[Array, Array, Array]:
        """Whether to accept a trial, whether it was too short to judge, and the next radius."""
        old, length = state.point, norm(state.step)
        slope, end_slope = (dot(g, new.x - old.x) for g in (old.g, new.g))
        predicted = slope + jnp.where(state.flat | state.curvature.first, 0, bend / 2)
        # Where rounding hides the change in f, the slopes stand in for it, if they have flattened.
        hidden = jnp.abs(new.f - old.f) <= noise
        rise = jnp.where(hidden, (slope + end_slope) / 2, new.f - old.f)
        steep = hidden & (end_slope <= 0.9 * slope)
        ratio = divide(rise, predicted, (predicted < 0) & ~steep)
        timid = steep & finite & ~state.shrunk & ~state.starting
        radius = next_radius(state.radius, length, ratio, rise, slope)
        radius = jnp.where(timid, 4 * length, jnp.where(finite, radius, length / 10))
        return ratio > 1e-4, timid, radius

    def inverse_hessian(self, state: DoglegState, v: Array) -> Array:
        return self.curvature.apply(state.curvature, v)

    def hessian_diagonal(self, state: DoglegState) -> Array:
        return self.curvature.hessian_diagonal(state.curvature)

    @property
    def reads_rejected(self) -> bool:
        return False

    @property
    def is_dense(self) -> bool:
        return True


def projection_free_dogleg(rule: int = 5, *, initial: Any = None, exact: bool = False) -> Method:
    """The inverse form of `projection_free`, with double dog-leg steps in place of a search.

    Each step lowers the model g·d + ½d·Gd within a radius that follows the model's success.
    Lukšan, *Quasi-Newton methods without projections for unconstrained minimization*, names this
    variant in its conclusion and gives no formulas for it.

    Args:
        rule: the choice of φ, as in `projection_free`.
        initial: the first inverse Hessian. The first trial is its full step.
        exact: start from G = I unscaled, and try the full step after every n steps. On a
            quadratic, that step reaches the minimiser.

    >>> import conicjax as cj
    >>> problem = cj.problems.rosenbrock()
    >>> cj.minimize(problem.fun, problem.x0, method="projection_free_dogleg").x.round(4).tolist()
    [1.0, 1.0]
    """
    curvature = InverseForm(**read_curvature(rule, initial, exact))
    return Dogleg(name="projection_free_dogleg", curvature=curvature)
