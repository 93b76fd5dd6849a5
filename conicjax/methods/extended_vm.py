"""Lukšan, *Variable metric methods for a class of extended conic functions*: φ is known."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, dot, matmul, max_abs
from conicjax.core.method import Method, Point, Setting
from conicjax.core.operator import Operator, as_operator
from conicjax.curvature.broyden import broyden_update
from conicjax.curvature.hyperplane import first_matrix, rank_one_update, restricted_product
from conicjax.methods.broyden import bfgs, broyden
from conicjax.methods.cyclic import Cyclic
from conicjax.methods.plan import Plan, PlannedSearch, PlannedStep, is_flat, is_negligible
from conicjax.models.extended import Model, Weights, check_model
from conicjax.models.extended_fit import fit, quadratic_gradient
from conicjax.models.extended_triangle import in_range, project, unit
from conicjax.search.probes import hashed_vector


class KnownPlanState(NamedTuple):
    h: Array  # tends to (σG)⁻¹, with the σ of the iterate
    c: Array
    normal: Array  # c over its length
    anchor: Array
    opening: Array  # max|g| at the start of the cycle, or 0 before the first
    left: Array  # steps to go in this cycle, the last of them along the axis
    informed: Array  # H began this cycle with the scale of the problem


class KnownPlan(Plan[KnownPlanState]):
    """Steps within one hyperplane teach H the direction of the axis."""

    model: Model
    initial: Operator | None

    def steps(self, n: int) -> int:
        raise NotImplementedError

    def update(self, h: Array, d: Array, y: Array) -> Array:
        raise NotImplementedError

    @property
    def probes(self) -> int:
        return 3

    def init(self, x: Array) -> KnownPlanState:
        zero, none = jnp.zeros_like(x), jnp.zeros((), jnp.int32)
        h = jnp.zeros((x.size, x.size), x.dtype)
        return KnownPlanState(
            h=h,
            c=zero,
            normal=zero,
            anchor=zero,
            opening=jnp.zeros((), x.dtype),
            left=none,
            informed=jnp.zeros((), bool),
        )

    def offset(self, point: Point, seed: Array, which: Array) -> Array:
        down = -unit(in_range(point.g))
        aside = unit(project(down, hashed_vector(down, seed)))
        return jnp.stack([down, down / 2, aside / 2])[which]

    def fit(
        self, state: KnownPlanState, point: Point, probes: Point, setting: Setting
    ) -> tuple[KnownPlanState, Array]:
        points = jax.tree.map(lambda a, rows: jnp.concatenate([a[None], rows]), point, probes)
        c, holds = fit(self.model, points, setting.eps)
        return state._replace(c=c, normal=unit(in_range(c)), anchor=point.x), holds

    def begin(
        self, state: KnownPlanState, point: Point, bend: Array, setting: Setting
    ) -> KnownPlanState:
        kept = self.is_done(state) & (state.opening > 0)
        state = state._replace(
            h=jnp.where(kept, state.h, first_matrix(self.initial, point.x, bend)),
            opening=max_abs(point.g),
            left=jnp.full_like(state.left, self.steps(point.x.size)),
            informed=kept | (self.initial is not None),
        )
        return self._skip(state, point, jnp.zeros((), bool), setting)

    def is_done(self, state: KnownPlanState) -> Array:
        return state.left == 0

    def _skip(
        self, state: KnownPlanState, point: Point, stuck: Array, setting: Setting
    ) -> KnownPlanState:
        """The singular case: on the axis early, go straight to the last step."""
        early = stuck | is_flat(project(state.normal, point.g), state.opening, setting)
        return state._replace(left=jnp.where(early, jnp.minimum(state.left, 1), state.left))

    def direction(self, state: KnownPlanState, point: Point) -> Array:
        """(2.6): within the hyperplane, and at last −Hg, with g parallel to c."""
        c = jnp.where(state.left > 1, state.normal, 0)
        return -project(c, restricted_product(state.h, c, project(c, point.g)))

    def admits(self, state: KnownPlanState, x: Array) -> Array:
        return self.model.admits(dot(state.c, x - state.anchor))

    def _weights(self, state: KnownPlanState, point: Point) -> Weights:
        return self.model.weights(point, dot(state.c, point.x - state.anchor))

    def ratio(self, state: KnownPlanState, step: PlannedStep, setting: Setting) -> Array:
        old, new = self._weights(state, step.old), self._weights(state, step.new)
        found = old.valid & new.valid & ((state.left > 1) | (max_abs(state.c) == 0))
        return divide(new.sigma, old.sigma, found)

    def learn(
        self, state: KnownPlanState, step: PlannedStep, stuck: Array, setting: Setting
    ) -> KnownPlanState:
        c, old, new = state.c, self._weights(state, step.old), self._weights(state, step.new)
        # (2.7), times the new σ.
        change = quadratic_gradient(step.new.g, new, c) - quadratic_gradient(step.old.g, old, c)
        h = self.update(divide(old.sigma, new.sigma) * state.h, step.d, new.sigma * change)
        telling = old.valid & new.valid & ~is_negligible(step.d, step.new.x, setting)
        h = jnp.where(telling & jnp.all(jnp.isfinite(h)), h, state.h)
        return self._skip(state._replace(h=h, left=state.left - 1), step.new, stuck, setting)

    def inverse_hessian(self, state: KnownPlanState, v: Array) -> Array:
        return matmul(state.h, v)


class VariableMetricPlan(KnownPlan):
    """Algorithm 2.1."""

    theta: Array

    def steps(self, n: int) -> int:
        return n

    def update(self, h: Array, d: Array, y: Array) -> Array:
        return broyden_update(h, d, y, self.theta)

    def propose(self, state: KnownPlanState, point: Point) -> PlannedSearch:
        direction = self.direction(state, point)
        return PlannedSearch(direction, jnp.ones((), bool), state.informed)


class ProjectionFreePlan(KnownPlan):
    """Algorithm 3.1, with the paper's φ = 0 in (3.14). Then u is parallel to Hc and is not kept."""

    def steps(self, n: int) -> int:
        return n + 1

    def update(self, h: Array, d: Array, y: Array) -> Array:
        return rank_one_update(h, d, y)

    def propose(self, state: KnownPlanState, point: Point) -> PlannedSearch:
        # After n − 1 updates the unit step (3.7) lands on the axis. For c = 0 that takes n.
        landing = state.left == jnp.where(max_abs(state.c) > 0, 2, 1)
        direction = self.direction(state, point)
        return PlannedSearch(direction, state.left == 1, landing | state.informed)


