"""The conic methods of Tegos, *A Variable Storage Method for Conic Functions*.

With exact searches all four give the same iterates on a conic, and end in n steps if every line
searched has a minimiser.
"""

from typing import Any

from conicjax.core.checks import check_flag, check_size
from conicjax.core.method import Method
from conicjax.core.operator import as_operator
from conicjax.curvature.conic_bfgs import ConicBFGS
from conicjax.curvature.conjugate import ConjugateGradient, GourgeonNocedal
from conicjax.curvature.gauge import Gauge
from conicjax.curvature.variable_storage import VariableStorage
from conicjax.methods.conjugate import TIGHT
from conicjax.methods.descent import Descent
from conicjax.search.exact import Exact
from conicjax.search.wolfe import Wolfe


def conic_cg(preconditioner: Any = None, *, exact: bool = False) -> Method:
    """Davidon's conjugate directions for conics, in O(n) storage.

    With the gauge γ, the horizon a and the conic secant y, the next direction is (4.32) of Tegos,
    *A Variable Storage Method for Conic Functions*:

        c = γ²(H₀g − γ(a·H₀g)(x − x₀)),    d₊ = −c + (y·c / y·d) d.

    Args:
        preconditioner: H₀, as in `cg`.
        exact: search exactly, and measure the horizon at every step without testing for a conic.

    >>> import conicjax as cj
    >>> p = cj.problems.random_conic(4)
    >>> int(cj.minimize(p.fun, p.x0, p.args, cj.conic_cg(), gtol=1e-8).num_steps)
    4
    """
    curvature = ConjugateGradient(
        gauge=Gauge(literal=check_flag("exact", exact)),
        initial=as_operator("preconditioner", preconditioner),
    )
    return Descent(name="conic_cg", curvature=curvature, search=Exact() if exact else TIGHT)


def gourgeon_nocedal(preconditioner: Any = None, *, exact: bool = False) -> Method:
    """Gourgeon and Nocedal's conic method, in O(n) storage.

    It measures the horizon a₀ once, and runs conjugate gradients in w = S/(1 − a₀·S), with
    S = x − x₀, in which a conic is a quadratic. A horizon that stops fitting the function is
    dropped. See chapter IV of Tegos, *A Variable Storage Method for Conic Functions*.

    Args:
        preconditioner: H₀, as in `cg`.
        exact: search exactly.

    >>> import conicjax as cj
    >>> p = cj.problems.random_conic(4)
    >>> int(cj.minimize(p.fun, p.x0, p.args, cj.gourgeon_nocedal(), gtol=1e-8).num_steps)
    4
    """
    initial = as_operator("preconditioner", preconditioner)
    curvature = GourgeonNocedal(gauge=Gauge(), initial=initial)
    search = Exact() if check_flag("exact", exact) else TIGHT
    return Descent(name="gourgeon_nocedal", curvature=curvature, search=search)


def conic_bfgs(*, initial: Any = None, exact: bool = False) -> Method:
    """Davidon's O(n²) conic method. It finishes a conic in about 2n + 1 evaluations.

    With the gauge ratio r of the step s and the horizon a, (5.11) of Tegos, *A Variable Storage
    Method for Conic Functions*, comes to

        y = (r g₊ − g − (s·g)a)/r²,    V = I − syᵀ/(s·y),    H₊ = r² VHVᵀ + ssᵀ/(s·y).

    Where the function proves not to be a conic, the factor r² is left out and a unit step is
    accepted as in BFGS.

    Args:
        initial: the first inverse Hessian, as in `broyden`.
        exact: search exactly, and measure the horizon at every step without testing for a conic.

    >>> import conicjax as cj
    >>> p = cj.problems.random_conic(4)
    >>> int(cj.minimize(p.fun, p.x0, p.args, cj.conic_bfgs(), gtol=1e-8).num_steps)
    4
    """
    exact = check_flag("exact", exact)
    curvature = ConicBFGS(
        gauge=Gauge(literal=exact), initial=as_operator("initial", initial), exact=exact
    )
    return Descent(name="conic_bfgs", curvature=curvature, search=Exact() if exact else Wolfe())


def vson(memory: int = 10, *, initial: Any = None, exact: bool = False) -> Method:
    """The conic method VSOn of Tegos, *A Variable Storage Method for Conic Functions*.

    It keeps the first m = `memory` updates of `conic_bfgs` as pairs of vectors, which make up H_m.
    Each later update U is used for one step. With the collinear scaling T since H_m was complete,

        d₊ = −U(T⁻¹ H_m T⁻ᵀ; s, y) g₊.

    It forms no matrix, and takes O(memory · n) storage and time per step.

    Args:
        memory: how many updates to keep. On a conic, 0 is `conic_cg` and n is `conic_bfgs`.
        initial: the first inverse Hessian, as in `broyden`.
        exact: search exactly, and measure the horizon at every step without testing for a conic.

    >>> import conicjax as cj
    >>> p = cj.problems.random_conic(4)
    >>> int(cj.minimize(p.fun, p.x0, p.args, cj.vson(2), gtol=1e-8).num_steps)
    4
    """
    exact = check_flag("exact", exact)
    curvature = VariableStorage(
        gauge=Gauge(literal=exact),
        memory=check_size("memory", memory, 0),
        initial=as_operator("initial", initial),
        exact=exact,
    )
    return Descent(name="vson", curvature=curvature, search=Exact() if exact else Wolfe())
