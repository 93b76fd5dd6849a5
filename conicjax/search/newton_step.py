"""Newton's step within a radius, where no dense matrix fits: by products, or by a sparse factor."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.conjugate_gradients import (
    SCALINGS,
    LinearMap,
    Recurrence,
    equilibrated,
    first_direction,
    next_direction,
)
from conicjax.core.linalg import divide, dot, epsilon, max_abs, norm, sums
from conicjax.curvature.quadratic import next_damping
from conicjax.jaxtools.loops import loop_while
from conicjax.jaxtools.module import where
from conicjax.search.probes import hashed_signs
from conicjax.sparse.factor import NormalInverse

MOST_ITERATIONS = 10_000  # for one step, and at most 2n
MOST_FACTORISATIONS, SLACK = 4, 2  # a damped step may exceed the radius by this factor
# Chance alone spreads the logarithms of a product with random signs by about 1.1.
BALANCED = 2.0


class Accuracy(NamedTuple):
    """Conjugate gradients stop at the first of these."""

    forcing: Array  # the share of g that is left, in the preconditioner's norm
    gain: Array  # what one iteration gains, times their number
    gtol: Array | None  # no entry of the model's gradient exceeds this


class _Truncated(NamedTuple):
    recurrence: Recurrence
    step: Array
    taken: Array
    going: Array


def truncated_step(
    times: LinearMap,
    precondition: LinearMap,
    g: Array,
    scale: Array,
    radius: Array,
    accuracy: Accuracy,
    room: Array,
) -> tuple[Array, Array]:
    """The step, and the products that it took: Steihaug's method, within ‖scale · s‖ ≤ radius.

    Negative curvature is taken as positive for one last iteration, and a search sizes the result.
    """
    first = first_direction(g, precondition)
    most = jnp.minimum(room, min(2 * g.size, MOST_ITERATIONS))

    def advance(last: _Truncated) -> _Truncated:
        residual, p, size = last.recurrence
        # Without the barrier, XLA would work out the product again in each kernel that reads it.
        image = lax.optimization_barrier(times(p))
        bend = dot(p, image)
        length = divide(size, abs(bend), (bend != 0) & jnp.isfinite(bend))
        step, convex = last.step + length * p, (bend > 0) & (length > 0)
        new = next_direction(residual, p, image, -size, bend, precondition, convex)
        taken = last.taken + 1
        going = convex & (taken < most) & (jnp.sum((scale * step) ** 2) < radius**2)
        going &= new.size > accuracy.forcing**2 * first.size
        going &= taken.astype(size.dtype) * length * size / 2 > accuracy.gain
        if accuracy.gtol is not None:
            going &= max_abs(new.residual) > accuracy.gtol
        return _Truncated(new, step, taken, going)

    start = _Truncated(
        first, jnp.zeros_like(g), jnp.zeros_like(most), (first.size > 0) & (most > 0)
    )
    _, step, taken, _ = loop_while(lambda work: work.going, advance, start)
    length = norm(scale * step)
    return step * divide(radius, length, length > radius, 1), taken


def measured_scale(times: LinearMap, like: Array, room: Array) -> tuple[Array, Array]:
    """√|Hᵢᵢ| and the products that it took, or ones if a first product shows no units to mend.

    On a problem that is well scaled, the chance in such an estimate would only slow the iterations.
    """

    def advance(work: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        roots, taken, _ = work
        image = times(hashed_signs(like, taken) / roots)
        seen = jnp.isfinite(image) & (image != 0)
        logs = jnp.log(where(seen, abs(image), 1))
        count, total, squares = sums(seen.astype(like.dtype), logs, logs**2)
        uneven = (taken > 0) | (count * squares - total**2 > (BALANCED * count) ** 2)
        roots = equilibrated(roots, where(seen & uneven, image, 0), taken, epsilon(like))
        return roots, taken + 1, uneven & (taken + 1 < jnp.minimum(room, 2 * SCALINGS))

    start = jnp.ones_like(like), jnp.zeros_like(room), room > 0
    return loop_while(lambda work: work[2], advance, start, 2 * SCALINGS)[:2]


def damped_step(inverse: NormalInverse, g: Array, radius: Array) -> Array:
    """Levenberg and Marquardt's step, with λ from Newton's method on 1/‖Ds‖ = 1/radius."""
    scale = divide(1, inverse.weights)

    def solve(damping: Array, v: Array) -> Array:
        return inverse.replace(damping=damping).apply(v)

    def too_long(work: tuple[Array, Array, Array]) -> Array:
        step, _, taken = work
        return (norm(scale * step) > SLACK * radius) & (taken < MOST_FACTORISATIONS)

    def damp(work: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, damping, taken = work
        length = norm(scale * step)
        along = scale * (scale * step / length)
        damping = next_damping(damping, length, dot(along, solve(damping, along)), radius)
        return -solve(damping, g), damping, taken + 1

    start = -inverse.apply(g), inverse.damping, jnp.ones((), jnp.int32)
    step = loop_while(too_long, damp, start, MOST_FACTORISATIONS - 1)[0]
    length = norm(scale * step)
    return step * divide(radius, length, length > SLACK * radius, 1)
