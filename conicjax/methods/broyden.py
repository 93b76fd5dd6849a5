"""The Broyden family of dense quasi-Newton methods."""

from typing import Any

import numpy as np

from conicjax.core.checks import check_flag, check_number
from conicjax.core.method import Method
from conicjax.core.operator import as_operator
from conicjax.curvature.broyden import Broyden, SelfScaledBroyden
from conicjax.curvature.shift import as_shift
from conicjax.methods.descent import Descent
from conicjax.search.exact import Exact
from conicjax.search.wolfe import Wolfe


def broyden(
    theta: Any = 0.5,
    *,
    shift: int | None = None,
    shift_constant: Any = None,
    initial: Any = None,
    exact: bool = False,
) -> Method:
    """A member of the Broyden family, which keeps a dense inverse Hessian H.

    With the step s, the change of gradient y, a = y·Hy, b = s·y and k = s/b − Hy/a,

        H₊ = H − Hy(Hy)ᵀ/a + θa kkᵀ + ssᵀ/b.

    Below θ = 1, an H that proved too small along s is first scaled up, which DFP needs.

    Args:
        theta: θ ≥ 0. 1 is BFGS and 0 is DFP.
        shift: put y + As in place of y, as in Wei and Li, *A New Huang Class and Its Properties
            for Unconstrained Optimization Problems*. 1: A = κ‖g‖ + max(0, −s·y/‖s‖²).
            2: A = μ|g₊·y|/‖s‖. 3: A = (2(f − f₊) + (g + g₊)·s)/‖s‖².
        shift_constant: κ or μ. By default it is 0.001 in units taken from the first step.
        initial: the first inverse Hessian: a scalar, a diagonal, a matrix, a function, or what
            `inverse_hessian` returns. By default the first step sets its scale.
        exact: search exactly and never scale H. Unshifted, it ends in n steps on a quadratic.

    >>> import conicjax as cj
    >>> p = cj.problems.rosenbrock()
    >>> cj.minimize(p.fun, p.x0, method=cj.broyden(0.5)).x.round(4).tolist()
    [1.0, 1.0]
    """
    check_number("theta", theta, lambda t: (t >= 0) & (t < np.inf), "finite and at least 0")
    curvature = Broyden(
        theta=theta,
        shift=as_shift(shift, shift_constant),
        initial=as_operator("initial", initial),
        exact=check_flag("exact", exact),
    )
    return Descent(name="broyden", curvature=curvature, search=Exact() if exact else Wolfe())


def bfgs(
    *,
    shift: int | None = None,
    shift_constant: Any = None,
    initial: Any = None,
    exact: bool = False,
) -> Method:
    """BFGS: H₊ = VHVᵀ + ssᵀ/(s·y), with V = I − syᵀ/(s·y).

    It is `broyden` with θ = 1, and takes the same arguments.

    >>> import conicjax as cj
    >>> p = cj.problems.rosenbrock()
    >>> cj.minimize(p.fun, p.x0, method=cj.bfgs(shift=3)).x.round(4).tolist()
    [1.0, 1.0]
    """
    method = broyden(1.0, shift=shift, shift_constant=shift_constant, initial=initial, exact=exact)
    return method.replace(name="bfgs")


def dfp(
    *,
    shift: int | None = None,
    shift_constant: Any = None,
    initial: Any = None,
    exact: bool = False,
) -> Method:
    """DFP: H₊ = H − Hy(Hy)ᵀ/(y·Hy) + ssᵀ/(s·y), after scaling up an H that proved too small.

    It is `broyden` with θ = 0, and takes the same arguments.

    >>> import conicjax as cj
    >>> p = cj.problems.rosenbrock()
    >>> cj.minimize(p.fun, p.x0, method=cj.dfp()).x.round(4).tolist()
    [1.0, 1.0]
    """
    method = broyden(0.0, shift=shift, shift_constant=shift_constant, initial=initial, exact=exact)
    return method.replace(name="dfp")


def ssbroyden(*, initial: Any = None, exact: bool = False) -> Method:
    """The self-scaled Broyden method, for very low losses on small, ill-conditioned networks.

    In the notation of `broyden`, H₊ = (H − Hy(Hy)ᵀ/a + θa kkᵀ)/τ + ssᵀ/b. Both θ and τ are chosen
    at every step from a, b and s·H⁻¹s, by Al-Baali's rule.

    Args:
        initial: the first inverse Hessian, as in `broyden`.
        exact: search exactly and start from the identity, which ends in n steps on a quadratic.

    >>> import conicjax as cj
    >>> p = cj.problems.rosenbrock()
    >>> cj.minimize(p.fun, p.x0, method=cj.ssbroyden()).x.round(4).tolist()
    [1.0, 1.0]
    """
    curvature = SelfScaledBroyden(
        initial=as_operator("initial", initial), exact=check_flag("exact", exact)
    )
    return Descent(name="ssbroyden", curvature=curvature, search=Exact() if exact else Wolfe())
