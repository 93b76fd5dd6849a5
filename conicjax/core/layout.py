"""The map between a user's pytree and the flat real vector that methods work on."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PyTree = Any


def _is_complex(dtype: np.dtype) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.complexfloating))


@dataclasses.dataclass(frozen=True)
class Layout:
    """Leaves lie end to end. A complex leaf gives its real parts, then its imaginary parts."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        dtypes = [jnp.result_type(leaf) for leaf in leaves]
        dtypes = [d if jnp.issubdtype(d, jnp.inexact) else jnp.result_type(float) for d in dtypes]
        layout = cls(treedef, tuple(np.shape(leaf) for leaf in leaves), tuple(dtypes))
        if layout.size == 0:
            raise ValueError("x0 holds no numbers, so there is nothing to minimise over.")
        return layout

    @property
    def sizes(self) -> list[int]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return [math.prod(shape) * (2 if _is_complex(dtype) else 1) for shape, dtype in pairs]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def is_complex(self) -> bool:
        return any(map(_is_complex, self.dtypes))

    @property
    def _precisions(self) -> list[Any]:
        return [jnp.finfo(d) for d, size in zip(self.dtypes, self.sizes, strict=True) if size]

    @property
    def dtype(self) -> np.dtype:
        """The working dtype: the widest among the leaves, and at least float32."""
        return np.dtype(f"float{max(32, *(info.bits for info in self._precisions))}")

    @property
    def eps(self) -> float:
        """The relative spacing of the coarsest leaf."""
        return max(float(info.eps) for info in self._precisions)

    def flatten(self, tree: PyTree) -> Array:
        parts = []
        for leaf, dtype in zip(self.treedef.flatten_up_to(tree), self.dtypes, strict=True):
            leaf = jnp.ravel(jnp.asarray(leaf))
            pieces = [leaf.real, leaf.imag] if _is_complex(dtype) else [leaf]
            parts += [piece.astype(self.dtype) for piece in pieces]
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts)

    def unflatten(self, vector: Array) -> PyTree:
        """The pytree of a vector. Leading axes, as of a batch, are kept on every leaf."""
        leaves, start = [], 0
        for shape, dtype, size in zip(self.shapes, self.dtypes, self.sizes, strict=True):
            part = vector if size == self.size else vector[..., start : start + size]
            start += size
            if _is_complex(dtype):
                part = jax.lax.complex(part[..., : size // 2], part[..., size // 2 :])
            leaves.append(part.astype(dtype).reshape(vector.shape[:-1] + shape))
        return self.treedef.unflatten(leaves)

    # JAX's gradient for a complex leaf is the conjugate of the direction of steepest ascent.
    def flatten_gradient(self, tree: PyTree) -> Array:
        return self.flatten(jax.tree.map(jnp.conj, tree))

    def unflatten_gradient(self, vector: Array) -> PyTree:
        return jax.tree.map(jnp.conj, self.unflatten(vector))

    def round(self, vector: Array) -> Array:
        """The nearest vector that the leaves' own dtypes can hold."""
        if self.eps == np.finfo(self.dtype).eps:
            return vector
        # XLA may drop a cast down and up again; the barrier keeps it.
        return self.flatten(jax.lax.optimization_barrier(self.unflatten(vector)))
