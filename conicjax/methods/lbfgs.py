"""Limited-memory BFGS."""

from typing import Any

from conicjax.core.checks import check_flag, check_size
from conicjax.core.method import Method
from conicjax.core.operator import as_operator
from conicjax.curvature.rescaled import Rescaled
from conicjax.curvature.storage import LimitedStorage
from conicjax.methods.projected import ProjectedDescent
from conicjax.search.exact import Exact
from conicjax.search.wolfe import Wolfe


def lbfgs(memory: int = 10, *, initial: Any = None, exact: bool = False) -> Method:
    """Limited-memory BFGS, in O(memory · n) storage. It takes bounds.

    Args:
        memory: how many secant pairs to keep.
        initial: the first inverse Hessian: a scalar, a diagonal, a matrix, a function, or what
            `inverse_hessian` returns.
        exact: search exactly, which ends in n steps on a quadratic.
    """
    storage = LimitedStorage(memory=check_size("memory", memory, 1))
    curvature = Rescaled(storage=storage, initial=as_operator("initial", initial))
    search = Exact() if check_flag("exact", exact) else Wolfe()
    return ProjectedDescent(name="lbfgs", curvature=curvature, search=search)
