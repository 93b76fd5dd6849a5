"""A pose graph, and Poisson's equation in a linear and a nonlinear form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

NOISE = np.array([0.05, 0.05, 0.01])  # of a measured motion: along, across, and in angle


class PoseGraph(NamedTuple):
    """The first pose is fixed at 0, and the others are the variables."""

    x0: np.ndarray  # from the summed motions
    data: tuple[np.ndarray, np.ndarray, np.ndarray]  # each edge's two poses, and its motion
    sparsity: scipy.sparse.csr_array


def motion_between(start: Any, end: Any, lib: Any = jnp) -> Any:
    """From one pose to another, in the frame of the first."""
    (dx, dy, turn), angle = (end - start).T, start[:, 2]
    cos, sin = lib.cos(angle), lib.sin(angle)
    return lib.stack([cos * dx + sin * dy, cos * dy - sin * dx, turn], axis=1)


def pose_residuals(x: Array, first: Array, second: Array, motions: Array) -> Array:
    poses = jnp.concatenate([jnp.zeros_like(x[:1]), x])
    return (motion_between(poses[first], poses[second]) - motions) / NOISE.astype(x.dtype)


def pose_graph(size: int, seed: int = 0) -> PoseGraph:
    """A walk by unit steps and right-angled turns. Each pose has an edge to the one before it, and
    to the last that was at the same place."""
    rng = np.random.default_rng(seed)
    angles = np.append(0, np.cumsum(rng.choice([-1, 0, 0, 1], size - 1))) * np.pi / 2
    poses = _walk(np.tile([1.0, 0.0], (size - 1, 1)), angles)
    edges, last = [(k, k + 1) for k in range(size - 1)], {}
    for k, place in enumerate(map(tuple, poses[:, :2].round())):
        if place in last:
            edges.append((last[place], k))
        last[place] = k
    first, second = np.array(edges, np.int32).T
    motions = motion_between(poses[first], poses[second], np) + NOISE * rng.standard_normal(
        (len(edges), 3)
    )

    odometry = motions[: size - 1]
    x0 = _walk(odometry[:, :2], np.append(0, np.cumsum(odometry[:, 2])))[1:]
    places = np.tile(np.arange(len(edges)), 2), np.append(first, second)
    incidence = scipy.sparse.csr_array((np.ones(2 * len(edges)), places))[:, 1:]
    sparsity = scipy.sparse.kron(incidence, np.ones((3, 3)), format="csr")
    return PoseGraph(x0, (first, second, motions), sparsity)


def _walk(moves: np.ndarray, angles: np.ndarray) -> np.ndarray:
    places = np.append(0, np.cumsum((moves @ [1, 1j]) * np.exp(1j * angles[:-1])))
    return np.stack([places.real, places.imag, angles], axis=1)


def poisson_energy(u: Array, source: Array) -> Array:
    """Of −Δu = source on the unit square or cube, with u = 0 on its edge."""
    padded, h = jnp.pad(u, 1), 1 / (len(u) + 1)
    slopes = sum(jnp.sum(jnp.diff(padded, axis=axis) ** 2) for axis in range(u.ndim))
    return slopes / 2 - h * h * jnp.sum(source * u)


def nonlinear_energy(u: Array, source: Array) -> Array:
    """Of −Δu + sinh u = source, the Poisson–Boltzmann equation."""
    return poisson_energy(u, source) + jnp.sum(jnp.cosh(u) - 1) / (len(u) + 1) ** 2


def sources(side: int) -> dict[str, np.ndarray]:
    x, y = np.meshgrid(*[np.arange(1, side + 1) / (side + 1)] * 2, indexing="ij")
    return {
        "constant": np.ones_like(x),
        "bump": np.exp(-50 * ((x - 0.3) ** 2 + (y - 0.5) ** 2)),
        "two modes": sum(np.sin(k * np.pi * x) * np.sin((2 * k - 1) * np.pi * y) for k in (1, 2)),
        "noise": np.random.default_rng(0).standard_normal(x.shape),
    }


def fast_poisson_solver(side: int) -> Callable[[Array], Array]:
    """The inverse of the Laplacian, by its eigenvectors."""
    k = np.arange(1, side + 1) * np.pi / (side + 1)
    sines = np.sqrt(2 / (side + 1)) * np.sin(np.outer(k, np.arange(1, side + 1)))
    values = 2 - 2 * np.cos(k)
    return lambda v: sines @ (sines @ v @ sines / (values[:, None] + values[None])) @ sines
