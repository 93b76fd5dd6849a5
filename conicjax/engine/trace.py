"""Tracing the user's function, and checking what it returns."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from conicjax.core.layout import Layout, PyTree
from conicjax.core.passive import conformed, restored
from conicjax.engine.constraints.objective import ConstrainedObjective
from conicjax.engine.objective import Objective, Outputs
from conicjax.engine.options import Options
from conicjax.engine.roots.objective import RootObjective
from conicjax.engine.squares import Equations, Residuals, SumOfSquares
from conicjax.jaxtools.partition import Partition, is_array
from conicjax.jaxtools.sameness import trace_for_reuse


def read_pair(returned: Any, because: str, form: str) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(f"With {because}, fun must return {form}.")
    return returned[0], returned[1]


def _scalar(value: Any, dtype: Any) -> Array:
    if not isinstance(value, jax.Array | float | int) and not hasattr(value, "dtype"):
        hint = " To return (value, aux), pass has_aux=True." if isinstance(value, tuple) else ""
        raise TypeError(f"fun must return a real scalar, got a {type(value).__name__}.{hint}")
    value = value if isinstance(value, jax.Array) else jnp.asarray(value)
    if value.shape != ():
        raise ValueError(
            f"fun must return a real scalar, got an array of shape {value.shape}. "
            "Reduce it first, as with jnp.sum, or if these are residuals, call least_squares."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("fun must return a real scalar, got a complex one. Take its real part.")
    own = jnp.issubdtype(value.dtype, jnp.floating) and not value.weak_type
    return value if own else value.astype(dtype)


def _flat_gradient(gradient: PyTree, layout: Layout) -> Array:
    if layout.treedef.num_nodes == 1 and isinstance(gradient, list):
        gradient = jnp.asarray(gradient)
    gradient = conformed(gradient, layout.treedef)
    leaves, treedef = jax.tree.flatten(gradient)
    shapes = tuple(jnp.shape(leaf) for leaf in leaves)
    if treedef != layout.treedef or shapes != layout.shapes:
        raise ValueError(
            f"The gradient from grad= must be shaped like x0, {layout.treedef} with shapes "
            f"{layout.shapes}. Got {treedef} with shapes {shapes}."
        )
    return layout.flatten_gradient(gradient)


def _row_values(name: str, returned: PyTree, dtype: Any) -> PyTree:
    def read(leaf: Any) -> Array:
        numeric = isinstance(leaf, float | int) or is_array(leaf)
        if not numeric or jnp.result_type(leaf).kind in "bc":
            kind = getattr(leaf, "dtype", type(leaf).__name__)
            hint = " Return the quantity, and give its limits as lower= and upper=." * numeric
            raise TypeError(f"{name} must return real numbers, got {kind}.{hint}")
        return jnp.asarray(leaf).astype(dtype)

    if not jax.tree.leaves(returned):
        raise TypeError(f"{name} must return real numbers, got {returned!r}.")
    return jax.tree.map(read, returned)


def _kind(fun: Any, options: Options) -> type[Objective]:
    """The class of objective for a problem, whose options must suit it."""
    is_root = isinstance(fun, Equations)
    if not is_root and not options.constraints:
        return Objective
    if is_root and options.constraints:
        raise ValueError(
            "Equations take bounds, but no constraints. Make them constraints too, with "
            "lower=0 and upper=0, and minimise what should choose among their solutions."
        )
    what = "Equations" if is_root else "Constraints"
    if options.grad == "differences" or (is_root and not isinstance(options.grad, str)):
        raise ValueError(
            f"{what} take their Jacobian from autodiff, so they do not work with this grad=. "
            "Leave that out. Code that JAX cannot trace needs a custom_jvp, or scipy_method."
        )
    if options.differentiate == "unrolled":
        raise ValueError(f"{what} have implicit derivatives only, not differentiate='unrolled'.")
    return RootObjective if is_root else ConstrainedObjective


@functools.partial(jax.jit, static_argnums=0)
def _variables(layout: Layout) -> PyTree:
    return layout.unflatten(jnp.zeros(layout.size, layout.dtype))


def trace_objective(fun_args: Partition, layout: Layout, options: Options) -> Objective:
    """Trace a partition of (fun, args). Only the shapes and dtypes of its arrays are read."""

    def call(x: PyTree, arrays: list[Array]) -> tuple[Outputs, Any, Residuals | None, Any]:
        (fun, args), x = fun_args.replace(arrays=arrays).combine(), restored(x)
        squares = isinstance(fun, SumOfSquares)
        if squares and options.grad is True:
            raise ValueError("grad=True does not fit a sum of squares, which returns no gradient.")
        value, aux, gradient = (fun.residuals if squares else fun)(x, *args), None, None
        if options.grad is True:
            form = "((value, aux), gradient)" if options.has_aux else "(value, gradient)"
            value, gradient = read_pair(value, "grad=True", form)
        elif callable(options.grad):
            gradient = options.grad(x, *args)
        if options.has_aux:
            form = "(residuals, aux)" if squares else "(value, aux)"
            value, aux = read_pair(value, "has_aux=True", form)
        residuals = fun.read(value) if squares else None
        value = _scalar(value if residuals is None else residuals.cost(), layout.dtype)
        flat = _flat_gradient(gradient, layout) if mode == "supplied" else None
        rows = tuple(
            _row_values(f"constraints[{i}]", one.fun(x, *args), layout.dtype)
            for i, one in enumerate(options.constraints)
        )
        return Outputs(value, aux), flat, residuals, rows

    mode = options.grad if isinstance(options.grad, str) else "supplied"
    kind = _kind(fun_args.combine()[0], options)
    function = trace_for_reuse(call, _variables.eval_shape(layout), fun_args.arrays)
    return kind(
        arrays=fun_args.arrays,
        function=function,
        layout=layout,
        grad=mode,
        may_be_kernel=options.loop != "fused",
    )
