"""Working out the step that `InexactNewton` requests of an evaluation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from conicjax.core.method import Point
from conicjax.engine.residual_map import ResidualMap
from conicjax.jaxtools.conditional import only_if
from conicjax.methods.inexact_newton import OfferedStep, StepRequest


def step_for(
    request: StepRequest, point: Point, gradient: Callable[[Array], Array], fit: ResidualMap
) -> OfferedStep:
    """Nothing is linearised at a point that the search will reject."""
    x, none, needs = point.x, OfferedStep.none(point.x), request.method.needs

    def by_products() -> OfferedStep:
        if needs == "hessian products":
            return request.by_products(point, jax.linearize(gradient, x)[1])
        push, pull = fit.products(x)
        return request.by_products(point, lambda v: pull(push(v)))

    def by_factor() -> OfferedStep:
        jacobian = fit.sparse_jacobian(x)
        misfit = jnp.any(fit.unaccounted_rows(x, jacobian))
        # A pattern that was found may fail where an index depends on x. Then no step is offered.
        wanted = ~misfit & request.has_step(point)
        step = only_if(wanted, lambda: request.by_factor(point, jacobian), none.step)
        return none._replace(step=step, misfit=misfit & jacobian.pattern.is_given)

    if needs == "sparse jacobian":
        return only_if(request.moves_to(point), by_factor, none)
    wanted = request.moves_to(point) & request.has_step(point) & (request.room_to_iterate > 0)
    return only_if(wanted, by_products, none)
