"""The default method."""

from typing import Any

from conicjax.core.checks import check_flag
from conicjax.core.method import Method
from conicjax.core.operator import as_operator
from conicjax.curvature.collinear import Collinear
from conicjax.curvature.rescaled import Rescaled
from conicjax.curvature.storage import DenseStorage, LimitedStorage, Storage
from conicjax.jaxtools.module import static
from conicjax.methods.inexact_newton import InexactNewton
from conicjax.methods.newton_raphson import NewtonRaphson
from conicjax.methods.projected import ProjectedDescent
from conicjax.methods.second_order import MOST_VARIABLES, levenberg_marquardt, newton
from conicjax.methods.sqp import sqp
from conicjax.search.cubic import Cubic
from conicjax.search.exact import Exact

# Two matrices are kept for so many variables: always, where the cost of f is unknown, and where f
# is dear. At the last size they take 23 MB in float64.
DENSE_UP_TO, DENSE_IF_UNKNOWN_UP_TO, DENSE_IF_DEAR_UP_TO = 32, 200, 1_200
LARGE = 10_000  # beyond this, memory comes first
# A Jacobian saves three quarters of the evaluations or more, but beyond this many variables its
# factorisation takes longer than they would. That matters unless it takes only milliseconds.
JACOBIAN_UP_TO, BRIEF_FACTORISATION = 32, 2**22
JACOBIAN_PASSES, JACOBIAN_ENTRIES = 128, 2**25  # the entries take 270 MB in float64


def _storage(n: int, cost: float | None) -> Storage:
    """As much as takes no more than a few evaluations' time in each turn."""
    most, cost = (DENSE_IF_UNKNOWN_UP_TO, 0) if cost is None else (DENSE_UP_TO, cost)
    if n <= most or (n <= DENSE_IF_DEAR_UP_TO and n * n <= 8 * cost):
        return DenseStorage()
    if n <= DENSE_IF_UNKNOWN_UP_TO:  # more pairs would take about as long as the matrices
        return LimitedStorage(memory=10)
    if n > LARGE:
        return LimitedStorage(memory=5)
    return LimitedStorage(memory=max(m for m in (10, 20, 40, 80) if m == 10 or m * n <= 2 * cost))


class Auto(ProjectedDescent):
    """Its storage waits until the problem is known."""

    cost: float | None = static(default=None)
    memory: int | None = static(default=None)  # pairs to keep, in place of its own choice
    conic: bool = static(default=False)
    sparse: bool = static(default=False)  # its steps come from a sparse factorisation
    preconditioned: bool = static(default=False)  # `initial` came by that name

    def for_cost(self, cost: float) -> Method:
        return self.replace(cost=cost)

    @property
    def _is_plain(self) -> bool:
        return self.curvature.initial is None and not (isinstance(self.search, Exact) or self.conic)

    def for_residuals(self, m: int, n: int, passes: int) -> Method:
        pays = n <= JACOBIAN_UP_TO or (m + n) * n * n <= BRIEF_FACTORISATION
        if self._is_plain and pays and passes <= JACOBIAN_PASSES and m * n <= JACOBIAN_ENTRIES:
            return levenberg_marquardt().replace(name=self.name)
        return self

    def for_sparse(self, m: int, n: int, equations: bool) -> Method | None:
        if not self._is_plain:
            return None
        if equations:
            return newton().replace(name=self.name).for_sparse(m, n, equations)
        # The state stays that of quasi-Newton, so it does not depend on finding the pattern.
        return self.replace(sparse=True)

    def for_equations(self, m: int, n: int) -> Method:
        if self.preconditioned and m == n:
            given = newton(preconditioner=self.curvature.initial)
            return given.replace(name=self.name).for_equations(m, n)
        if self._is_plain and n <= MOST_VARIABLES and m * n <= JACOBIAN_ENTRIES:
            return newton().replace(name=self.name).for_equations(m, n)
        return NewtonRaphson(name=self.name, fallback=self) if self._is_plain and m == n else self

    def for_constraints(self, m: int, n: int, exact: bool) -> Method:
        if not self._is_plain:
            raise ValueError(
                "With constraints, auto takes none of initial=, preconditioner=, exact= and conic=."
            )
        return sqp(self.name, m, n, exact)

    def specialise(self, n: int, bounded: bool) -> Method:
        curvature: Any = self.curvature
        # A few pairs make up for the matrices only beside a learned diagonal.
        cost = self.cost if curvature.diagonal or n > DENSE_IF_UNKNOWN_UP_TO else None
        storage = LimitedStorage(memory=self.memory) if self.memory else _storage(n, cost)
        curvature = curvature.replace(storage=storage)
        if self.conic:
            if bounded or curvature.initial is not None:
                raise ValueError("auto(conic=True) takes neither bounds nor initial=.")
            curvature = Collinear(inner=curvature)
        parts: dict[str, Any] = {"name": self.name, "curvature": curvature, "search": self.search}
        return (
            InexactNewton(**parts, products="sparse jacobian") if self.sparse else _Chosen(**parts)
        )


class _Chosen(ProjectedDescent):
    @property
    def description(self) -> str:
        curvature: Any = self.curvature
        storage = (curvature.inner if isinstance(curvature, Collinear) else curvature).storage
        if isinstance(storage, LimitedStorage):
            return f"{self.name}, as L-BFGS with {storage.memory} pairs"
        return f"{self.name}, as dense BFGS"


def auto(
    *, initial: Any = None, preconditioner: Any = None, exact: bool = False, conic: bool = False
) -> Method:
    """The default: whatever measures best for the problem's size and cost. It takes bounds.

    It is BFGS over a learned diagonal, with each secant pair corrected by the values of f and by
    conjugacy with the pair before. For a sum of squares whose Jacobian is of modest size, or
    sparse, it is `levenberg_marquardt`, unless one of the arguments below is given.

    Args:
        initial: the first inverse Hessian, in place of the learned diagonal.
        preconditioner: the same, by the name that `cg` gives it. For square `equations` it is a
            guess at the inverse Jacobian, as in `newton`.
        exact: search exactly and leave the pairs as they are, which ends in n steps on a quadratic.
        conic: if a search shows f to be a conic, go on in the collinear variables, where f is a
            quadratic. This takes neither bounds nor `initial`.
    """
    if initial is not None and preconditioner is not None:
        raise ValueError("initial and preconditioner are one thing to auto. Give only one.")
    given = as_operator("preconditioner", preconditioner)
    exact, initial = check_flag("exact", exact), given or as_operator("initial", initial)
    curvature = Rescaled(
        storage=DenseStorage(),
        initial=initial,
        corrected=not exact,
        diagonal=not exact and initial is None,
    )
    search = Exact() if exact else Cubic()
    flags = {"conic": check_flag("conic", conic), "preconditioned": given is not None}
    return Auto(name="auto", curvature=curvature, search=search, **flags)
