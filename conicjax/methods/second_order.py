"""The methods that are told a Jacobian or a Hessian at each point."""

from typing import Any

import jax.numpy as jnp

from conicjax.core.linalg import divide, norm, root
from conicjax.core.method import MatrixSkip, Method, Point, Setting, StepInfo
from conicjax.core.operator import Operator, as_operator
from conicjax.curvature.gauss_newton import DampedSecant, GaussNewton
from conicjax.curvature.hessian import Hessian
from conicjax.jaxtools.module import where
from conicjax.methods.inexact_newton import InexactNewton
from conicjax.methods.lbfgs import lbfgs
from conicjax.methods.newton_raphson import NewtonRaphson
from conicjax.methods.sqp import sqp
from conicjax.methods.trust_region import TrustRegion, TrustState

MOST_VARIABLES = 2_000  # for a dense factorisation, which there takes seconds on a CPU
LARGEST_JACOBIAN = 2**30  # in entries: 8.6 GB in float64, and its factorisation needs a second


class _SecondOrder(TrustRegion):
    """Where its matrix would not fit, or with a preconditioner, it becomes `InexactNewton`."""

    given: Operator | None = None  # the preconditioner

    def specialise(self, n: int, bounded: bool) -> Method:
        if n <= MOST_VARIABLES and self.given is None:
            return self
        return InexactNewton.of(self.name, "hessian products", self.given)

    def for_residuals(self, m: int, n: int, passes: int) -> Method:
        fits = n <= MOST_VARIABLES and m * n <= LARGEST_JACOBIAN and self.given is None
        if fits or self.needs == "hessian":
            return self
        return InexactNewton.of(self.name, "jacobian products", self.given)

    def for_equations(self, m: int, n: int) -> Method:
        fit = levenberg_marquardt().replace(name=self.name)
        if self.needs == "jacobian" or m != n:
            return fit.replace(given=self.given).for_residuals(m, n, n)
        if self.given is None:
            return NewtonRaphson(name=self.name, fallback=fit.for_residuals(m, n, n))
        fallback = InexactNewton.of(self.name, "jacobian products")
        return NewtonRaphson(name=self.name, fallback=fallback, given=self.given)

    def for_sparse(self, m: int, n: int, equations: bool) -> Method | None:
        is_newton = self.needs == "hessian"
        if self.given is not None or (is_newton and not equations):
            return None
        fit = InexactNewton.of(self.name, "sparse jacobian")
        return NewtonRaphson(name=self.name, fallback=fit) if is_newton and m == n else fit

    def for_constraints(self, m: int, n: int, exact: bool) -> Method:
        if self.needs == "jacobian":
            return super().for_constraints(m, n, exact)
        if self.given is not None:
            raise ValueError("With constraints, newton takes no preconditioner=.")
        return sqp(self.name, m, n, exact=True)

    def for_scalar(self) -> Method:
        if self.needs == "hessian":
            return self
        return _Secant(name=self.name, model=DampedSecant(), given=self.given)

    @property
    def description(self) -> str:
        return "auto, as levenberg_marquardt" if self.name == "auto" else self.name


class _Secant(_SecondOrder):
    """With no Jacobian to factor, every matrix is an update of the last."""

    def specialise(self, n: int, bounded: bool) -> Method:
        if n <= MOST_VARIABLES and self.given is None:
            return self
        return lbfgs(initial=self.given).replace(name=self.name)

    @property
    def needs(self) -> None:  # type: ignore[override]
        return None

    def matrix_skip(self, state: TrustState) -> MatrixSkip:
        inf = jnp.full_like(state.radius, jnp.inf)
        return MatrixSkip(low=where(state.starting, inf, -inf), high=inf)

    def tell(
        self, state: TrustState, point: Point, setting: Setting
    ) -> tuple[TrustState, StepInfo]:
        # The first is a multiple of the identity whose step is as long as x, or as 1.
        length = norm(point.x)
        size = root(divide(norm(point.g), where(length > 0, length, 1)))
        first = size * jnp.eye(point.x.size, dtype=size.dtype)
        matrix = where(jnp.any(state.matrix != 0), state.matrix, first)
        return self.tell_with(state, point, matrix, setting)

    @property
    def description(self) -> str:
        return f"{self.name}, by BFGS updates, as fun shows no residuals"


def levenberg_marquardt(*, preconditioner: Any = None) -> Method:
    """Levenberg and Marquardt's method, for what `sum_of_squares` returns. It takes bounds.

    It takes Gauss–Newton steps in a trust region that is scaled by the columns of the Jacobian,
    and factors that by QR. Where the residuals stay large, BFGS supplies the missing curvature.
    For any other objective BFGS supplies all of it. With `sparsity`, or beyond 2,000 variables,
    it factors a sparse Jacobian, or else takes truncated conjugate gradients.

    Args:
        preconditioner: a guess at (JᵀJ)⁻¹, in any form that `cg` takes. With one, the steps come
            from conjugate gradients at any size.
    """
    given = as_operator("preconditioner", preconditioner)
    return _SecondOrder(name="levenberg_marquardt", model=GaussNewton(), given=given)


def newton(*, preconditioner: Any = None) -> Method:
    """Newton's method in a trust region. It takes bounds.

    The Hessian comes from autodiff. Where it is not positive, the step follows the negative
    curvature, so a saddle does not hold the solve. Beyond 2,000 variables it takes truncated
    conjugate gradients on products with the Hessian, in O(n) memory.

    Args:
        preconditioner: a guess at the inverse Hessian, in any form that `cg` takes, or for square
            `equations` at the inverse Jacobian. With one, the steps are iterative at any size.
    """
    given = as_operator("preconditioner", preconditioner)
    return _SecondOrder(name="newton", model=Hessian(), bold=True, given=given)
