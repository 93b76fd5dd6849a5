"""Newton's method for a square system r(x) = 0, under a watchdog.

Full steps may raise ‖r‖ for a while, as they must to leave a curved valley or one of its local
minimisers. When they stop making progress, a method that minimises ‖r‖² goes on from the best
point, and hands back once it has got much lower. An inexact step is dear, so it must gain at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import norm
from conicjax.core.method import MatrixKind, MatrixSkip, Measured, Method, Point, Setting, StepInfo
from conicjax.core.operator import Operator
from conicjax.jaxtools.conditional import only_if
from conicjax.jaxtools.module import select, where
from conicjax.methods.trust_region import POOR

# Full steps end once so many have not been shorter than the one before, since ‖r‖² last fell. That
# test is blind to the units of r. Both it and a fall are by this factor.
PATIENCE, SHRINKING = 12, 0.9
HAND_BACK = 1e-2  # the share of ‖r‖² at which full steps are tried again
CUT, LEAST_SHARE = 0.25, 1e-3  # of a step that is shortened


class NewtonStep(NamedTuple):
    """What the method is told of the Jacobian."""

    wanted: Array  # if not, the solve has ended, and asks for the same point should it resume
    step: Array  # −J⁻¹r. It is not finite where J is singular.
    factor: Callable[[], Any] | None  # makes what the fallback needs, such as R of J = QR


class RootRequest(NamedTuple):
    """What an evaluation needs to work out the steps, where no dense Jacobian is told."""

    skip: MatrixSkip  # for Newton's
    preconditioner: Operator | None
    fallback: Any  # its own request, if it has one


class NewtonState(NamedTuple):
    point: Point  # the best
    step: Array  # from there
    share: Array  # of that step, in the trial. It is 1 for any full step.
    trial: Array
    length: Array  # of the last full step
    idle: Array
    active: Array  # the trial is not the fallback's
    level: Array  # f when the fallback took over
    fallback: Any


class NewtonRaphson(Method[NewtonState]):
    fallback: Method
    given: Operator | None = None  # the user's guess at J⁻¹

    def init(self, x: Array) -> NewtonState:
        zero = jnp.zeros((), x.dtype)
        return NewtonState(
            point=Point.blank(x)._replace(f=zero + jnp.inf),
            step=jnp.zeros_like(x),
            share=zero + 1,
            trial=x,
            length=zero + jnp.inf,
            idle=jnp.zeros((), jnp.int32),
            active=jnp.asarray(True),
            level=zero,
            fallback=self.fallback.init(x),
        )

    def rebase(self, state: NewtonState, x: Array) -> NewtonState:
        return self.init(x)._replace(fallback=self.fallback.rebase(state.fallback, x))

    def adopt(self, state: NewtonState, measured: Measured) -> NewtonState:
        return state._replace(fallback=self.fallback.adopt(state.fallback, measured))

    def ask(self, state: NewtonState, setting: Setting) -> Array:
        return state.trial

    def matrix_skip(self, state: NewtonState) -> MatrixSkip:
        always = MatrixSkip.always(state.share.dtype)
        return select(state.active, always, self.fallback.matrix_skip(state.fallback))

    def step_request(
        self, state: NewtonState, setting: Setting, **limits: Any
    ) -> RootRequest | None:
        if self.needs != "step":
            return None
        # The fallback reads Newton's step only to hand back.
        inf = jnp.full_like(state.level, jnp.inf)
        skip = MatrixSkip(where(state.active, inf, HAND_BACK * state.level), inf)
        limits["room"] = where(state.active, -1, limits["room"])
        own = self.fallback.step_request(state.fallback, setting, **limits)
        return RootRequest(skip, self.given, own)

    def tell_with(  # type: ignore[override]
        self, state: NewtonState, point: Point, found: NewtonStep, setting: Setting
    ) -> tuple[NewtonState, StepInfo]:
        new, stepped = self._watch(state, point, found.step, setting)
        info = StepInfo(stepped, stalled=jnp.zeros((), bool))

        def fall_back() -> tuple[NewtonState, StepInfo]:
            return self._fall_back(state, new, point, found, setting)

        falls_back = found.wanted & ~(new.active & state.active)
        new = new._replace(active=jnp.asarray(True), trial=where(found.wanted, new.trial, point.x))
        return only_if(falls_back, fall_back, (new, info))

    def _watch(
        self, state: NewtonState, point: Point, step: Array, setting: Setting
    ) -> tuple[NewtonState, Array]:
        """The next full step, a shorter one from the best point, or neither."""
        finite, length = jnp.isfinite(point.f), norm(step)
        # A step that would leave nothing of x comes from a slope that is only rounding.
        size = norm(point.x)
        usable = finite & jnp.all(jnp.isfinite(step))
        usable &= (size == 0) | (length * setting.eps**0.5 <= size)
        shorter = usable & (length < SHRINKING * state.length)
        # A trust region does better than shortened steps, but needs a dense Jacobian.
        dense = self.needs != "step"
        needed = state.point.f * (1 if dense else 1 - POOR * state.share * (2 - state.share))
        lower = finite & ((point.f < needed) | (shorter & (point.f == needed)))
        idle = where(shorter, state.idle, state.idle + 1)
        idle = where(point.f < SHRINKING * state.point.f, 0, idle)
        step = where(usable, step, 0)
        best, best_step = select(lower, (point, step), (state.point, state.step))

        full = usable & (idle < PATIENCE) & (lower | dense)
        share = where(full, 1, CUT * state.share)
        trial = where(full, point.x + step, best.x + share * best_step)
        trial = trial if setting.box is None else setting.box.project(trial)
        shortens = (share >= LEAST_SHARE) & (not dense)
        new = state._replace(
            point=best,
            step=best_step,
            share=share,
            trial=trial,
            length=where(usable, length, state.length),
            idle=idle,
            active=(full | shortens) & jnp.any(trial != point.x),
        )
        return new, lower & jnp.isfinite(state.point.f)

    def _fall_back(
        self, old: NewtonState, new: NewtonState, point: Point, found: NewtonStep, setting: Setting
    ) -> tuple[NewtonState, StepInfo]:
        """The fallback's turn, or its start. `new` is what the watchdog made of the point."""
        method = self.fallback
        if found.factor is None:
            inner, info = method.tell(old.fallback, point, setting)
        else:
            inner, info = method.tell_with(old.fallback, point, found.factor(), setting)
        best = select(old.active, new.point, inner.point)
        inner = select(old.active, method.rebase(old.fallback, best.x), inner)
        stepped = where(old.active, new.point.f < old.point.f, info.stepped)
        state = old._replace(
            point=best,
            trial=method.ask(inner, setting),
            active=jnp.asarray(False),
            level=where(old.active, best.f, old.level),
            fallback=inner,
        )
        again = self._watch(self.rebase(state, point.x), point, found.step, setting)[0]
        hands_back = ~old.active & stepped & (point.f < HAND_BACK * old.level) & again.active
        return select(hands_back, again, state), StepInfo(stepped, info.stalled & ~old.active)

    def specialise(self, n: int, bounded: bool) -> Method:
        return self.replace(fallback=self.fallback.specialise(n, bounded))

    @property
    def needs(self) -> MatrixKind:
        return "jacobian" if self.fallback.needs == "jacobian" else "step"

    @property
    def is_dense(self) -> bool:
        return self.fallback.is_dense

    @property
    def takes_bounds(self) -> bool:
        return True

    @property
    def description(self) -> str:
        kinds: dict[Any, str] = {
            "jacobian": " in a trust region",
            "sparse jacobian": " by a sparse factorisation",
        }
        return f"{self.name}, as Newton{kinds.get(self.fallback.needs, '-GMRES')}"
