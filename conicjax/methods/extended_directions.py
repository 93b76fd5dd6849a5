"""Lukšan, *Conjugate direction algorithms for extended conic functions*: φ is unknown."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conicjax.core.array_likes import as_real, is_number_list
from conicjax.core.checks import check_choice, check_number
from conicjax.core.layout import Layout, PyTree
from conicjax.core.linalg import divide, dot, max_abs
from conicjax.core.method import Method, Point, Setting
from conicjax.core.operator import Operator, as_operator
from conicjax.curvature.conjugate_directions import (
    ConjugateGradientRule,
    DirectionRule,
    ProjectionRule,
    VariableMetricRule,
)
from conicjax.jaxtools.module import select, static
from conicjax.methods.broyden import bfgs
from conicjax.methods.conjugate import cg
from conicjax.methods.cyclic import Cyclic
from conicjax.methods.plan import Plan, PlannedSearch, PlannedStep, is_flat, is_negligible
from conicjax.models.extended_triangle import (
    find_c,
    in_range,
    project,
    three_point_ratio,
    two_point_ratio,
    unit,
)
from conicjax.search.probes import hashed_vector

# The stages of Algorithm 2.1. WITHIN and CLOSE run on two hyperplanes, with CROSS between them.
WITHIN, CLOSE, CROSS, AXIS, DONE = range(5)

# The corners and midpoints of a right triangle about its centroid, in order round it.
TRIANGLE = [[-2, -2], [1, -2], [4, -2], [1, 1], [-2, 4], [-2, 1]]

# Rounding spoils conjugacy, so a hyperplane may take this many times its dimension in steps.
PASSES = 10


class Normal(Operator):
    """The user's c. It is an `Operator` only so that `prepare` tells it the layout of x."""

    c: PyTree

    def bind(self, layout: Layout) -> Operator:
        leaves, treedef = jax.tree.flatten(self.c)
        shapes = tuple(map(jnp.shape, leaves))
        if (treedef, shapes) != (layout.treedef, layout.shapes):
            raise ValueError(
                f"c must be shaped like x0, {layout.treedef} with shapes {layout.shapes}. "
                f"Got {treedef} with shapes {shapes}."
            )
        return self.replace(c=unit(in_range(layout.flatten_gradient(self.c))))


class HyperplaneState(NamedTuple):
    """Progress on one hyperplane. Gradients are divided by σ, which starts at 1."""

    rule: Array
    sigma: Array
    h: Array  # the gradient at x + u
    u: Array  # from x to where exact searches would have led
    steps: Array


class DirectionsPlanState(NamedTuple):
    stage: Array
    hyperplane: HyperplaneState
    c: Array
    second: Array  # this is the second hyperplane
    first_minimiser: Array
    opening: Array  # max|g| at the start of the cycle
    bend: Array


