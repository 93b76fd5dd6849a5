"""What a method is: a pure state machine that asks for points and is told their values."""

from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conicjax.core.box import Box
from conicjax.core.layout import Layout
from conicjax.core.linalg import divide, root, sums
from conicjax.core.operator import Operator
from conicjax.jaxtools.module import Module, static, where

# One float64 matrix of this order takes 3.2 GB, and an update needs a second.
DENSE_LIMIT = 20_000

# What an evaluation works out a step from, for a method that sends it a `step_request`.
Products = Literal["hessian products", "jacobian products", "sparse jacobian"]
# An n × n matrix that a method may need at each point: the Hessian, or for a sum of squares the R
# of its Jacobian J = QR, which tells all that J does of a step. For equations too many for
# that, Newton's step stands in.
MatrixKind = Literal["jacobian", "hessian", "step"] | Products


class Point(NamedTuple):
    """An evaluated point. Where f or g is not finite, methods are told f = +∞ and g = 0."""

    x: Array
    f: Array
    g: Array

    @classmethod
    def blank(cls, x: Array) -> "Point":
        """A placeholder until x is evaluated."""
        return cls(x, jnp.zeros((), x.dtype), jnp.zeros_like(x))

    def screened(self, finite: Array | None = None) -> "Point":
        """This point as methods are told it. Pass `finite` if that is known already."""
        if finite is None:
            finite = jnp.isfinite(self.f) & jnp.all(jnp.isfinite(self.g) & jnp.isfinite(self.x))
        return Point(self.x, where(finite, self.f, jnp.inf), where(finite, self.g, 0))


class MatrixSkip(NamedTuple):
    """The values of f at which a method can do without its matrix: low < f ≤ high."""

    low: Array
    high: Array

    @classmethod
    def always(cls, dtype: Any) -> "MatrixSkip":
        return cls(*np.array([-np.inf, np.inf], dtype))

    def holds(self, f: Array) -> Array:
        return (self.low < f) & (f <= self.high)


class Measured(NamedTuple):
    """The curvature that a certificate found."""

    inverse_diagonal: Array  # 1/|Hᵢᵢ|, or 0 where it is unknown
    factor: Array | None  # S with |H|⁻¹ = SᵀS; row i is 0 if variable i showed no curvature


class StepInfo(NamedTuple):
    stepped: Array  # the point just told is the new iterate
    stalled: Array  # no lower point can be found, even after a restart


class Setting(Module):
    """What a method may know of the problem besides its evaluations."""

    eps: float = static()  # the relative spacing of the values of f
    box: Box | None = None
    rounding: Array | None = None  # what the rounding of x is worth in f, if that is known

    def noise(self, f: Array) -> Array:
        """A change in f that may be rounding alone.

        It is 2e-12 |f| in float64 and 6e-6 |f| in float32: long sums lose some digits.
        Residuals that cancel lose more, by √(rounding · |f|).
        """
        own = self.eps**0.75 * jnp.abs(f)
        return own if self.rounding is None else own + root(self.rounding) * root(jnp.abs(f))

    @property
    def gradient_noise(self) -> Array | float:
        """Σ δgᵢ²/Hᵢᵢ, for an error δg in the gradient beyond its rounding."""
        return 0.0

    @property
    def tied(self) -> Array | None:
        """The variables that a constraint depends on, which matter even where f is level."""
        return None

    def open_sense(self, x: Array, v: Array, unit: Array) -> Array:
        """v or −v. From a bound, only one sense of a direction may be open."""
        if (box := self.box) is None:
            return v
        size = divide(abs(v), unit)
        ahead, behind = sums(*(where(box.blocks(x, way), size, 0) for way in (v, -v)))
        return where(ahead > behind, -v, v)


class MethodState(Protocol):
    """A NamedTuple of arrays with fixed shapes and dtypes, none of them empty or NaN."""

    @property
    def point(self) -> Point:
        """The current iterate."""


M = TypeVar("M", bound=MethodState)


