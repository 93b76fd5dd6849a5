"""`root` and `fixed_point`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from conicjax.core.layout import PyTree
from conicjax.core.method import Method
from conicjax.engine.result import Result
from conicjax.engine.squares import equations
from conicjax.engine.trace import read_pair
from conicjax.jaxtools.module import Module, static
from conicjax.solve.solver import minimize


def root(
    residuals: Callable[..., PyTree],
    x0: PyTree,
    args: Any = (),
    method: str | Method = "auto",
    *,
    sparsity: Any = None,
    **options: Any,
) -> Result:
    """Solve `residuals(x, *args) = 0`. It is `minimize` of `equations(residuals)`.

    Args:
        residuals: returns any pytree of real or complex arrays, or `(residuals, aux)` with
            `has_aux`.
        x0: any pytree of real or complex arrays or numbers.
        args: further arguments of `residuals`.
        method: a name in `METHODS`, or what one of its factories returns.
        sparsity: the Jacobian's pattern, as SciPy's `jac_sparsity`. A large system finds its own.
        **options: those of `minimize`. Here `gtol` is a limit on max|r|.

    >>> import conicjax as cj
    >>> round(float(cj.root(lambda x: x**2 - 2, 1.0).x), 4)
    1.4142
    """
    return minimize(equations(residuals, sparsity=sparsity), x0, args, method, **options)


def fixed_point(
    step: Callable[..., PyTree],
    x0: PyTree,
    args: Any = (),
    method: str | Method = "auto",
    **options: Any,
) -> Result:
    """Solve `step(x, *args) = x`, as the `root` of their difference. `step` need not contract.

    Args:
        step: returns a pytree like x, or `(that, aux)` with `has_aux`.
        x0: any pytree of real or complex arrays or numbers.
        args: further arguments of `step`.
        method: a name in `METHODS`, or what one of its factories returns.
        **options: those of `root`. A `sparsity` is that of `step(x) − x`, with its diagonal.

    >>> import conicjax as cj, jax.numpy as jnp
    >>> round(float(cj.fixed_point(jnp.cos, 0.0).x), 4)
    0.7391
    """
    if not callable(step):
        raise TypeError(f"step must be callable, got {step!r}.")
    change = _Change(step=step, has_aux=bool(options.get("has_aux")))
    return root(change, x0, args, method, **options)


class _Change(Module):
    step: Callable[..., PyTree]
    has_aux: bool = static()

    def __call__(self, x: PyTree, /, *args: Any) -> Any:
        returned = self.step(x, *args)
        if not self.has_aux:
            return _difference(returned, x)
        new, aux = read_pair(returned, "has_aux=True", "(x, aux)")
        return _difference(new, x), aux


def _difference(new: PyTree, old: PyTree) -> list[Any]:
    if isinstance(new, list) and jax.tree_util.all_leaves([old]):
        new = jnp.asarray(new)
    new_tree: Any
    (new, new_tree), (old, old_tree) = jax.tree.flatten(new), jax.tree.flatten(old)
    # The functions in a model are no variables.
    new, old = ([leaf for leaf in leaves if not callable(leaf)] for leaves in (new, old))
    shapes = [[jnp.shape(leaf) for leaf in leaves] for leaves in (new, old)]
    if new_tree != old_tree or shapes[0] != shapes[1]:
        raise ValueError(
            f"step must return a pytree like x, {old_tree} with shapes {shapes[1]}. "
            f"Got {new_tree} with shapes {shapes[0]}."
        )
    return [a - b for a, b in zip(new, old, strict=True)]