class DirectionsPlan(Plan[DirectionsPlanState]):
    """Algorithm 2.1: minimise on two hyperplanes, then search the line through the results."""

    rule: DirectionRule
    normal: Normal | None
    perfect: bool = static()  # searches within a hyperplane are exact
    reuse: bool = static()  # the second hyperplane starts with the first one's H

    @property
    def probes(self) -> int:
        return len(TRIANGLE)

    def init(self, x: Array) -> DirectionsPlanState:
        zero, one, none = jnp.zeros_like(x), jnp.ones((), x.dtype), jnp.zeros((), jnp.int32)
        hyperplane = HyperplaneState(
            rule=self.rule.start(zero, one), sigma=one, h=zero, u=zero, steps=none
        )
        return DirectionsPlanState(
            stage=none + DONE,
            hyperplane=hyperplane,
            c=zero,
            second=jnp.zeros((), bool),
            first_minimiser=zero,
            opening=one,
            bend=one,
        )

    def offset(self, point: Point, seed: Array, which: Array) -> Array:
        draws = jax.vmap(hashed_vector, (None, 0))(
            point.x, 3 * seed + jnp.arange(3, dtype=seed.dtype)
        )
        first, second, shift = jax.vmap(unit)(draws)
        a, b = jnp.array(TRIANGLE, point.x.dtype)[which] / 6
        # A corner on the axis hides c, and an iterate may well lie there. Hence the shift.
        return a * first + b * unit(project(first, second)) + shift / 2

    def fit(
        self, state: DirectionsPlanState, point: Point, probes: Point, setting: Setting
    ) -> tuple[DirectionsPlanState, Array]:
        c, holds = find_c(probes.g, setting.eps, None if self.normal is None else self.normal.c)
        return state._replace(c=c), holds

    def begin(
        self, state: DirectionsPlanState, point: Point, bend: Array, setting: Setting
    ) -> DirectionsPlanState:
        state = state._replace(second=jnp.zeros((), bool), opening=max_abs(point.g), bend=bend)
        state = state._replace(hyperplane=self._fresh(state, point, 0))
        return self._go(state, point, self._enter(state, point, setting))

    def is_done(self, state: DirectionsPlanState) -> Array:
        return state.stage == DONE

    def _fresh(
        self, state: DirectionsPlanState, point: Point, steps: Array | int
    ) -> HyperplaneState:
        rule, w = self.rule.start(state.c, state.bend), project(state.c, point.g)
        return HyperplaneState(
            rule=rule,
            sigma=jnp.ones_like(point.f),
            h=w,
            u=jnp.zeros_like(w),
            steps=jnp.int32(steps),
        )

    def _dimension(self, state: DirectionsPlanState) -> Array:
        return state.c.size - (max_abs(state.c) > 0).astype(jnp.int32)

    def _is_exact(self, state: DirectionsPlanState) -> Array:
        # On a line no ratio of σ can be found, so even the imperfect rules search exactly.
        return self.perfect | (self._dimension(state) == 1)

    def _leave(self, state: DirectionsPlanState) -> Array:
        """The stage that follows this hyperplane. For c = 0 that is the whole space."""
        return jnp.where(max_abs(state.c) > 0, jnp.where(state.second, AXIS, CROSS), DONE)

    def _enter(self, state: DirectionsPlanState, point: Point, setting: Setting) -> Array:
        flat = is_flat(project(state.c, point.g), state.opening, setting)
        return jnp.where(flat, self._leave(state), WITHIN)

    def _go(self, state: DirectionsPlanState, point: Point, stage: Array) -> DirectionsPlanState:
        first = jnp.where(stage == CROSS, point.x, state.first_minimiser)
        return state._replace(stage=stage.astype(jnp.int32), first_minimiser=first)

    def propose(self, state: DirectionsPlanState, point: Point) -> PlannedSearch:
        stage, hyperplane, c = state.stage, state.hyperplane, state.c
        within = self.rule.direction(
            hyperplane.rule, project(c, point.g) / hyperplane.sigma, hyperplane.h
        )
        inside = project(c, jnp.where(stage == WITHIN, within, hyperplane.u))
        outside = jnp.where(stage == CROSS, -point.g, point.x - state.first_minimiser)
        exact = jnp.where(stage == WITHIN, self._is_exact(state), stage != CROSS)
        return PlannedSearch(jnp.where(stage <= CLOSE, inside, outside), exact, stage == CLOSE)

    def needs_third(self, state: DirectionsPlanState, step: PlannedStep, setting: Setting) -> Array:
        flat = is_flat(project(state.c, step.new.g), state.opening, setting)
        return (state.stage == WITHIN) & ~flat

    def ratio(self, state: DirectionsPlanState, step: PlannedStep, setting: Setting) -> Array:
        gradients = jnp.stack([step.old.g, step.third.g, step.new.g])
        rows = jax.vmap(project, (None, 0))(state.c, gradients)
        three = three_point_ratio(rows, step.fraction)
        # (2.3) fails on a line through the hyperplane's minimiser.
        ratio = jnp.where((three.sine > setting.eps**0.5) & (three.misfit < 0.01), three.sigma, 0)
        if not self.perfect:
            # u is conjugate to the step, but after nearly exact steps it is mostly rounding.
            u = state.hyperplane.u
            long = jnp.abs(dot(u, rows[0])) > 1e-3 * jnp.abs(dot(step.d, rows[0]))
            two = two_point_ratio(u, rows[0], rows[2])
            ratio = jnp.where(long & (two > 0), two, ratio)
        return jnp.where(state.stage == WITHIN, ratio, 0)

    def _advance(
        self, state: DirectionsPlanState, step: PlannedStep, setting: Setting
    ) -> tuple[HyperplaneState, Array]:
        """A step of a subalgorithm. Also whether its run of conjugate directions must end."""
        hyperplane, d = state.hyperplane, step.d
        found = step.ratio > 0
        sigma = jnp.where(found, step.ratio, 1) * hyperplane.sigma
        w = project(state.c, step.new.g) / sigma
        y = w - project(state.c, step.old.g) / hyperplane.sigma
        curvature, steps = dot(d, y), hyperplane.steps + 1
        h, u, over = w, hyperplane.u, ~(curvature > 0)
        if not self.perfect:
            h = hyperplane.h - y * divide(dot(d, hyperplane.h), curvature)  # (4.3), rescaled
            # Without a ratio, the closing search finishes this line instead.
            u = jnp.where(found & ~over, u - d * divide(dot(d, w), curvature), u + d)
            over |= ~found | (steps % self._dimension(state) == 0)
        over |= is_flat(sigma * h, state.opening, setting)
        return HyperplaneState(
            rule=self.rule.learn(hyperplane.rule, d, y, h), sigma=sigma, h=h, u=u, steps=steps
        ), over

    def learn(
        self, state: DirectionsPlanState, step: PlannedStep, stuck: Array, setting: Setting
    ) -> DirectionsPlanState:
        point, stage, m = step.new, state.stage, self._dimension(state)
        hyperplane, over = self._advance(state, step, setting)
        over |= stuck
        w = project(state.c, point.g)
        near = max_abs(w) <= setting.eps**0.5 * state.opening
        enough = (near & (hyperplane.steps >= m)) | (hyperplane.steps >= PASSES * m)
        leave = self._leave(state)
        if self.perfect:
            after_within = jnp.where(over | enough, leave, WITHIN)
        else:
            arrived = is_flat(w, state.opening, setting) | (m == 1)
            arrived |= over & is_negligible(hyperplane.u, point.x, setting)
            after_within = jnp.where(arrived, leave, jnp.where(over, CLOSE, WITHIN))

        # After a closing step or a crossing, a subalgorithm starts anew.
        closed = near | (hyperplane.steps >= PASSES * m) | stuck
        passes = (state.hyperplane.steps + m - 1) // m
        fresh = self._fresh(state, point, jnp.where(stage == CLOSE, passes * m, 0))
        if self.reuse:
            fresh = fresh._replace(rule=state.hyperplane.rule)
        state = state._replace(
            hyperplane=select(stage == WITHIN, hyperplane, fresh),
            second=state.second | (stage == CROSS),
        )
        entered = self._enter(state, point, setting)
        following = jnp.stack([after_within, jnp.where(closed, leave, WITHIN), entered, DONE])
        return self._go(state, point, following[stage])


