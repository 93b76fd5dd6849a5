"""The double dog-leg step, and the rule for its trust radius."""

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, dot, norm, root


def double_dogleg(g: Array, newton: Array, bend: Array, radius: Array) -> Array:
    """The point at `radius` on the path 0 → Cauchy point → ν·newton → newton, or its end.

    `bend` is the model's second derivative along the unit vector g/‖g‖.
    """
    slope, reach = norm(g), norm(newton)
    downhill, cauchy_length = divide(-g, slope), divide(slope, bend)
    nu = 0.2 + 0.8 * jnp.minimum(divide(cauchy_length, dot(downhill, newton)), 1)
    # In units of the radius, find t with ‖cauchy + t·leg‖ = 1.
    middle = (cauchy_length < radius) & (radius < nu * reach)
    cauchy = divide(cauchy_length, radius, middle) * downhill
    leg = divide(nu * newton, radius, middle) - cauchy
    leg = divide(leg, norm(leg))
    along, spare = dot(cauchy, leg), 1 - dot(cauchy, cauchy)
    bent = cauchy + divide(spare, along + root(along**2 + spare)) * leg
    short = radius * jnp.where(middle, bent, downhill)
    return jnp.where(nu * reach <= radius, divide(radius, reach, radius < reach, 1) * newton, short)


def next_radius(radius: Array, length: Array, ratio: Array, rise: Array, slope: Array) -> Array:
    """The radius after a step that changed f by `rise`, `ratio` times what the model predicted.

    A poor step shrinks it to the minimiser of the parabola along the step, whose first slope is
    `slope`, kept between a tenth and a half of the step.
    """
    fraction = jnp.clip(divide(-slope, 2 * (rise - slope), rise > slope, 0.5), 0.1, 0.5)
    grown = jnp.where(ratio > 0.75, jnp.maximum(radius, 2 * length), radius)
    return jnp.where(ratio >= 0.1, grown, fraction * length)
