"""A fit's residuals as a function of x: their Jacobian as products, as a sparse matrix, and by
differences where autodiff gives none.

Autodiff multiplies 0 by ∞ in (d/c)^h at d = 0, in ‖a − p‖ at p = a, and in 1/(1 + exp(z)) once the
exponential overflows. A forward difference then stands in for those entries of J alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from conicjax.core.box import make_box
from conicjax.core.conjugate_gradients import LinearMap
from conicjax.core.layout import Layout
from conicjax.core.linalg import divide, dot, epsilon, max_abs
from conicjax.core.method import Point
from conicjax.engine.jacobians import finite_part, over_units
from conicjax.engine.squares import Residuals
from conicjax.jaxtools.conditional import only_if
from conicjax.jaxtools.module import where
from conicjax.search.probes import hashed_vector
from conicjax.sparse.factor import NormalInverse, SparseJacobian
from conicjax.sparse.pattern import Pattern

BESIDE, RISE = 1000, 10  # so many roundings from an exact fit, r is so many times as large


class ResidualMap(NamedTuple):
    at: Callable[[Array], Residuals]
    layout: Layout
    pattern: Pattern | None
    pulls_back: bool  # only reverse mode passes
    looks_beside: bool
    bounds: Any

    def flat(self, x: Array) -> Array:
        """As one real vector."""
        residuals = self.at(x)
        return residuals.weighted(residuals.parts).astype(x.dtype)

    def products(self, x: Array, curved: bool = False) -> tuple[LinearMap, LinearMap]:
        """With J and with Jᵀ, weighted as `Residuals.weighted` says."""
        residuals = self.at(x)

        def weighted(x: Array) -> Array:
            return residuals.weighted(self.at(x).parts, curved).astype(x.dtype)

        if self.pulls_back:
            r, pull = jax.vjp(weighted, x)
            return lambda v: jax.linear_transpose(pull, r)((v,))[0], lambda u: pull(u)[0]
        push = jax.linearize(weighted, x)[1]
        return push, lambda u: jax.linear_transpose(push, x)(u)[0]

    def sparse_jacobian(self, x: Array, curved: bool = False) -> SparseJacobian:
        pattern = self.pattern
        assert pattern is not None
        entries = pattern.entries(self.products(x, curved)[0], x)

        def differences() -> Array:
            h, residuals = self._difference_steps(x), self.at(x)

            def change(seed: Array) -> Array:
                return residuals.weighted(self._change(x, h * seed, residuals), curved)

            slopes = divide(pattern.entries(change, x).astype(x.dtype), pattern.of_columns(h))
            return where(jnp.isfinite(entries), entries, slopes)

        if self.looks_beside:
            entries = only_if(~all_finite([entries]), differences, entries)
        return SparseJacobian(pattern=pattern, entries=finite_part(entries))

    def unaccounted_rows(self, x: Array, jacobian: SparseJacobian) -> Array:
        """Those in which a product with it differs from autodiff's, for want of an entry."""
        v = (2 + hashed_vector(x, jnp.int32(0))) * divide(1, jacobian.column_norms, otherwise=1)
        terms = jacobian.absolute.times(v)
        # An entry that cancels to nothing has the rounding error of a usual one.
        error = self.layout.eps**0.5 * (terms + jnp.mean(terms))
        exact = self.products(x)[0](v)
        return jnp.isfinite(exact) & (abs(jacobian.times(v) - exact) > error)

    def gradient(self, x: Array) -> Array:
        """Jᵀr by forward mode alone. It is NaN if the pattern is wrong."""
        jacobian = self.sparse_jacobian(x)
        misfit = jnp.any(self.unaccounted_rows(x, jacobian))
        return where(misfit, jnp.nan, jacobian.transposed_times(self.flat(x)))

    def factor(self, x: Array, free: Array) -> NormalInverse:
        """(JᵀJ)⁻¹, as a preconditioner."""
        return NormalInverse.of(self.sparse_jacobian(x), free)

    def mended(self, x: Array, derivatives: list[Array], residuals: Residuals) -> list[Array]:
        """The parts' derivatives in each xᵢ, with differences for any that are not finite."""
        h = self._difference_steps(x)

        def slopes(unit: Array) -> list[Array]:
            changes = self._change(x, h * unit, residuals)
            return [divide(change, dot(unit, h).astype(change.dtype)) for change in changes]

        pairs = zip(derivatives, over_units(slopes, x), strict=True)
        return [where(jnp.isfinite(exact), exact, slope) for exact, slope in pairs]

    def _difference_steps(self, x: Array) -> Array:
        """√ε of each variable's size, or of 1 at 0, towards a side that has room."""
        h, box = self.layout.eps**0.5 * where(x == 0, 1, abs(x)), make_box(self.bounds, self.layout)
        if box is None:
            return self.layout.round(x + h) - x
        backward = (x + h > box.upper) & (x - box.lower > box.upper - x)
        return self.layout.round(box.project(x + where(backward, -h, h))) - x

    def _change(self, x: Array, step: Array, residuals: Residuals) -> list[Array]:
        pairs = zip(self.at(x + step).parts, residuals.parts, strict=True)
        return [new - old for new, old in pairs]

    def underflows(self, point: Point, start: Array) -> Array:
        """Whether f is too small for its dtype to show residuals that matter.

        They do not if they are the rounding of x, or are 0 once the variables that vanish are.
        """
        x, eps, box = point.x, epsilon(point.x), make_box(self.bounds, self.layout)

        def matters() -> Array:
            beside = x * (1 + BESIDE * self.layout.eps * hashed_vector(x, jnp.int32(0)))
            places = jnp.stack([x, beside, where(abs(x) < eps**0.5 * max_abs(start), 0, x)])
            places = places if box is None else jax.vmap(box.project)(places)
            here, beside, vanished = max_abs(jax.vmap(self.flat)(places))
            return (RISE * here > beside) & ~(vanished <= eps * here)

        return only_if(has_underflowed(point.f), matters, jnp.zeros((), bool))


def has_underflowed(f: Any) -> Any:
    """Below this, a sum of squares has lost the digits that would show a minimiser."""
    limits = jnp.finfo(f.dtype)
    return abs(f) <= float(limits.tiny / limits.eps)


def all_finite(arrays: list[Array]) -> Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(array)) for array in arrays]))
