"""Derivatives of a minimiser from the condition that holds there, whatever path led to it.

With parameters θ, the gradient g(x, θ) stays zero on the free variables, so H ẋ = −(∂g/∂θ) θ̇,
while an active variable follows its bound. This one forward rule serves every mode: JAX
transposes it, and differentiates it again. For a root the condition is r(x, θ) = 0.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conicjax.autodiff import linear_solve
from conicjax.autodiff.jacobian_solve import solve_jacobian
from conicjax.autodiff.modes import in_both_modes
from conicjax.core.box import Box
from conicjax.core.linalg import dot
from conicjax.core.method import MethodState, Point
from conicjax.core.status import is_success
from conicjax.engine.constraints.engine import ConstrainedEngine
from conicjax.engine.engine import Engine, Summary
from conicjax.engine.objective import Objective, Outputs
from conicjax.engine.roots.engine import RootEngine
from conicjax.engine.route import is_small
from conicjax.jaxtools.tangents import LeafSelection, UnknownTangent, gate
from conicjax.methods.newton_raphson import NewtonRaphson

Parameters = tuple[Objective, Box | None]


@jax.custom_jvp
def at_minimiser(
    parameters: Parameters, summary: Summary, engine: Engine, learned: MethodState | None
) -> Summary:
    """`summary` as a function of `parameters`. The other arguments must carry no derivatives."""
    return summary


def _rounding(eps: float) -> float:
    # Thresholds for a narrower dtype than float32 would discard real curvature.
    return min(eps, float(np.finfo(np.float32).eps))


def _nudge(x: Array, eps: float) -> Array:
    """A few roundings of x. At z = 0 exactly, JAX's Hessian of a complex abs(z)**2 is zero."""
    tiny = float(jnp.finfo(x.dtype).tiny) ** 0.25
    return (2 * eps * jnp.abs(x) + tiny) * (2 + linear_solve.generic_vector(x))


class _Stationary:
    """A solution as a function of θ, the leaves of the problem that are being differentiated."""

    def __init__(
        self, parameters: Parameters, moving: LeafSelection, best: Point, solved: Array
    ) -> None:
        objective, box = parameters
        self.is_small = is_small(objective)
        objective = in_both_modes(objective.replace(looks_beside=False))
        if objective.grad == "differences":
            objective = objective.replace(grad="reverse")
        self.parameters, self.moving, self.solved = (objective, box), moving, solved
        self.theta = gate(solved, moving.take(parameters))
        self.x, _, self.g = gate(solved, best)
        if objective.layout.is_complex:
            self.x += lax.stop_gradient(_nudge(self.x, _rounding(objective.layout.eps)))
        self.free = True if box is None else ~box.blocks(self.x, -self.g)

    def outputs(self, x: Array, theta: list[Array]) -> Outputs:
        return self.moving.put(self.parameters, theta)[0].call(x)[0]

    def gradient(self, x: Array, theta: list[Array]) -> Array:
        return self.moving.put(self.parameters, theta)[0].evaluate(x)[0].g

    def mask(self, v: Any) -> Array:
        return v if self.free is True else jnp.where(self.free, v, 0)

    def held(self, theta: list[Array]) -> Array:
        """x, with its active variables following their bounds."""
        if (box := self.moving.put(self.parameters, theta)[1]) is None:
            return self.x
        # Between equal bounds, the one that g presses against holds the variable.
        at_lower = (self.x <= box.lower) & (self.g >= 0)
        return jnp.where(self.free, self.x, jnp.where(at_lower, box.lower, box.upper))

    def along(self, function: Callable[[list[Array]], Any], dots: list[Array]) -> Any:
        return jax.jvp(function, (self.theta,), (dots,))[1]

    def value_dot(self, dots: list[Array]) -> Array:
        """To first order a move of the free variables does not change f, so no solve is needed."""
        change = self.along(lambda theta: self.outputs(self.x, theta).value, dots)
        if self.free is True:
            return change
        return change + dot(self.g, self.along(self.held, dots)).astype(change.dtype)

    def linearise(self, x: Array, theta: list[Array]) -> tuple[Array, linear_solve.LinearMap]:
        # H is symmetric, and reverse mode also passes through a custom_vjp in the objective.
        g, pullback = jax.vjp(lambda x: self.gradient(x, theta), x)
        return self.mask(g), lambda v: self.mask(pullback(self.mask(v))[0])

    def push(self, theta: list[Array]) -> Array:
        """The gradient that θ leaves on the free variables until they move."""
        return self.mask(self.gradient(self.held(theta), theta))

    def x_dot(self, dots: list[Array], engine: Engine, learned: MethodState | None) -> Array:
        def solve(_: linear_solve.LinearMap, b: Array, transposed: bool = False) -> Array:
            generic = [
                jnp.where(jnp.isfinite(v) & (v != 0), v, 1) * linear_solve.generic_vector(v, seed)
                for seed, v in enumerate(self.theta)
            ]
            push = self.along(self.push, generic)
            return linear_solve.solve(self.system(engine, learned), b, push, transposed)

        times, b = self.linearise(self.x, self.theta)[1], self.along(self.push, dots)
        backward = functools.partial(solve, transposed=True)
        move = lax.custom_linear_solve(times, b, solve, backward, symmetric=True)
        return -move if self.free is True else self.along(self.held, dots) - self.mask(move)

    def inverse_hessian(self, engine: Engine, learned: MethodState | None) -> Any:
        """The best guess at it, if there is any: a sparse factor, the method's, or the user's."""
        objective, method = self.parameters[0], engine.method
        if objective.pattern is not None and self.x.size > linear_solve.DIRECT_LIMIT:
            return objective.factor(self.x, jnp.broadcast_to(self.free, self.x.shape)).apply
        own = functools.partial(method.inverse_hessian, learned)
        if learned is not None and jax.eval_shape(own, self.x) is not None:
            return own
        return method.preconditioner and method.preconditioner.apply

    def system(self, engine: Engine, learned: MethodState | None) -> linear_solve.LinearSystem:
        box, shared = engine.setting.box, self.moving.take(self.parameters)

        def linearise(x: Array) -> tuple[Array, linear_solve.LinearMap]:
            return self.linearise(x if box is None else box.project(x), shared)

        guess = self.inverse_hessian(engine, learned)

        def precondition(v: Array) -> Array:
            return self.mask(guess(self.mask(v)))

        eps = _rounding(max(engine.setting.eps, engine.layout.eps))
        saddle = isinstance(engine, ConstrainedEngine)
        return linear_solve.LinearSystem(
            self.x, linearise, eps, guess and precondition, self.solved, saddle, self.is_small
        )


