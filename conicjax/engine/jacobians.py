"""Jacobians by autodiff, and the matrices that methods are told of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.layout import Layout
from conicjax.core.linalg import divide, matmul
from conicjax.core.triangles import squares_overflow, triangle
from conicjax.jaxtools.jaxprs import trace
from conicjax.jaxtools.placement import is_for_kernel
from conicjax.kernel import linear

# This many passes of autodiff run side by side. Each holds a copy of all that fun computes.
PASSES_AT_ONCE = 64
# In a kernel each of so few columns has code of its own, up to this many equations in all.
FEW_COLUMNS, MOST_WRITTEN_OUT = 12, 600


def over_units(function: Callable[[Array], Any], like: Array, one_by_one: bool = False) -> Any:
    """The function of each unit vector, along a first axis."""

    def at(place: Array) -> Any:
        return function((places == place).astype(like.dtype))

    places = jnp.arange(like.size, dtype=jnp.int32)
    if one_by_one:  # a callback need not allow vmap
        return lax.map(at, places)
    if like.size <= PASSES_AT_ONCE:
        return jax.vmap(at)(places)
    return lax.map(at, places, batch_size=PASSES_AT_ONCE)


def forward_columns(function: Callable[[Array], tuple[Any, Any]], x: Array) -> tuple[Any, Any]:
    """For a function that returns (arrays, aux): their derivatives in each xᵢ in front, and aux."""
    _, push, aux = jax.linearize(function, x, has_aux=True)
    if not (is_for_kernel() and x.size <= FEW_COLUMNS):
        return over_units(push, x), aux
    traced = trace(push, x)
    if x.size * traced.length > MOST_WRITTEN_OUT:
        return over_units(traced, x), aux
    # Most parameters of a model enter only a part of it, which a kernel sees if the unit is known.
    columns = map(linear(traced), jnp.unstack(jnp.eye(x.size, dtype=x.dtype)))
    return jax.tree.map(lambda *each: jnp.stack(each), *columns), aux


def reverse_columns(
    function: Callable[[Array], tuple[Any, Any]], x: Array, one_by_one: bool
) -> tuple[Any, Any]:
    """The same, by one pass back for each real number of the arrays."""
    arrays, pull, aux = jax.vjp(function, x, has_aux=True)
    layout = Layout.of(arrays)
    rows = over_units(
        lambda unit: pull(layout.unflatten_gradient(unit))[0], layout.flatten(arrays), one_by_one
    )
    return layout.unflatten(rows.T), aux


def symmetric(push: Callable[[Array], Array], x: Array) -> Array:
    """A Hessian, from its product."""
    columns = over_units(push, x)
    return columns / 2 + columns.T / 2


def finite_part(matrix: Array) -> Array:
    """The gradient shows whether a point is usable. A matrix that is not finite only misleads."""
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def jacobian_factor(columns: Array) -> Array:
    """R of J = QR. The columns are scaled on the way, so that their squares stay in range."""
    if not squares_overflow(columns):
        return triangle(columns)
    sizes = lax.stop_gradient(matmul(abs(columns), jnp.ones_like(columns[0])))
    return triangle(columns * divide(1, sizes)[:, None]) * sizes[None]
