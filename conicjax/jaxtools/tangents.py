"""What the derivative rules share: picking the leaves that move, and containing NaN."""

from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.interpreters import ad, batching, mlir

from conicjax.jaxtools.jaxprs import Primitive

T = TypeVar("T")


def is_inexact(leaf: Any) -> bool:
    return bool(jax.dtypes.issubdtype(leaf.dtype, jnp.inexact))


def symbolic_zeros(tree: T) -> T:
    """Tangents for `tree` that a rule with symbolic zeros can return."""
    return zero_from_primal(tree, symbolic_zeros=True)


class LeafSelection(NamedTuple):
    """Some leaves of a pytree, by position."""

    places: tuple[int, ...]

    @classmethod
    def moving(cls, tangents: Any) -> Self:
        """The leaves that are being differentiated, in a rule that is given symbolic zeros."""
        leaves = enumerate(jax.tree.leaves(tangents))
        return cls(tuple(i for i, t in leaves if is_inexact(t) and not isinstance(t, SymbolicZero)))

    @classmethod
    def inexact(cls, tree: Any) -> Self:
        return cls(tuple(i for i, leaf in enumerate(jax.tree.leaves(tree)) if is_inexact(leaf)))

    def take(self, tree: Any) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [leaves[i] for i in self.places]

    def put(self, tree: T, chosen: list[Array]) -> T:
        leaves, treedef = jax.tree.flatten(tree)
        for i, leaf in zip(self.places, chosen, strict=True):
            leaves[i] = leaf
        return jax.tree.unflatten(treedef, leaves)

    def gate(self, is_open: Array, tree: T) -> T:
        """Gate these leaves only: under vmap, a gate makes a shared array differ between lanes."""
        return self.put(tree, gate(is_open, self.take(tree)))


def gate(is_open: Array, tree: T) -> T:
    """The same values, through which derivatives of any order pass only where `is_open`.

    A zero cotangent times a NaN partial is NaN, so masking the results of a computation is not
    enough: its inputs need a gate too.
    """
    return jax.tree.map(
        lambda v: jnp.where(is_open, v, lax.stop_gradient(v)) if is_inexact(v) else v, tree
    )


# Multiplication by an unknown factor: NaN, except that zero stays zero. No JAX operation does that
# and can also be transposed. The factor depends on `anchor`, which makes its derivatives unknown.
_unknown = Primitive("times_unknown")


def _evaluate(t: Array, anchor: Array, *, refusal: str | None) -> Array:
    if refusal is not None:
        raise ValueError(refusal)
    return jnp.where(t == 0, t, jnp.nan)


def _transpose(cotangent: Any, t: Any, anchor: Array, **params: Any) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    return [_unknown.bind(cotangent, anchor, **params), None]


def _batch(args: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    together = jax.vmap(lambda *same: same, in_axes=tuple(axes))(*args)
    return _unknown.bind(*together, **params), 0


_unknown.def_impl(_evaluate)
_unknown.def_abstract_eval(lambda t, anchor, **_: t)
mlir.register_lowering(_unknown, mlir.lower_fun(_evaluate, multiple_results=False))
batching.primitive_batchers[_unknown] = _batch
ad.primitive_transposes[_unknown] = _transpose
ad.defjvp(
    _unknown,
    lambda dot, t, anchor, **params: _unknown.bind(dot, anchor, **params),
    lambda dot, t, anchor, **params: _unknown.bind(jnp.where(t == 0, 0, dot), anchor, **params),
)


class UnknownTangent(NamedTuple):
    """Stands in for a derivative that is not known.

    It is NaN in every mode, except that a zero tangent or cotangent gives zero. So a failed lane
    that the user masks adds nothing to the gradient of a parameter that all lanes share.
    """

    source: Array  # a real scalar, linear in the tangents of the inputs
    anchor: Array

    @classmethod
    def of(cls, tangents: list[Array], anchor: Array) -> Self:
        """`anchor` is a real scalar whose own derivative is unknown wherever this one is used."""
        sums = [jnp.sum(_times_unknown(t, anchor).real).astype(anchor.dtype) for t in tangents]
        return cls(sum(sums[1:], sums[0]), anchor)

    def like(self, value: Array, refusal: str | None = None) -> Array:
        """A tangent for `value`. With a refusal, compiling any use of it raises that error."""
        return _times_unknown(_spread(self.source, value), self.anchor, refusal)


def _spread(scalar: Array, like: Array) -> Array:
    return jnp.broadcast_to(scalar.astype(like.dtype), like.shape)


def _times_unknown(t: Array, anchor: Array, refusal: str | None = None) -> Array:
    return _unknown.bind(t, _spread(anchor, t), refusal=refusal)
