"""The user's function as a function of a flat vector, with its derivatives."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from conicjax.core.layout import Layout, PyTree
from conicjax.core.linalg import matmul
from conicjax.core.method import MatrixKind, MatrixSkip, Method, Point
from conicjax.engine import jacobians
from conicjax.engine.residual_map import ResidualMap, all_finite
from conicjax.engine.squares import Residuals
from conicjax.engine.steps import step_for
from conicjax.jaxtools import errors
from conicjax.jaxtools.conditional import only_if
from conicjax.jaxtools.jaxprs import TracedFunction, trace
from conicjax.jaxtools.module import Module, static, where
from conicjax.methods.auto import JACOBIAN_ENTRIES
from conicjax.methods.inexact_newton import OfferedStep, StepRequest
from conicjax.sparse.factor import NormalInverse
from conicjax.sparse.pattern import Pattern

# Within so many passes and operations, a whole Jacobian takes about as long as a gradient does.
FEW_PASSES, DEAR = 8, 2**22


class Outputs(NamedTuple):
    """What `fun` returned, in its own dtypes."""

    value: Array
    aux: PyTree


class Evaluation(NamedTuple):
    point: Point
    outputs: Outputs
    matrix: Any = None  # what the method `needs`


# The outputs, the gradient, and what is left to do for a matrix.
_Derivatives = tuple[Outputs, Array, Callable[[], Array] | None]


class Signature(Module):
    """The types of the `Outputs`: all that an engine needs to know of `fun`."""

    tree: Any = static()
    types: tuple[tuple[tuple[int, ...], Any], ...] = static()

    @classmethod
    def of(cls, outputs: Any) -> "Signature":
        leaves, tree = jax.tree.flatten(outputs)
        return cls(tree=tree, types=tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    def blank(self) -> Outputs:
        return self.tree.unflatten(jnp.zeros(shape, dtype) for shape, dtype in self.types)

    @property
    def kind(self) -> type:
        """The class of the outputs, which tells the kind of problem."""
        return self.tree.node_data()[0]

    @property
    def value_dtype(self) -> Any:
        return self.types[0][1]


class Objective(Module):
    """`fun` is traced once. All that it depends on, closed-over values too, is in the leaves."""

    arrays: list[Array]  # the arrays of (fun, args), in the order of their `Partition`
    function: TracedFunction  # of x and `arrays`
    layout: Layout = static()
    grad: str = static()  # "reverse", "forward", "differences" or "supplied"
    pattern: Pattern | None = None  # of the Jacobian of its residuals
    # In a solve, a slope that is NaN is taken from beside the point, within these (lower, upper).
    looks_beside: bool = static(default=False)
    bounds: Any = None
    may_be_kernel: bool = static(default=True)  # unless the user asked for XLA

    def call(self, x: Array) -> tuple[Outputs, Array | None]:
        """The outputs at x, and the gradient if the user supplies it."""
        return self.function(self.layout.unflatten(x), self.arrays)[:2]

    def call_for_residuals(self, x: Array) -> tuple[Outputs, Residuals]:
        return self.function(self.layout.unflatten(x), self.arrays)[::2]

    @property
    def fit(self) -> ResidualMap:
        """If `fun` is a sum of squares."""
        return ResidualMap(
            at=lambda x: self.call_for_residuals(x)[1],
            layout=self.layout,
            pattern=self.pattern,
            pulls_back=self.function.has_custom_vjp,
            looks_beside=self.looks_beside,
            bounds=self.bounds,
        )

    @property
    def num_residuals(self) -> int | None:
        """m, if `fun` is a sum of squares."""
        residuals = self.function.output_types[2]
        return None if residuals is None else residuals.size

    @property
    def cost(self) -> float:
        """The operations of the calls that one gradient takes, as the trace shows them."""
        calls = self.layout.size if self.grad in ("differences", "forward") else 1
        return calls * self.function.operations

    @property
    def has_while_loop(self) -> bool:
        return self.function.has_while_loop

    @property
    def signature(self) -> "Signature":
        return Signature.of(self.function.output_types[0])

    def suit(self, method: Method, cost: float) -> Method:
        """The method to run on this objective, taking its cost to be the one given."""
        method, m = method.for_cost(cost), self.num_residuals
        if m is not None and self.grad in ("reverse", "forward"):
            n, sparse = self.layout.size, self.pattern is not None
            suited = method.for_sparse(m, n, equations=False) if sparse else None
            return suited or method.for_residuals(m, n, self._passes)
        method = method.for_scalar() if m is None else method
        if method.needs == "jacobian" or (method.needs and self.grad == "differences"):
            raise ValueError(
                f"Method {method.name!r} takes its {str(method.needs).capitalize()} from autodiff, "
                "so it does not work with this grad=. Leave that out, or use 'auto'."
            )
        return method

    def looking_beside(self, bounds: Any) -> Self:
        """The objective, with differences for those slopes of its residuals that are NaN."""
        by_autodiff = self.num_residuals and self.grad in ("reverse", "forward")
        if not by_autodiff or self.function.calls_host:  # a callback need not allow their vmap
            return self
        return self.replace(looks_beside=True, bounds=bounds)

    def _pulls_back(self, m: int) -> bool:
        """Whether m rows of a Jacobian take reverse mode, as the only way or the shorter."""
        shorter = m < self.layout.size and not self.has_while_loop
        return self.grad != "forward" and (self.function.has_custom_vjp or shorter)

    @property
    def _passes(self) -> int:
        m = self.num_residuals or 0
        return m if self._pulls_back(m) else self.layout.size

    def columns(self, function: Callable[[Array], Any], x: Array, m: int) -> tuple[Any, Any]:
        """As `jacobians.forward_columns`, for m numbers that `fun` or its constraints return."""
        if self._pulls_back(m):
            return jacobians.reverse_columns(function, x, one_by_one=self.function.calls_host)
        return jacobians.forward_columns(function, x)

    def evaluate(self, x: Array, needs: MatrixKind | None = None, skip: Any = None) -> Evaluation:
        """One evaluation. Under differences its gradient is zero, for the engine to fill in."""
        ways: dict[Any, Any] = {"jacobian": self._jacobian, "hessian": self._hessian}
        with explained():
            outputs, g, make_matrix = ways.get(needs, self._gradient)(x)
            if needs != "jacobian":
                g = self._mended(x, outputs, g)
        point = Point(x, outputs.value.astype(x.dtype), g.astype(x.dtype))
        if isinstance(skip, StepRequest):
            return Evaluation(point, outputs, self.step_for(skip, point))
        return Evaluation(point, outputs, make_matrix and unless_skipped(make_matrix, point, skip))

    def step_for(self, request: StepRequest, point: Point) -> OfferedStep:
        with explained():
            return step_for(
                request, point, lambda x: self._gradient(x)[1].astype(x.dtype), self.fit
            )

    def factor(self, x: Array, free: Array) -> NormalInverse:
        return self.fit.factor(x, free)

    @property
    def checks_underflow(self) -> bool:
        return self.looks_beside

    def underflows(self, point: Point, start: Array) -> Array:
        return self.fit.underflows(point, start)

    @property
    def may_form_jacobian(self) -> bool:
        """Whether a gradient that is NaN is taken from a dense Jacobian."""
        fits = (self.num_residuals or 0) * self.layout.size <= JACOBIAN_ENTRIES
        return self.looks_beside and self.pattern is None and fits

    def _mended(self, x: Array, outputs: Outputs, g: Array) -> Array:
        """The gradient, from the Jacobian where it is not finite, since only that has rows."""
        if not (self.may_form_jacobian or (self.looks_beside and self.pattern)):
            return g

        def from_jacobian() -> Array:
            if self.pattern is None:
                derivatives, (_, residuals) = self.linearise_residuals(x)
                found = matmul(*map(residuals.weighted, (derivatives, residuals.parts)))
            else:
                found = self.fit.gradient(x)
            return where(jnp.isfinite(g), g, found.astype(g.dtype))

        return only_if(~all_finite([g]) & jnp.isfinite(outputs.value), from_jacobian, g)

    def _gradient(self, x: Array) -> _Derivatives:
        def value(x: Array) -> tuple[Array, Outputs]:
            outputs, _ = self.call(x)
            return outputs.value, outputs

        if self.grad == "reverse":
            g, outputs = jax.grad(value, has_aux=True)(x)
        elif self.grad == "forward" and self.pattern is not None and self.pattern.is_given:
            g, outputs = self.fit.gradient(x), self.call(x)[0]
        elif self.grad == "forward":
            g, outputs = jax.jacfwd(value, has_aux=True)(x)
        else:
            outputs, supplied = self.call(x)
            g = jnp.zeros_like(x) if supplied is None else supplied
        return outputs, g, None

    def _hessian(self, x: Array) -> _Derivatives:
        def gradient(x: Array) -> tuple[Array, Outputs]:
            outputs, g, _ = self._gradient(x)
            return g, outputs

        g, push, outputs = jax.linearize(gradient, x, has_aux=True)
        return outputs, g, lambda: jacobians.symmetric(push, x)

    def hessian_product(self) -> TracedFunction | None:
        """(x, v) -> Hv by forward mode over the gradient, or None if that would not pass."""
        return self._product_of(lambda x: self._gradient(x)[1].astype(x.dtype))

    def _product_of(self, gradient: Callable[..., Array], *types: Any) -> TracedFunction | None:
        if self.grad == "differences" or self.function.calls_host:
            return None

        def product(x: Array, v: Array, *rest: Any) -> Array:
            return jax.jvp(lambda x: gradient(x, *rest), (x,), (v,))[1]

        like = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        try:
            traced = trace(product, like, like, *types)
        except (ValueError, TypeError, NotImplementedError):  # as a rule within fun has it
            return None
        return traced if traced.can_run and not traced.calls_host else None

    def linearise_residuals(self, x: Array) -> tuple[list[Array], tuple[Outputs, Residuals]]:
        """The derivatives of the residuals in each xᵢ, along a first axis; and the results at x."""

        def parts(x: Array) -> tuple[list[Array], tuple[Outputs, Residuals]]:
            outputs, residuals = self.call_for_residuals(x)
            return residuals.parts, (outputs, residuals)

        with explained():
            derivatives, (outputs, residuals) = self.columns(parts, x, self.num_residuals or 0)

        if self.looks_beside:
            wanted = ~all_finite(derivatives) & jnp.isfinite(outputs.value)
            mend = functools.partial(self.fit.mended, x, derivatives, residuals)
            derivatives = only_if(wanted, mend, derivatives)
        return derivatives, (outputs, residuals)

    def _jacobian(self, x: Array) -> _Derivatives:
        one_pass = self.grad == "reverse" and not self.has_while_loop
        dear = self._passes > FEW_PASSES or self._passes * self.function.operations > DEAR
        if one_pass and dear and not self.function.calls_host:
            # Where the matrix is skipped, the whole Jacobian then is.
            outputs, g, _ = self._gradient(x)

            def factor() -> Array:
                derivatives, found = self.linearise_residuals(x)
                return jacobians.jacobian_factor(_weighted(derivatives, *found))

            return outputs, self._mended(x, outputs, g), factor
        derivatives, found = self.replace(looks_beside=False).linearise_residuals(x)
        outputs, residuals = found

        def with_gradient(derivatives: list[Array]) -> tuple[list[Array], Array]:
            columns, r = (_weighted(v, *found) for v in (derivatives, residuals.parts))
            return derivatives, matmul(columns, r)

        def mended() -> tuple[list[Array], Array]:
            return with_gradient(self.fit.mended(x, derivatives, residuals))

        derivatives, g = with_gradient(derivatives)
        # g shows any entry that is not finite, without a pass over J in every turn.
        if self.looks_beside:
            wanted = ~all_finite([g]) & jnp.isfinite(outputs.value)
            derivatives, g = only_if(wanted, mended, (derivatives, g))
        return outputs, g, lambda: jacobians.jacobian_factor(_weighted(derivatives, *found))


def _weighted(arrays: list[Array], outputs: Outputs, residuals: Residuals) -> Array:
    """`Residuals.weighted`, in float32 at least."""
    wide = max(outputs.value.dtype, jnp.dtype("float32"), key=lambda kind: kind.itemsize)
    return residuals.weighted(arrays).astype(wide)


def unless_skipped(make: Callable[[], Array], point: Point, skip: MatrixSkip | None) -> Array:
    """The matrix that a method is told, or zeros where it will not read it."""
    x = point.x

    def matrix() -> Array:
        return jacobians.finite_part(make().astype(x.dtype))

    if skip is None:
        return matrix()
    return only_if(~skip.holds(point.f), matrix, jnp.zeros((x.size, x.size), x.dtype))


_REMEDIES = {
    errors.is_loop_in_reverse_mode: (
        "reverse mode does not pass through its while_loop. Use grad='forward'."
    ),
    errors.is_callback_without_derivative: (
        "it calls back to the host. Give the callback a custom_jvp, supply the gradient "
        "through grad=, or use grad='differences'."
    ),
}


@contextlib.contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        for is_cause, remedy in _REMEDIES.items():
            if is_cause(error):
                raise ValueError(f"fun cannot be differentiated: {remedy}") from error
        raise
