"""Conjugate gradients: the quadratic counterparts of `conic_cg` and `vson`."""

from typing import Any

from conicjax.core.checks import check_flag, check_size
from conicjax.core.method import Method
from conicjax.core.operator import as_operator
from conicjax.curvature.conjugate import ConjugateGradient
from conicjax.curvature.gauge import FlatGauge
from conicjax.curvature.variable_storage import VariableStorage
from conicjax.methods.descent import Descent
from conicjax.search.exact import Exact
from conicjax.search.wolfe import Wolfe

# Conjugacy rests on each step ending near the minimiser of its line.
TIGHT = Wolfe(curvature=0.1, strong=True)


def cg(preconditioner: Any = None, *, exact: bool = False) -> Method:
    """Preconditioned conjugate gradients, in O(n) storage, with Powell's restarts.

    With y = g₊ − g, the next direction is (3.8) of Tegos, *A Variable Storage Method for Conic
    Functions*:

        d₊ = −H₀g₊ + (y·H₀g₊ / y·d) d.

    Args:
        preconditioner: H₀, a positive definite guess at the inverse Hessian: a diagonal, a matrix,
            a function of a pytree like x0, or what `inverse_hessian` returns.
        exact: search exactly, which ends in n steps on a quadratic.

    >>> import conicjax as cj
    >>> p = cj.problems.random_quadratic(4)
    >>> int(cj.minimize(p.fun, p.x0, p.args, cj.cg(), gtol=1e-8).num_steps)
    4
    """
    initial = as_operator("preconditioner", preconditioner)
    curvature = ConjugateGradient(gauge=FlatGauge(), initial=initial)
    search = Exact() if check_flag("exact", exact) else TIGHT
    return Descent(name="cg", curvature=curvature, search=search)


def vscg(memory: int = 10, *, initial: Any = None, exact: bool = False) -> Method:
    """Buckley and LeNir's variable-storage conjugate gradients, in O(memory · n) storage.

    The first m = `memory` steps of a cycle are BFGS, and leave H_m. Each later step uses the BFGS
    update of H_m by the last step alone, which is conjugate gradients preconditioned by H_m. See
    (3.19) and (3.20) of Tegos, *A Variable Storage Method for Conic Functions*.

    Args:
        memory: how many updates to keep.
        initial: the first inverse Hessian, as in `broyden`.
        exact: search exactly, which ends in n steps on a quadratic.

    >>> import conicjax as cj
    >>> p = cj.problems.random_quadratic(4)
    >>> int(cj.minimize(p.fun, p.x0, p.args, cj.vscg(2, exact=True), gtol=1e-8).num_steps)
    4
    """
    curvature = VariableStorage(
        gauge=FlatGauge(),
        memory=check_size("memory", memory, 0),
        initial=as_operator("initial", initial),
        exact=check_flag("exact", exact),
    )
    return Descent(name="vscg", curvature=curvature, search=Exact() if exact else Wolfe())