def extended_vm(
    model: Model | None = None, theta: Any = 1.0, *, initial: Any = None, exact: bool = False
) -> Method:
    """A variable metric method that minimises F = φ(q, l) in n steps, where φ is known.

    This is Algorithm 2.1 of Lukšan, *Variable metric methods for a class of extended conic
    functions*. q is a convex quadratic, l is affine with gradient c, and g = σ∇q + τc. Three probes
    find c. Then n − 1 exact searches follow −(H − Hc(Hc)ᵀ/c·Hc)g, which keeps l constant, and one
    follows −Hg. H learns from the changes in ∇q. Where the probes contradict the model,
    `broyden(theta)` takes the steps.

    Args:
        model: `power_model(p)`, `exponential_model()` or `known_model(sigma_tau)`. The default is
            `power_model(-2)`, Davidon's conic.
        theta: the member of the Broyden family: 1 is BFGS and 0 is DFP.
        initial: the first inverse Hessian: a scalar, a diagonal, a matrix, a function, or what
            `inverse_hessian` returns.
        exact: search exactly off the model too. On the model the searches are always exact.

    >>> import conicjax as cj
    >>> problem = cj.problems.random_extended_conic(6, condition=1000.0)
    >>> int(cj.minimize(problem.fun, problem.x0, problem.args, "extended_vm", gtol=1e-8).num_steps)
    6
    """
    fallback = broyden(theta, initial=initial, exact=exact)
    plan = VariableMetricPlan(
        model=check_model(model), initial=as_operator("initial", initial), theta=theta
    )
    return Cyclic(name="extended_vm", plan=plan, fallback=fallback)


def extended_projection_free(
    model: Model | None = None, *, initial: Any = None, exact: bool = False
) -> Method:
    """Minimises F = φ(q, l) in n + 1 steps with a single exact search, where φ is known.

    This is Algorithm 3.1 of Lukšan, *Variable metric methods for a class of extended conic
    functions*. It follows the directions of `extended_vm`, but updates H by the rank-one formula
    H + vvᵀ/y·v, with v = d − Hy. So the first n − 1 steps need only lower F. A unit step and an
    exact search end the cycle. Where the probes contradict the model, `bfgs` takes the steps.

    Args:
        model: `power_model(p)`, `exponential_model()` or `known_model(sigma_tau)`. The default is
            `power_model(-2)`, Davidon's conic.
        initial: the first inverse Hessian: a scalar, a diagonal, a matrix, a function, or what
            `inverse_hessian` returns.
        exact: search exactly off the model. On the model both forms take the paper's steps.

    >>> import conicjax as cj
    >>> problem = cj.problems.random_extended_conic(6, condition=1000.0)
    >>> method = cj.extended_projection_free()
    >>> int(cj.minimize(problem.fun, problem.x0, problem.args, method, gtol=1e-8).num_steps)
    7
    """
    plan = ProjectionFreePlan(model=check_model(model), initial=as_operator("initial", initial))
    fallback = bfgs(initial=initial, exact=exact)
    return Cyclic(name="extended_projection_free", plan=plan, fallback=fallback)