def _read_c(c: PyTree) -> Normal:
    c = jax.tree.map(lambda v: as_real("c", v), c, is_leaf=is_number_list)
    for leaf in jax.tree.leaves(c):
        for part in (leaf.real, leaf.imag) if np.iscomplexobj(leaf) else (leaf,):
            check_number("c", part)
    return Normal(c=c)


def extended_directions(
    inner: str = "variable_metric", c: PyTree = None, *, initial: Any = None, exact: bool = False
) -> Method:
    """Conjugate directions that minimise F = φ(q, l) in 2n or 2n + 2 steps, for an unknown φ.

    This is Algorithm 2.1 of Lukšan, *Conjugate direction algorithms for extended conic functions*.
    q is a convex quadratic, and l is affine with gradient c. Six probes find c. An inner algorithm
    minimises F on two hyperplanes l = const, and a search along the line through the two results
    ends the cycle. For c = 0 one run of the inner algorithm suffices. Where the probes contradict
    the model, `bfgs` takes the steps, or `cg` for the two inner algorithms that keep no matrix.

    Args:
        inner: "variable_metric" or "cg", with exact searches (2n steps); or "projection" or
            "imperfect_cg", whose steps need only lower F (2n + 2). The two with a matrix are far
            more accurate when q is ill-conditioned. The other two take O(n) memory.
        c: the gradient of l, shaped like x0, of any length or sign. It cannot be found from probes
            with fewer than four variables.
        initial: the first inverse Hessian, for "variable_metric" and "projection".
        exact: search exactly off the model too, and start each hyperplane afresh as the paper does.
            By default "variable_metric" keeps its matrix, and then takes n + 2 steps.

    >>> import conicjax as cj
    >>> problem = cj.problems.random_extended_conic(6, phi="exponential")
    >>> method = cj.extended_directions(exact=True)
    >>> int(cj.minimize(problem.fun, problem.x0, problem.args, method, gtol=1e-8).num_steps)
    12
    """
    inner = check_choice("inner", inner, ["variable_metric", "cg", "imperfect_cg", "projection"])
    rule: DirectionRule
    if inner in ("cg", "imperfect_cg"):
        if initial is not None:
            raise ValueError(
                f"inner={inner!r} keeps no matrix, so it takes no initial. "
                "Use 'variable_metric' or 'projection'."
            )
        rule, fallback = ConjugateGradientRule(), cg(exact=exact)
    else:
        kind = VariableMetricRule if inner == "variable_metric" else ProjectionRule
        rule = kind(initial=as_operator("initial", initial))
        fallback = bfgs(initial=initial, exact=exact)
    plan = DirectionsPlan(
        rule=rule,
        normal=None if c is None else _read_c(c),
        perfect=inner in ("variable_metric", "cg"),
        reuse=inner == "variable_metric" and not exact,
    )
    return Cyclic(name="extended_directions", plan=plan, fallback=fallback)
