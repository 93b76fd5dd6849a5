"""The default method."""

from typing import Any

from conicjax.core.checks import check_flag
from conicjax.core.method import Method
from conicjax.core.operator import as_operator
from conicjax.curvature.collinear import Collinear
from conicjax.curvature.rescaled import Rescaled
from conicjax.curvature.storage import DenseStorage, LimitedStorage, Storage
from conicjax.methods.projected import ProjectedDescent
from conicjax.search.exact import Exact
from conicjax.search.wolfe import Wolfe

DENSE_UP_TO = 200
CONIC_UP_TO = 10_000


def _storage(n: int) -> Storage:
    if n <= DENSE_UP_TO:
        return DenseStorage()
    return LimitedStorage(memory=10 if n <= 10_000 else 5)


class Auto(ProjectedDescent):
    """Its storage, and whether it watches for a conic, wait until the size is known."""

    def specialise(self, n: int, bounded: bool) -> Method:
        curvature: Any = self.curvature.replace(storage=_storage(n))
        if not bounded and curvature.initial is None and n <= CONIC_UP_TO:
            curvature = Collinear(inner=curvature)
        return ProjectedDescent(name=self.name, curvature=curvature, search=self.search)


def auto(*, initial: Any = None, exact: bool = False) -> Method:
    """The default: whatever measures best for the problem's size. It takes bounds.

    It is BFGS over a learned diagonal, with each secant pair corrected by the values of f and by
    conjugacy with the pair before. If a search shows f to be a conic, it goes on in the collinear
    variables, where f is a quadratic.

    Args:
        initial: the first inverse Hessian, in place of the learned diagonal.
        exact: search exactly and leave the pairs as they are, which ends in n steps on a quadratic.
    """
    exact, initial = check_flag("exact", exact), as_operator("initial", initial)
    curvature = Rescaled(
        storage=DenseStorage(),
        initial=initial,
        corrected=not exact,
        diagonal=not exact and initial is None,
    )
    # Residuals that cancel make f noisier than its size suggests, hence the leeway.
    wolfe = Wolfe(clearance=0.05, growth=100.0, prefer_cubic=True, leeway=100.0)
    search = Exact() if exact else wolfe
    return Auto(name="auto", curvature=curvature, search=search)