class _Root(_Stationary):
    """J ẋ = −(∂r/∂θ) θ̇. No bound holds a root, since r would not stay 0."""

    def __init__(
        self, parameters: Parameters, moving: LeafSelection, best: Point, solved: Array
    ) -> None:
        super().__init__(parameters, moving, best, solved)
        self.free = True

    def residuals(self, x: Array, theta: list[Array]) -> Array:
        return self.moving.put(self.parameters, theta)[0].fit.flat(x)

    def x_dot(self, dots: list[Array], engine: Engine, learned: MethodState | None) -> Array:
        _, times = jax.linearize(lambda x: self.residuals(x, self.theta), self.x)
        b = self.along(functools.partial(self.residuals, self.x), dots)
        objective, jacobian = lax.stop_gradient(self.parameters[0]), None
        if objective.pattern is not None:
            jacobian = objective.fit.sparse_jacobian(lax.stop_gradient(self.x))
        guess = engine.method.given if isinstance(engine.method, NewtonRaphson) else None
        return -solve_jacobian(times, self.x, b, self.solved, jacobian, guess, self.is_small)


def _refusal(what: str, error: Exception) -> str:
    return (
        f"The derivative of a solve's {what} needs derivatives of fun that JAX cannot form. "
        "value needs the first derivative in the parameters; x and aux need the derivatives of "
        f"the gradient too. Give fun, or its gradient, a custom_jvp. The cause: {error}"
    )


def _rule(primals: Any, tangents: Any) -> tuple[Summary, Summary]:
    parameters, _, engine, learned = primals
    summary, zeros = at_minimiser(*primals), tangents[1]
    moving = LeafSelection.moving(tangents[0])
    if not moving.places:
        return summary, zeros
    solved, best, outputs = is_success(summary.status), summary.best, summary.outputs
    given = moving.take(tangents[0])
    dots = [jnp.where(solved, t, 0) for t in given]
    failure = UnknownTangent.of([jnp.where(solved, 0, t) for t in given], best.f)
    unknown = UnknownTangent.of(given, best.f)
    condition = _Root if isinstance(engine, RootEngine) else _Stationary
    at = condition(parameters, moving, best, solved)
    aux = LeafSelection.inexact(outputs.aux)

    try:
        value_dot = at.value_dot(dots)
    except (ValueError, NotImplementedError) as error:
        value_dot = unknown.like(outputs.value, _refusal("value", error))
    try:
        x_dot = at.x_dot(dots, engine, learned)
        inputs = (at.x, at.theta), (x_dot, dots)
        aux_dots = jax.jvp(lambda *args: aux.take(at.outputs(*args).aux), *inputs)[1]
        g_dot = jnp.zeros_like(best.g)
        if at.free is not True:
            g_dot = jnp.where(at.free, 0, jax.jvp(at.gradient, *inputs)[1])
    except (ValueError, NotImplementedError) as error:
        refused = [best.x, best.g, *aux.take(outputs.aux)]
        x_dot, g_dot, *aux_dots = [unknown.like(v, _refusal("x", error)) for v in refused]

    def trusted(tangent: Array) -> Array:
        return jnp.where(solved, tangent, 0) + failure.like(tangent)

    # The earlier iterates are not minimisers, so the condition says nothing of them.
    rows = LeafSelection.inexact(summary.history)
    return summary, zeros._replace(
        best=Point(*map(trusted, (x_dot, value_dot.astype(best.f.dtype), g_dot))),
        outputs=zeros.outputs._replace(
            value=trusted(value_dot), aux=aux.put(zeros.outputs.aux, [*map(trusted, aux_dots)])
        ),
        history=rows.put(zeros.history, [unknown.like(v) for v in rows.take(summary.history)]),
    )


at_minimiser.defjvp(_rule, symbolic_zeros=True)
