"""The methods that are told a Jacobian or a Hessian at each point."""

from conicjax.core.method import Method
from conicjax.curvature.gauss_newton import GaussNewton
from conicjax.curvature.hessian import Hessian
from conicjax.methods.trust_region import TrustRegion

MOST_VARIABLES = 2_000  # where one step takes seconds on a CPU
LARGEST_JACOBIAN = 2**30  # in entries: 8.6 GB in float64, and its factorisation needs a second


class _SecondOrder(TrustRegion):
    def specialise(self, n: int, bounded: bool) -> Method:
        if n > MOST_VARIABLES:
            raise ValueError(
                f"Method {self.name!r} factors an n × n matrix at each step, and takes at most "
                f"{MOST_VARIABLES:,} variables, not {n:,}. Use 'auto', 'lbfgs' or 'vson'."
            )
        return self

    def for_residuals(self, m: int, n: int, passes: int) -> Method:
        if self.needs == "jacobian" and m * n > LARGEST_JACOBIAN:
            raise ValueError(
                f"Method {self.name!r} would hold a Jacobian of {m:,} × {n:,} entries, and the "
                f"limit is {LARGEST_JACOBIAN:,}. Use 'auto', 'lbfgs' or 'vson'."
            )
        return self


def levenberg_marquardt() -> Method:
    """Levenberg and Marquardt's method, for what `sum_of_squares` returns. It takes bounds.

    It takes Gauss–Newton steps in a trust region that is scaled by the columns of the Jacobian,
    and factors that by QR. Where the residuals stay large, BFGS supplies the missing curvature.
    """
    return _SecondOrder(name="levenberg_marquardt", model=GaussNewton())


def newton() -> Method:
    """Newton's method in a trust region, for up to 2,000 variables. It takes bounds.

    The Hessian comes from autodiff. Where it is not positive, the step follows the negative
    curvature, so a saddle does not hold the solve.
    """
    return _SecondOrder(name="newton", model=Hessian(), bold=True)
