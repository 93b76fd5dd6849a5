"""Energies of molecular clusters and of elastic bodies."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.applied.model import Model, flat


def _squared_distances(points: Array) -> Array:
    i, j = np.triu_indices(len(points), 1)
    return jnp.sum((points[i] - points[j]) ** 2, axis=1)


def _shaken_lattice(atoms: int) -> np.ndarray:
    sites = 1.1 * (np.indices((5, 5, 5)).reshape(3, -1).T - 2)
    sites = sites + np.random.default_rng(0).normal(0, 0.08, sites.shape)
    return sites[np.argsort(np.sum(sites**2, axis=1))[:atoms]]


def lennard_jones() -> Model:
    def energy(points: Array) -> Array:
        attraction = _squared_distances(points) ** -3
        return 4 * jnp.sum(attraction**2 - attraction)

    return flat(energy, _shaken_lattice(38))


def thomson() -> Model:
    """Fifty charges on a sphere."""

    def energy(points: Array) -> Array:
        on_sphere = points / jnp.linalg.norm(points, axis=1, keepdims=True)
        return jnp.sum(_squared_distances(on_sphere) ** -0.5)

    return flat(energy, np.random.default_rng(0).normal(size=(50, 3)))


def _clamped(displacement: Array) -> Array:
    """The places of the nodes of a unit grid whose first row is held."""
    moved = jnp.pad(displacement, ((1, 0), (0, 0), (0, 0)))
    return moved + np.moveaxis(np.indices(moved.shape[:2]), 0, -1)


def spring_mesh() -> Model:
    """A braced square of springs, which sags from a wall."""

    def energy(displacement: Array) -> Array:
        p = _clamped(displacement)
        springs = [
            (p[1:] - p[:-1], 1),
            (p[:, 1:] - p[:, :-1], 1),
            (p[1:, 1:] - p[:-1, :-1], np.sqrt(2)),
            (p[1:, :-1] - p[:-1, 1:], np.sqrt(2)),
        ]
        strain = sum(jnp.sum((jnp.linalg.norm(s, axis=2) - rest) ** 2) for s, rest in springs)
        return 50 * strain + 0.2 * jnp.sum(displacement[..., 1])

    return flat(energy, np.zeros((23, 23, 2)))


def hyperelastic_beam() -> Model:
    """A cantilever of triangles under its own weight."""
    mu, lam = 100, 400

    def stored(a: Array, b: Array) -> Array:
        # A neo-Hookean law without the logarithm, so that an inverted triangle has an energy.
        growth = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0] - 1
        stretch = jnp.sum(a**2 + b**2, axis=2) - 2
        return 0.5 * jnp.sum(mu / 2 * stretch - mu * growth + lam / 2 * growth**2)

    def energy(displacement: Array) -> Array:
        p = _clamped(displacement)
        along, across = p[1:] - p[:-1], p[:, 1:] - p[:, :-1]
        strain = stored(along[:, :-1], across[:-1]) + stored(along[:, 1:], across[1:])
        return strain + 0.05 * jnp.sum(displacement[..., 1])

    return flat(energy, np.zeros((48, 11, 2)))
