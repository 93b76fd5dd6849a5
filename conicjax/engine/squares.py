"""Sums of squares: objectives that keep their residuals."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conicjax.core.checks import check_choice, check_number
from conicjax.core.layout import PyTree
from conicjax.core.linalg import divide, epsilon, root
from conicjax.jaxtools.module import Module, static
from conicjax.jaxtools.partition import Partition
from conicjax.models.losses import LOSSES, derivative
from conicjax.sparse.pattern import Pattern, read_pattern

_CANCELLED = 16  # roundings


class Residuals(Module):
    """The residuals at one point, in the arrays in which the user's function returned them."""

    parts: list[Array]
    loss_scale: Array
    loss: str = static()

    @property
    def size(self) -> int:
        """m, in which a complex residual counts twice."""
        return sum(part.size * (1 + (part.dtype.kind == "c")) for part in self.parts)

    def _z(self, part: Array) -> Array:
        return _squared(part / self.loss_scale.astype(part.dtype))

    def cost(self) -> Array:
        if self.loss == "linear":
            return sum(jnp.sum(_squared(part)) for part in self.parts) / 2  # type: ignore[return-value]
        total = sum(jnp.sum(LOSSES[self.loss](self._z(part))) for part in self.parts)
        return self.loss_scale * (self.loss_scale * total) / 2

    def weighted(self, parts: list[Array], curved: bool = False) -> Array:
        """Arrays like the residuals, with any axes in front, as one real vector along a last axis.

        Each entry is times √ρ′, so that the gradient is Jᵀr, and JᵀJ lies above the loss's own
        curvature. With `curved`, JᵀJ is that curvature: ρ′ + 2zρ″ along r, or 0 if that is less.
        """
        pieces = []
        for r, v in zip(self.parts, parts, strict=True):
            r, v = r.ravel(), v.reshape(*v.shape[: v.ndim - r.ndim], r.size)
            along = across = None
            if self.loss != "linear":
                z, slope = self._z(r), derivative(LOSSES[self.loss])
                along = across = root(slope(z))
                if curved:
                    # Huber's cancels to rounding, to which XLA may give both signs at once.
                    bend = slope(z) + 2 * z * derivative(slope)(z)
                    along = root(jnp.where(bend > _CANCELLED * epsilon(z) * slope(z), bend, 0))
            if curved and jnp.iscomplexobj(r):
                v = v * jnp.broadcast_to(divide(r.conj(), abs(r).astype(r.dtype), None, 1), v.shape)
            halves = [(v.real, along), (v.imag, across)] if jnp.iscomplexobj(r) else [(v, along)]
            pieces += [h if w is None else h * jnp.broadcast_to(w, h.shape) for h, w in halves]
        return jnp.concatenate(pieces, axis=-1)


def _squared(part: Array) -> Array:
    # JAX's second derivative of abs(z)**2 is wrong at 0.
    return part.real**2 + part.imag**2 if jnp.iscomplexobj(part) else part**2


class SumOfSquares(Module):
    """What `sum_of_squares` returns."""

    residuals: Callable[..., PyTree]
    loss_scale: Any
    loss: str = static()
    pattern: Pattern | None = static(default=None)

    def __call__(self, x: PyTree, /, *args: Any, **keywords: Any) -> Array:
        return self.read(self.residuals(x, *args, **keywords)).cost()

    def read(self, returned: PyTree) -> Residuals:
        """Check what the residual function returned."""
        parts = [_part(path, leaf) for path, leaf in jax.tree.leaves_with_path(returned)]
        if not (parts := [part for part in parts if part.size]):
            raise ValueError(f"residuals must return at least one number, got {returned!r}.")
        typed = [part for part in parts if not part.weak_type] or parts
        real = np.dtype(max((jnp.finfo(part.dtype) for part in typed), key=lambda i: i.bits).dtype)
        kinds = {False: real, True: np.dtype("complex128" if real.itemsize > 4 else "complex64")}
        if any(map(jnp.iscomplexobj, parts)):
            kinds[False] = real = np.dtype(jnp.finfo(kinds[True]).dtype)
        return Residuals(
            parts=[part.astype(kinds[jnp.iscomplexobj(part)]) for part in parts],
            loss_scale=jnp.asarray(self.loss_scale).astype(real),
            loss=self.loss,
        )


