"""The update with a carried vector, from Lukšan, *Quasi-Newton methods without projections for
unconstrained minimization*. Equation numbers are the paper's.

A *pair* is a 2 × n array: a vector above its image under G = H⁻¹. So the step is (d, Gd), the
change of gradient is (Hy, y), and their difference is (v, w).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, dot, epsilon, root
from conicjax.jaxtools.module import select

RULES = range(1, 7)
PHI_LIMIT = 1e4  # step 13 of Algorithm 6.1


def inner(first: Array, second: Array) -> Array:
    """The product of two pairs in the metric of G."""
    return dot(first[0], second[1])


def unit_pair(pair: Array) -> Array:
    """The pair scaled to length 1, or zero if it has no positive length."""
    return divide(pair, root(inner(pair, pair)))


class Plane(NamedTuple):
    """The plane of u and v in which H changes. It is scaled so that ε = τ = 1."""

    u: Array
    v: Array
    alpha: Array
    beta: Array
    sigma: Array

    @property
    def gamma(self) -> Array:
        return self.alpha + self.sigma

    @property
    def delta(self) -> Array:
        return self.beta + 1

    @property
    def omega(self) -> Array:
        return 1 - self.sigma**2

    @property
    def twist(self) -> Array:
        """βσ − ατ, whose square is D."""
        return self.beta * self.sigma - self.alpha

    @property
    def is_line(self) -> Array:
        """Whether u and v are parallel, as on the last update of a quadratic."""
        return self.omega <= epsilon(self.sigma) ** (2 / 3)

    @property
    def u_next(self) -> Array:
        """u⁺ of (1.2)."""
        return self.beta * self.u[0] - self.alpha * self.v[0]

    @property
    def z_next(self) -> Array:
        """z⁺ of (3.1), which is qG⁺u⁺."""
        return self.delta * self.u[1] - self.gamma * self.v[1]


def plane_of(u: Array, step: Array, change: Array) -> Plane:
    v = step - change
    length = root(inner(v, v))
    u, v, y = unit_pair(u), divide(v, length), divide(change, length)
    return Plane(u, v, alpha=inner(u, y), beta=inner(v, y), sigma=inner(u, v))


class Member(NamedTuple):
    """A member of the class (1.2) on one plane."""

    phi: Array
    q: Array  # det H⁺ / det H
    valid: Array  # H⁺ is positive definite, and no divisor is lost in rounding


def member(rule: int, plane: Plane) -> Member:
    """φ by Table 1 and note 4, or the rank-one update φ = 0 where the algorithm asks for it.

    q is (2.1) simplified for each row, which avoids its cancellation.
    """
    beta, delta, omega, d = plane.beta, plane.delta, plane.omega, plane.twist**2
    a, b, c = (
        beta**2 * omega + d,
        beta * delta * omega + d,
        delta**2 * omega + d,
    )  # A + D, and so on
    top, bottom, q = {
        1: (d, a, divide(b, a)),
        2: (d, b, divide(c, b)),
        3: (2 * d, a + b, divide(b + c, a + b)),
        4: (jnp.ones_like(d), jnp.ones_like(d), jnp.ones_like(d)),
        5: (d - beta * delta * omega, a, divide(c, a)),
    }[min(rule, 5)]
    phi = divide(divide(top, bottom), b)
    rank_one = plane.is_line | (phi < 0) | (phi > PHI_LIMIT) | ((rule == 6) & (beta * delta > 0))
    # H⁺ divides by β and G⁺ by δ, and each loses the digits by which its divisor is below 1.
    sound = jnp.minimum(jnp.abs(beta), jnp.abs(delta)) > epsilon(beta) ** 0.5
    definite = jnp.where(rank_one, beta * delta > 0, b > 0)
    valid = (inner(plane.u, plane.u) > 0) & sound & definite
    q = jnp.where(rank_one, divide(delta, beta), q)
    return Member(jnp.where(rank_one | ~valid, 0, phi), jnp.where(valid, q, 1), valid)


class RankTwo(NamedTuple):
    """The matrix plus·plusᵀ − minus·minusᵀ."""

    plus: Array
    minus: Array


def _rank_two(first: Array, second: Array, divisor: Array) -> RankTwo:
    """(first·firstᵀ − second·secondᵀ)/divisor."""
    first, second = (divide(vector, root(jnp.abs(divisor))) for vector in (first, second))
    return select(divisor > 0, RankTwo(first, second), RankTwo(second, first))


def h_change(plane: Plane, phi: Array) -> RankTwo:
    """H⁺ − H by (1.2)."""
    return _rank_two(plane.v[0], root(phi) * plane.u_next, plane.beta)


def g_change(plane: Plane, phi: Array, q: Array) -> RankTwo:
    """G⁺ − G by (3.1), with ψ = φ/q."""
    return _rank_two(plane.v[1], root(divide(phi, q)) * plane.z_next, -plane.delta)


def hoshino_change(step: Array, change: Array) -> RankTwo:
    """H⁺ − H by (6.1), each term a pair. With the arguments exchanged, its images are G⁺ − G."""
    b = inner(step, change)
    return RankTwo(
        divide(step, root(b / 2)), divide(step + change, root(b + inner(change, change)))
    )


class Update(NamedTuple):
    """What one step does to the estimate. If it does nothing, `h`, `g` and `z` are zero."""

    step: Array
    change: Array
    plane: Plane
    member: Member  # where it is not valid, the update is Hoshino's
    h: RankTwo
    g: RankTwo
    z: Array  # the image of the vector to carry, or zero
    changes: Array


def choose_update(rule: int, carried: Array, step: Array, change: Array) -> Update:
    """Steps 6 to 19 of Algorithm 6.1: the carried pair, or else the step, or else (6.1)."""

    def attempt(u: Array) -> tuple[Plane, Member]:
        plane = plane_of(u, step, change)
        return plane, member(rule, plane)

    attempts = jax.vmap(attempt)(jnp.stack([carried, step]))
    old, fresh = (jax.tree.map(lambda leaf, k=k: leaf[k], attempts) for k in range(2))
    plane, chosen = select(old[1].valid, old, fresh)

    h_fallback, g_fallback = hoshino_change(step, change), hoshino_change(change, step)
    fallback = RankTwo(*(pair[0] for pair in h_fallback)), RankTwo(*(p[1] for p in g_fallback))
    own = h_change(plane, chosen.phi), g_change(plane, chosen.phi, chosen.q)
    h, g = select(chosen.valid, own, fallback)
    z = jnp.where(chosen.valid & ~plane.is_line, plane.z_next, 0)

    v = step - change
    fits = jnp.abs(inner(v, v)) <= epsilon(v) ** 1.5 * inner(step, step)
    convex = (inner(step, change) > 0) & (inner(change, change) > 0)
    finite = jnp.isfinite(sum(dot(term, term) for term in h) + sum(jnp.sum(t) for t in (*g, z)))
    changes = ~fits & (chosen.valid | convex) & finite
    h, g, z = jax.tree.map(lambda leaf: jnp.where(changes, leaf, 0), (h, g, z))
    return Update(
        step=step, change=change, plane=plane, member=chosen, h=h, g=g, z=z, changes=changes
    )
