"""Rounds of probes: evaluations around the iterate that test a model, and are not steps.

The error of a fitted c grows like the inverse cube of their length. So that length follows the
scale of the problem, and does not shrink with the steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, max_abs, norm
from conicjax.core.method import Point
from conicjax.search.line import first_length

# How often one round may start again with another length. That spans 16 powers of ten.
RESIZES = 8


def hashed_vector(like: Array, seed: Array) -> Array:
    """A vector with entries spread over (−1, 1): a hash of their positions and the seed."""
    bits = jnp.arange(like.size, dtype=jnp.uint32) + seed.astype(jnp.uint32) * jnp.uint32(
        0x632BE5AB
    )
    for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits + 1) * jnp.uint32(factor)
        bits ^= bits >> 15
    return ((bits >> 9).astype(like.dtype) + 0.5) / 2**22 - 1


def hashed_signs(like: Array, seed: Array) -> Array:
    return jnp.sign(hashed_vector(like, seed))


class Probes(NamedTuple):
    points: Point  # one row for each probe of a round
    taken: Array
    length: Array
    resizes: Array
    change: Array  # max|Δg| at the first probe
    bend: Array  # that change over the distance: a first guess at the curvature

    @classmethod
    def blank(cls, x: Array, size: int) -> "Probes":
        points = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), Point.blank(x))
        zero, none = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32)
        return cls(points=points, taken=none, length=zero, resizes=none, change=zero, bend=zero)

    @property
    def is_complete(self) -> Array:
        return self.taken == len(self.points.f)

    @property
    def is_spent(self) -> Array:
        return self.resizes > RESIZES

    def sized(self, start: Point) -> "Probes":
        """With a first length, unless there is one: that of a first trial along −g."""
        guess = first_length(start, -start.g) * norm(start.g)
        return self._replace(length=jnp.where(self.length > 0, self.length, guess))

    def begin(self) -> "Probes":
        none = jnp.zeros_like(self.taken)
        return self._replace(taken=none, resizes=none)

    def _resize(self, when: Array, factor: Array) -> "Probes":
        return self._replace(
            taken=jnp.where(when, 0, self.taken),
            length=jnp.where(when, jnp.clip(factor, 0.01, 100) * self.length, self.length),
            resizes=self.resizes + when.astype(jnp.int32),
        )

    def record(self, iterate: Point, probe: Point, steepest: Array) -> "Probes":
        """Take in a probe. The round starts again if that left the domain or is out of scale.

        `steepest` is the largest max|g| at any iterate.
        """
        first, finite = self.taken == 0, jnp.isfinite(probe.f)
        change = jnp.where(first, max_abs(probe.g - iterate.g), self.change)
        bend = jnp.where(first, divide(change, max_abs(probe.x - iterate.x)), self.bend)
        points = jax.tree.map(lambda rows, new: rows.at[self.taken].set(new), self.points, probe)
        recorded = Probes(
            points=points,
            taken=self.taken + 1,
            length=self.length,
            resizes=self.resizes,
            change=change,
            bend=bend,
        )
        steepness = max_abs(iterate.g)
        # Once a length has been changed, only a round that is hopeless lengthens it again.
        short = first & (change < jnp.where(self.resizes == 0, 0.2, 0.02) * steepness)
        long = first & (change > 1000 * steepest)
        factor = divide(jnp.where(long, 100 * steepest, steepness), change, otherwise=100)
        return recorded._resize(~finite | short | long, jnp.where(finite, factor, 0.2))

    def shorten(self, steepest: Array) -> "Probes":
        """After a failed fit: start again if the probes met gradients far beyond the iterates'."""
        return self._resize(self.change > 10 * steepest, divide(steepest, self.change))
