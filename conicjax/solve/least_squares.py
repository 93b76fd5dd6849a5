"""`least_squares`."""

from collections.abc import Callable
from typing import Any

from conicjax.core.layout import PyTree
from conicjax.core.method import Method
from conicjax.engine.result import Result
from conicjax.engine.squares import sum_of_squares
from conicjax.solve.solver import minimize


def least_squares(
    residuals: Callable[..., PyTree],
    x0: PyTree,
    args: Any = (),
    method: str | Method = "auto",
    *,
    loss: str = "linear",
    loss_scale: Any = 1.0,
    sparsity: Any = None,
    **options: Any,
) -> Result:
    """`minimize` of `sum_of_squares(residuals)`, with that function's options.

    Args:
        residuals: `residuals(x, *args)` returns any pytree of real or complex arrays, or
            `(residuals, aux)` with `has_aux`.
        x0: any pytree of real or complex arrays or numbers.
        args: further arguments of `residuals`.
        method: a name in `METHODS`, or what one of its factories returns.
        loss: "linear", "soft_l1", "huber", "cauchy" or "arctan".
        loss_scale: the size of residual beyond which a loss grows more slowly.
        sparsity: the Jacobian's pattern, as SciPy's `jac_sparsity`. A large fit looks for its own.
        **options: those of `minimize`.

    >>> import conicjax as cj, jax.numpy as jnp
    >>> t, y = jnp.array([0.0, 1.0, 2.0]), jnp.array([1.0, 3.0, 5.0])
    >>> cj.least_squares(lambda p: p[0] + p[1] * t - y, [0.0, 0.0]).x.round(4).tolist()
    [1.0, 2.0]
    """
    fun = sum_of_squares(residuals, loss=loss, loss_scale=loss_scale, sparsity=sparsity)
    return minimize(fun, x0, args, method, **options)
