"""The user's function as a function of a flat vector, with its gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from conicjax.core.layout import Layout, PyTree, is_number_list
from conicjax.core.method import Point
from conicjax.engine.options import Options
from conicjax.jaxtools import errors
from conicjax.jaxtools.jaxprs import TracedFunction, trace
from conicjax.jaxtools.module import Module, static
from conicjax.jaxtools.partition import Partition


class Outputs(NamedTuple):
    """What `fun` returned, in its own dtypes."""

    value: Array
    aux: PyTree


class Signature(Module):
    """The types of the `Outputs`: all that an engine needs to know of `fun`."""

    tree: Any = static()
    types: tuple[tuple[tuple[int, ...], Any], ...] = static()

    def blank(self) -> Outputs:
        return self.tree.unflatten(jnp.zeros(shape, dtype) for shape, dtype in self.types)

    @property
    def value_dtype(self) -> Any:
        return self.types[0][1]


class Objective(Module):
    """`fun` is traced once. All that it depends on, closed-over values too, is in the leaves."""

    arrays: list[Array]  # the arrays of (fun, args), in the order of their `Partition`
    function: TracedFunction  # of x and `arrays`
    layout: Layout = static()
    grad: str = static()  # "reverse", "forward", "differences" or "supplied"

    def call(self, x: Array) -> tuple[Outputs, Array | None]:
        """The outputs at x, and the gradient if the user supplies it."""
        return self.function(self.layout.unflatten(x), self.arrays)

    @property
    def cost(self) -> float:
        """The operations of the calls that one gradient takes, as the trace shows them."""
        calls = self.layout.size if self.grad in ("differences", "forward") else 1
        return calls * self.function.operations

    @property
    def signature(self) -> "Signature":
        types, tree = jax.tree.flatten(self.function.output_types[0])
        return Signature(tree=tree, types=tuple((t.shape, t.dtype) for t in types))

    def evaluate(self, x: Array) -> tuple[Point, Outputs]:
        """One evaluation. Under differences its gradient is zero, for the engine to fill in."""

        def value(x: Array) -> tuple[Array, Outputs]:
            outputs, _ = self.call(x)
            return outputs.value, outputs

        try:
            if self.grad == "reverse":
                g, outputs = jax.grad(value, has_aux=True)(x)
            elif self.grad == "forward":
                g, outputs = jax.jacfwd(value, has_aux=True)(x)
            else:
                outputs, supplied = self.call(x)
                g = jnp.zeros_like(x) if supplied is None else supplied
        except ValueError as error:
            for is_cause, remedy in _REMEDIES.items():
                if is_cause(error):
                    raise ValueError(f"fun cannot be differentiated: {remedy}") from error
            raise
        return Point(x, outputs.value.astype(x.dtype), g.astype(x.dtype)), outputs


_REMEDIES = {
    errors.is_loop_in_reverse_mode: (
        "reverse mode does not pass through its while_loop. Use grad='forward'."
    ),
    errors.is_callback_without_derivative: (
        "it calls back to the host. Give the callback a custom_jvp, supply the gradient "
        "through grad=, or use grad='differences'."
    ),
}


def _pair(returned: Any, because: str, form: str) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(f"With {because}, fun must return {form}.")
    return returned[0], returned[1]


def _scalar(value: Any, dtype: Any) -> Array:
    if not isinstance(value, jax.Array | float | int) and not hasattr(value, "dtype"):
        hint = " To return (value, aux), pass has_aux=True." if isinstance(value, tuple) else ""
        raise TypeError(f"fun must return a real scalar, got a {type(value).__name__}.{hint}")
    value = jnp.asarray(value)
    if value.shape != ():
        raise ValueError(
            f"fun must return a real scalar, got an array of shape {value.shape}. "
            "Reduce it first, as with jnp.sum."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("fun must return a real scalar, got a complex one. Take its real part.")
    own = jnp.issubdtype(value.dtype, jnp.floating) and not value.weak_type
    return value.astype(value.dtype if own else dtype)


def _flat_gradient(gradient: PyTree, layout: Layout) -> Array:
    if layout.treedef.num_nodes == 1 and (isinstance(gradient, list) or is_number_list(gradient)):
        gradient = jnp.asarray(gradient)
    leaves, treedef = jax.tree.flatten(gradient)
    shapes = tuple(jnp.shape(leaf) for leaf in leaves)
    if treedef != layout.treedef or shapes != layout.shapes:
        raise ValueError(
            f"The gradient from grad= must be shaped like x0, {layout.treedef} with shapes "
            f"{layout.shapes}. Got {treedef} with shapes {shapes}."
        )
    return layout.flatten_gradient(gradient)


def trace_objective(fun_args: Partition, layout: Layout, options: Options) -> Objective:
    """Trace a partition of (fun, args). Only the shapes and dtypes of its arrays are read."""

    def call(x: PyTree, arrays: list[Array]) -> tuple[Outputs, Array | None]:
        fun, args = fun_args.replace(arrays=arrays).combine()
        value, aux, gradient = fun(x, *args), None, None
        if options.grad is True:
            form = "((value, aux), gradient)" if options.has_aux else "(value, gradient)"
            value, gradient = _pair(value, "grad=True", form)
        elif callable(options.grad):
            gradient = options.grad(x, *args)
        if options.has_aux:
            value, aux = _pair(value, "has_aux=True", "(value, aux)")
        flat = _flat_gradient(gradient, layout) if mode == "supplied" else None
        return Outputs(_scalar(value, layout.dtype), aux), flat

    mode = options.grad if isinstance(options.grad, str) else "supplied"
    x = jax.eval_shape(lambda: layout.unflatten(jnp.zeros(layout.size, layout.dtype)))
    function = trace(call, x, fun_args.arrays)
    return Objective(arrays=fun_args.arrays, function=function, layout=layout, grad=mode)


def read_args(fun: Any, args: Any) -> tuple[Any, tuple[Any, ...]]:
    """The pair (fun, args). As in SciPy, args that are not a tuple are one argument."""
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}.")
    return fun, args if type(args) is tuple else (args,)
