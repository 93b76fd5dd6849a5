"""The projection-free update in its three forms, and Davidon's projected one.

The forms differ only in the matrix that stands for H. Equation numbers are Lukšan's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from conicjax.core.linalg import divide, dot, epsilon, matmul, norm, outer, root
from conicjax.core.method import Point
from conicjax.curvature.base import Curvature, Move, Proposal
from conicjax.curvature.broyden import broyden_update
from conicjax.curvature.carried import Update, choose_update, hoshino_change, inner
from conicjax.curvature.cholesky import modify_cholesky
from conicjax.jaxtools.module import select, static

LEAST_COSINE = 1e-3  # step 20 of Algorithm 6.1


class ProjectionFreeState(NamedTuple):
    matrix: Array
    z: Array  # Gu for the carried u, or zero. Forming u = Hz afresh keeps the two from drifting.
    diagonal: Array  # of G
    first: Array  # H is the identity, and has yet to be given the units of the problem


class ProjectionFree(Curvature[ProjectionFreeState]):
    """Subclasses give `times`, `hold`, `scale` and `revise`."""

    rule: int = static(default=5)
    exact: bool = static(default=False)  # the paper's unscaled start and its restarts

    def times(self, matrix: Array, v: Array) -> Array:
        """Hv."""
        raise NotImplementedError

    def hold(self, h: Array, g: Array) -> Array:
        """The matrix that stands for H, whose inverse is G."""
        raise NotImplementedError

    def scale(self, matrix: Array, factor: Array) -> Array:
        """The matrix that stands for factor · H."""
        raise NotImplementedError

    def revise(self, matrix: Array, update: Update) -> Array:
        raise NotImplementedError

    def init(self, x: Array) -> ProjectionFreeState:
        blank = self.forget(None, x)
        if self.initial is None:
            return blank
        h = self.initial.matrix(x)
        g = cho_solve((jnp.linalg.cholesky(h), True), blank.matrix)
        given = ProjectionFreeState(
            matrix=self.hold(h, g), z=blank.z, diagonal=jnp.diagonal(g), first=jnp.asarray(False)
        )
        # A matrix that is not positive definite has no factor, and causes a restart.
        return select(jnp.all(jnp.isfinite(given.matrix) & jnp.isfinite(g)), given, blank)

    def forget(self, state: ProjectionFreeState | None, x: Array) -> ProjectionFreeState:
        identity = jnp.eye(x.size, dtype=x.dtype)
        return ProjectionFreeState(
            matrix=identity, z=jnp.zeros_like(x), diagonal=jnp.ones_like(x), first=jnp.asarray(True)
        )

    def apply(self, state: ProjectionFreeState, v: Array) -> Array:
        return self.times(state.matrix, v)

    def propose(self, state: ProjectionFreeState, point: Point) -> Proposal:
        """−Hg, or zero to ask for a restart."""
        s, g = -self.apply(state, point.g), point.g
        descent = -dot(s, g)
        if not self.exact:
            # The paper's angle depends on the variables' units. Cancellation in g·s does not.
            sound = descent >= epsilon(g) ** 0.75 * dot(jnp.abs(s), jnp.abs(g))
            return Proposal(jnp.where(sound & ~state.first, s, 0))
        # Note 2, with 0 for the lower bound on a positive f. That is a guess, so it must not
        # shorten the unit step that follows once the carried vector is used up.
        learning = state.first | jnp.any(state.z != 0)
        t = divide(4 * point.f, descent, learning & (point.f > 0) & (4 * point.f < descent), 1.0)
        return Proposal(jnp.where(descent >= LEAST_COSINE * norm(s) * norm(g), s, 0), t)

    def learn(self, state: ProjectionFreeState, move: Move) -> ProjectionFreeState:
        # The step before rounding is exactly −tHg, so its image needs no solve.
        return self.learn_step(state, move.t * move.direction, -move.t * move.old.g, move.y)

    def learn_step(
        self, state: ProjectionFreeState, d: Array, gd: Array, y: Array
    ) -> ProjectionFreeState:
        """The state after any step d, given Gd."""
        convex = dot(d, y) > 0
        matrix, diagonal = state.matrix, state.diagonal
        if not self.exact:
            # The usual factors, d·y/y·y and d·d/d·y, make β or δ zero. This lies between them.
            factor = divide(norm(d), norm(y), state.first & convex)
            factor = jnp.where((factor > 0) & jnp.isfinite(factor), factor, 1)
            matrix, diagonal, gd = self.scale(matrix, factor), diagonal / factor, gd / factor
        hy, u = jax.vmap(self.times, (None, 0))(matrix, jnp.stack([y, state.z]))
        pairs = jnp.stack([u, state.z]), jnp.stack([d, gd]), jnp.stack([hy, y])
        update = choose_update(self.rule, *pairs)
        diagonal += update.g.plus**2 - update.g.minus**2
        new = ProjectionFreeState(
            matrix=jnp.where(update.changes, self.revise(matrix, update), matrix),
            z=update.z,
            diagonal=jnp.where(jnp.isfinite(diagonal), diagonal, 0),
            first=state.first & ~(convex | update.changes),
        )
        if self.exact:
            return select(convex | update.changes, new, self.forget(state, d))
        return new

    def hessian_diagonal(self, state: ProjectionFreeState) -> Array:
        return jnp.where(state.first, 0, state.diagonal)

    @property
    def is_dense(self) -> bool:
        return True


class BasicForm(ProjectionFree):
    """(1.2), on H itself."""

    def times(self, matrix: Array, v: Array) -> Array:
        return matmul(matrix, v)

    def hold(self, h: Array, g: Array) -> Array:
        return h

    def scale(self, matrix: Array, factor: Array) -> Array:
        return factor * matrix

    def revise(self, matrix: Array, update: Update) -> Array:
        plus, minus = update.h
        return matrix + outer(plus, plus) - outer(minus, minus)


class InverseForm(ProjectionFree):
    """(3.1), on the lower Cholesky factor L of G."""

    def times(self, matrix: Array, v: Array) -> Array:
        return cho_solve((matrix, True), v)

    def hessian_times(self, state: ProjectionFreeState, v: Array) -> Array:
        return matmul(state.matrix, matmul(v, state.matrix))

    def hold(self, h: Array, g: Array) -> Array:
        return jnp.linalg.cholesky(g)

    def scale(self, matrix: Array, factor: Array) -> Array:
        return matrix / jnp.sqrt(factor)

    def revise(self, matrix: Array, update: Update) -> Array:
        # Adding first keeps the matrix in between positive definite.
        raised, added = modify_cholesky(matrix, update.g.plus, 1)
        lowered, definite = modify_cholesky(jnp.where(added, raised, matrix), update.g.minus, -1)
        return jnp.where(added & definite, lowered, matrix)

    def hessian_diagonal(self, state: ProjectionFreeState) -> Array:
        return jnp.where(state.first, 0, dot(state.matrix, state.matrix))


class ProductForm(ProjectionFree):
    """(4.1), on a square S with H = SSᵀ."""

    def times(self, matrix: Array, v: Array) -> Array:
        return matmul(matrix, matmul(v, matrix))

    def hold(self, h: Array, g: Array) -> Array:
        return jnp.linalg.cholesky(h)

    def scale(self, matrix: Array, factor: Array) -> Array:
        return jnp.sqrt(factor) * matrix

    def revise(self, matrix: Array, update: Update) -> Array:
        left, right = select(update.member.valid, _product(update), _hoshino_product(update))
        left, right = jnp.where(update.changes, left, 0), jnp.where(update.changes, right, 0)
        return matrix + matmul(left.T, matmul(right, matrix))


def _product(update: Update) -> tuple[Array, Array]:
    """R − I of (4.1) as leftᵀ·right, with a second row of zeros."""
    plane, root_q = update.plane, root(update.member.q)
    even = plane.delta + plane.beta * root_q
    # Either root of φ gives the same H⁺, so take the one that keeps λ from cancelling.
    r = jnp.where(even * plane.twist < 0, -1, 1) * root(update.member.phi)
    left = divide(plane.v[0] + r * plane.u_next, even + r * plane.twist)
    right = root_q * plane.v[1] - r * plane.z_next
    return jnp.stack([left, jnp.zeros_like(left)]), jnp.stack([right, jnp.zeros_like(right)])


def _hoshino_product(update: Update) -> tuple[Array, Array]:
    """R − I for (6.1), from the symmetric square roots of its two terms in turn."""
    step, change = update.step, update.change
    plus, minus = hoshino_change(step, change)
    q = divide(inner(step, step + change), inner(change, step + change))
    grown = root(1 + inner(plus, plus))
    shrunk = divide(root(q), grown)
    moved = minus[1] - divide(inner(plus, minus), grown * (1 + grown)) * plus[1]
    left = jnp.stack([plus[0] / (1 + grown), -minus[0] / (1 + shrunk)])
    return left, jnp.stack([plus[1], moved])


class ProjectedForm(BasicForm):
    """Davidon's (1.1): a Broyden update with d and Hy projected on the plane of u and v."""

    def revise(self, matrix: Array, update: Update) -> Array:
        plane = update.plane
        beta, delta = plane.beta, plane.delta
        # Pd and PHy differ by v, and share their part across it.
        across = divide(-plane.twist, plane.omega, ~plane.is_line)
        step = delta * plane.v + across * (plane.u - plane.sigma * plane.v)
        change = step - plane.v
        a, b = inner(change, change), inner(step, change)
        determinant = -across * plane.twist  # ac − b²
        vartheta = {
            1: jnp.zeros_like(b),
            2: divide(1, b),
            3: divide(1, a + b),
            4: divide(-beta, determinant),
            5: divide(delta, determinant),
        }[min(self.rule, 5)]
        vartheta = jnp.where(update.member.phi == 0, divide(1, beta), vartheta)
        projected = broyden_update(matrix, step[0], change[1], vartheta * b, hy=change[0])
        return jnp.where(update.member.valid, projected, super().revise(matrix, update))
