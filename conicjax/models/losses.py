"""The losses ρ(z) of a sum of squares, as SciPy defines them. Each is z near 0."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

Loss = Callable[[Array], Array]

LOSSES: dict[str, Loss] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * jnp.expm1(jnp.log1p(z) / 2),  # 2(√(1 + z) − 1), without cancelling
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


def derivative(loss: Loss) -> Loss:
    return lambda z: jax.jvp(loss, (z,), (jnp.ones_like(z),))[1]
