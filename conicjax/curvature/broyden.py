"""The Broyden family of updates to a dense inverse Hessian H.

Throughout, a = y·Hy, b = s·y and c = s·H⁻¹s.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from conicjax.core.linalg import divide, dot, epsilon, matmul, outer, root
from conicjax.curvature.base import Move
from conicjax.curvature.dense import DenseCurvature, expected_bend, shortfall


def broyden_update(
    h: Array,
    s: Array,
    y: Array,
    theta: ArrayLike = 1.0,
    *,
    rho: ArrayLike = 1.0,
    omega: ArrayLike = 1.0,
    hy: Array | None = None,
) -> Array:
    """H₊ = ω(H − Hy(Hy)ᵀ/a + θa kkᵀ) + ρssᵀ/b, with k = s/b − Hy/a, so that H₊y = ρs.

    θ = 1 is BFGS and θ = 0 is DFP. A symmetric H stays so to the last bit. It comes back unchanged
    unless a and b are positive and the update is finite. Pass `hy` if Hy is at hand.
    """
    hy = matmul(h, y) if hy is None else hy
    root_a, root_b = root(dot(y, hy)), root(dot(s, y))
    # These three have the units of √H, so their products are in range whenever H is.
    p, q = divide(hy, root_a), divide(s, root_b)
    k = divide(root_a, root_b) * q - p
    size = omega * (dot(p, p) + theta * dot(k, k)) + rho * dot(q, q)
    ok = (root_a > 0) & (root_b > 0) & jnp.isfinite(size)
    p, q, k = (jnp.where(ok, v, 0) for v in (p, q, k))
    return jnp.where(ok, omega * (h - outer(p, p) + theta * outer(k, k)) + rho * outer(q, q), h)


def self_scaling(a: Array, b: Array, c: Array, n: int) -> tuple[Array, Array]:
    """Al-Baali's choice of θ and ω for `broyden_update`, for positive a, b and c."""
    big_b, h = divide(c, b, otherwise=1), divide(a, b, otherwise=1)
    # m ≥ 0 by Cauchy's inequality. At 0 all members agree, and the floor keeps θ finite.
    m = jnp.maximum(h * big_b - 1, epsilon(a))
    # This is h(1 − √(m/(1 + m))) without its cancellation.
    rho_minus = jnp.minimum(1, h / ((1 + m) * (1 + jnp.sqrt(m / (1 + m)))))
    # The parameter of the direct update, in which 0 is BFGS and 1 is DFP.
    direct = jnp.clip(divide(1 - big_b, big_b), (rho_minus - 1) / m, divide(1, rho_minus))
    sigma = jnp.maximum(1 + direct * m, epsilon(a))
    rho_plus = divide(1, big_b, big_b > 1, 1)
    k = sigma ** (1 / (1 - n)) if n > 1 else jnp.ones_like(sigma)
    tau = jnp.where(
        direct <= 0, jnp.minimum(rho_plus * k, sigma), rho_plus * jnp.minimum(k, divide(1, direct))
    )
    return (1 - direct) / sigma, divide(1, tau, otherwise=1)


class Broyden(DenseCurvature):
    theta: Array | float = 1.0

    def update(self, h: Array, move: Move, y: Array, first: Array) -> Array:
        # BFGS needs no enlarging, and DFP all of it.
        omega = 1.0 if self.exact else shortfall(move, y, first) ** jnp.maximum(1 - self.theta, 0)
        return broyden_update(h, move.s, y, self.theta, omega=omega)


class SelfScaledBroyden(DenseCurvature):
    def update(self, h: Array, move: Move, y: Array, first: Array) -> Array:
        s, hy = move.s, matmul(h, y)
        a, b, c = dot(y, hy), dot(s, y), expected_bend(move, first)
        known = (a > 0) & (b > 0) & (c > 0)  # otherwise BFGS
        a, b, c = (jnp.where(known, value, 1) for value in (a, b, c))
        theta, omega = self_scaling(a, b, c, s.size)
        return broyden_update(h, s, y, theta, omega=omega, hy=hy)
