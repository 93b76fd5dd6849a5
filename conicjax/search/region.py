"""The trial point that a quadratic model names within a trust region and the bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.box import Box
from conicjax.core.linalg import divide, dot, norm
from conicjax.core.method import Point
from conicjax.curvature.quadratic import Quadratic, Region
from conicjax.jaxtools.conditional import repeat
from conicjax.jaxtools.module import select, where

MOST_FACES = 5  # of the box, on which the model is solved for one trial


class Candidate(NamedTuple):
    x: Array
    gain: Array  # as the model has it


class Subproblem(NamedTuple):
    model: Quadratic
    centre: Point
    matrix: Array
    region: Region
    box: Box | None

    def solve(self) -> Candidate:
        x, _, g = self.centre
        if self.box is None:
            s = self.model.step(self.matrix, g, jnp.ones_like(x, bool), self.region)
            return Candidate(x + s, -dot(s, g + self.model.times(self.matrix, s) / 2))
        # The gradient's own step always gains, whatever the bounds do to the others.
        free, (scale, radius, *_) = ~self.box.blocks(x, -g), self.region
        free |= (g == 0) & (self.box.lower < self.box.upper)
        steepest = where(free, -g / scale, 0)
        best = self.towards(x + divide(steepest, norm(steepest)) * radius / scale)
        return repeat(_solve_on_face, MOST_FACES, self, (best, x, free))[0]

    def towards(self, goal: Array) -> Candidate:
        """The best point on the way to the goal's projection."""
        assert self.box is not None
        (x, _, g), end = self.centre, self.box.project(goal)
        fall, bend = -dot(g, end - x), dot(end - x, self.model.times(self.matrix, end - x))
        # A step that is all but right is kept whole, so that it lands on its bounds.
        t = divide(fall, bend, (fall > 0) & (1.5 * fall < bend), 1)
        return Candidate(where(t < 1, x + t * (end - x), end), t * (fall - t * bend / 2))


Face = tuple[Candidate, Array, Array]  # the best so far, where the held variables go, the others


def _solve_on_face(problem: Subproblem, face: Face) -> tuple[Face, Array]:
    """Solve for the free variables, then hold those that cross a bound."""
    (model, (x, _, g), matrix, region, box), (best, held_at, free) = problem, face
    assert box is not None
    step = model.step(matrix, g + model.times(matrix, held_at - x), free, region)
    goal = where(free, x + step, held_at)
    crossed, new = (goal < box.lower) | (goal > box.upper), problem.towards(goal)
    best = select(new.gain >= best.gain, new, best)
    return (best, where(crossed, box.project(goal), held_at), free & ~crossed), jnp.any(crossed)