class Method(Module, Generic[M]):
    """A method never calls the objective, so one loop with one evaluation serves them all.

    Numeric parameters are ordinary fields, so they can be traced, swept and differentiated.
    """

    name: str = static()

    def init(self, x: Array) -> M:
        """The state before any evaluation. The first point told becomes the iterate."""
        raise NotImplementedError

    def ask(self, state: M, setting: Setting) -> Array:
        """The next point to evaluate."""
        raise NotImplementedError

    def tell(self, state: M, point: Point, setting: Setting) -> tuple[M, StepInfo]:
        """Take in the evaluation of the point that was asked for."""
        raise NotImplementedError

    def tell_with(
        self, state: M, point: Point, matrix: Array, setting: Setting
    ) -> tuple[M, StepInfo]:
        """In place of `tell`, for a method that `needs` a matrix. Its entries are finite."""
        raise NotImplementedError

    def matrix_skip(self, state: M) -> MatrixSkip:
        """Where `tell_with` will not read its matrix, and may be given zeros."""
        return MatrixSkip(state.point.f, state.point.f)

    def step_request(self, state: M, setting: Setting, **limits: Any) -> Any:
        """In place of `matrix_skip`, for a method that has the evaluation work out its step."""
        return None

    def rebase(self, state: M, x: Array) -> M:
        """Ask for x and go on from there, keeping the curvature learned so far."""
        raise NotImplementedError

    def adopt(self, state: M, measured: Measured) -> M:
        """Take in measured curvature after a `rebase`, if the method can use it."""
        return state

    def inverse_hessian(self, state: M, v: Array) -> Array | None:
        """The learned inverse Hessian times v, or None if the method keeps none."""
        return None

    def hessian_diagonal(self, state: M) -> Array | None:
        """The diagonal of the learned Hessian, or None if the method keeps none."""
        return None

    @property
    def needs(self) -> MatrixKind | None:
        return None

    @property
    def preconditioner(self) -> Operator | None:
        """The user's guess at the inverse Hessian, for other linear solves to use too."""
        return None

    @property
    def takes_passes(self) -> bool:
        """Whether an evaluation takes a pass of autodiff for each variable."""
        return self.needs in ("jacobian", "hessian")

    @property
    def is_dense(self) -> bool:
        """Whether the state holds an n × n matrix."""
        return False

    @property
    def reads_rejected(self) -> bool:
        """Whether a point above the iterate is used for more than its slope along the step."""
        return True

    @property
    def takes_bounds(self) -> bool:
        return False

    def for_cost(self, cost: float) -> "Method":
        """The method for an objective that takes about this many operations. It may be infinite."""
        return self

    def for_residuals(self, m: int, n: int, passes: int) -> "Method":
        """The method for a sum of m squares whose Jacobian takes so many passes of autodiff."""
        return self

    def for_equations(self, m: int, n: int) -> "Method":
        """The method for m equations. Any can minimise the sum of their squares."""
        return self

    def for_sparse(self, m: int, n: int, equations: bool) -> "Method | None":
        """The method for m residuals whose Jacobian's pattern is known, if it can use that."""
        return None

    def for_constraints(self, m: int, n: int, exact: bool) -> "Method":
        """The method for m constraints. With `exact`, their Hessians are within reach."""
        raise ValueError(f"Method {self.name!r} does not take constraints. Use 'auto' or 'newton'.")

    def for_scalar(self) -> "Method":
        """The method for an objective that shows no residuals."""
        return self

    @property
    def description(self) -> str:
        """Its name and, if it was chosen for the problem, what was chosen."""
        return self.name

    def specialise(self, n: int, bounded: bool) -> "Method":
        """The method to run on n variables. Override it to choose or check by size."""
        return self


def refuse_matrix(method: Method, host: str) -> Method:
    """The method, if values and gradients are all that it needs."""
    method = method.for_scalar()
    if method.needs is not None:
        raise ValueError(
            f"Method {method.name!r} needs the {method.needs.capitalize()}, which {host} does not "
            "give it. Call minimize or least_squares, or use 'auto'."
        )
    return method


def prepare(method: Method, layout: Layout, bounded: bool = False) -> Method:
    """The method checked against a problem, with its parameters in the working dtype."""
    method = method.specialise(layout.size, bounded)
    if bounded and not method.takes_bounds:
        raise ValueError(f"Method {method.name!r} does not take bounds. Use 'auto' or 'lbfgs'.")
    if method.is_dense and layout.size > DENSE_LIMIT:
        gigabytes = layout.size**2 * layout.dtype.itemsize / 1e9
        raise ValueError(
            f"Method {method.name!r} stores a dense matrix, which would take {gigabytes:,.0f} GB "
            f"for {layout.size:,} variables (the limit is {DENSE_LIMIT:,} variables). "
            "Use 'auto', 'lbfgs' or 'vson'."
        )

    def bind(node: Any) -> Any:
        if isinstance(node, Operator):
            return node.bind(layout)
        return jnp.asarray(node).astype(layout.dtype)

    return jax.tree.map(bind, method, is_leaf=lambda node: isinstance(node, Operator))