def _part(path: Any, leaf: Any) -> Array:
    if Partition.of(leaf).arrays and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
        return jnp.asarray(leaf)
    kind = f"an array of {leaf.dtype}" if hasattr(leaf, "dtype") else f"a {type(leaf).__name__}"
    where = f" at {jax.tree_util.keystr(path)}" if path else ""
    hint = " To return (residuals, aux), pass has_aux=True." if path else ""
    raise TypeError(
        f"residuals must return real or complex floating-point arrays, got {kind}{where}.{hint}"
    )


def sum_of_squares(
    residuals: Callable[..., PyTree],
    *,
    loss: str = "linear",
    loss_scale: Any = 1.0,
    sparsity: Any = None,
) -> SumOfSquares:
    """The objective ½ Σ c²ρ(|r|²/c²), which keeps its residuals for the methods that use them.

    Args:
        residuals: `residuals(x, *args, **keywords)` returns any pytree of real or complex arrays.
        loss: ρ, as in SciPy: "linear", "soft_l1", "huber", "cauchy" or "arctan".
        loss_scale: c, the size of residual beyond which a loss grows more slowly. It may be traced.
        sparsity: the Jacobian's pattern, as SciPy's `jac_sparsity`: a dense or `scipy.sparse`
            matrix, with a row for each residual and a column for each variable, both ravelled in
            pytree order. With None, a large fit looks for its own.

    >>> import conicjax as cj, jax.numpy as jnp
    >>> fun = cj.sum_of_squares(lambda x, y: x - y)
    >>> float(fun(0.0, jnp.array([3.0, 4.0])))
    12.5
    """
    if not callable(residuals):
        raise TypeError(f"residuals must be callable, got {residuals!r}.")
    if isinstance(residuals, SumOfSquares):
        raise TypeError("residuals is a sum of squares already. Pass it to minimize.")
    check_number("loss_scale", loss_scale, lambda c: (c > 0) & (c < np.inf), "positive and finite")
    if jnp.ndim(loss_scale) != 0:
        raise ValueError(
            f"loss_scale must be a scalar, got shape {np.shape(loss_scale)}. "
            "To weight the residuals, divide them by their errors."
        )
    loss_scale = float(loss_scale) if type(loss_scale) is int else loss_scale
    return SumOfSquares(
        residuals=residuals,
        loss_scale=loss_scale,
        loss=check_choice("loss", loss, LOSSES),
        pattern=read_pattern(sparsity),
    )


class Equations(SumOfSquares):
    """What `equations` returns."""


def equations(residuals: Callable[..., PyTree], *, sparsity: Any = None) -> Equations:
    """The objective ½ Σ |r|², whose solve succeeds only where r is 0 to its own rounding.

    Args:
        residuals: `residuals(x, *args, **keywords)` returns any pytree of real or complex arrays.
        sparsity: the Jacobian's pattern, as for `sum_of_squares`.

    >>> import conicjax as cj, numpy as np
    >>> fun = cj.equations(lambda x, a: x**2 - a)
    >>> cj.minimize_batch(fun, 1.0, np.array([4.0, -1.0]), in_axes=(None, 0)).success.tolist()
    [True, False]
    """
    return Equations(**vars(sum_of_squares(residuals, sparsity=sparsity)))


def around(fun: Any, wrap: Callable[[Any], Any]) -> Any:
    """`wrap(fun)`, which changes how it is called. A sum of squares stays one."""
    return (
        fun.replace(residuals=wrap(fun.residuals)) if isinstance(fun, SumOfSquares) else wrap(fun)
    )


def unwrap_partial(fun: Any) -> Any:
    """A `partial` of a sum of squares as a sum of squares. Anything else as it is."""
    if not isinstance(fun, functools.partial) or fun.args:
        return fun
    if not isinstance(inner := unwrap_partial(fun.func), SumOfSquares):
        return fun
    return inner.replace(residuals=_WithKeywords(function=inner.residuals, keywords=fun.keywords))


class _WithKeywords(Module):
    function: Callable[..., PyTree]
    keywords: dict[str, Any]

    def __call__(self, *args: Any, **keywords: Any) -> PyTree:
        return self.function(*args, **self.keywords | keywords)
