"""Lukšan's quasi-Newton methods without projections, and Davidon's with them."""

import numbers
from typing import Any

import jax.numpy as jnp
from jax import Array

from conicjax.core.checks import check_choice, check_flag
from conicjax.core.method import Method
from conicjax.core.operator import as_operator
from conicjax.curvature.base import C
from conicjax.curvature.carried import RULES
from conicjax.curvature.projection_free import (
    BasicForm,
    InverseForm,
    ProductForm,
    ProjectedForm,
    ProjectionFree,
)
from conicjax.jaxtools.tracing import is_traced
from conicjax.methods.descent import Descent, DescentState
from conicjax.search.base import S
from conicjax.search.goldstein import Goldstein
from conicjax.search.wolfe import Wolfe

_FORMS = {"basic": BasicForm, "inverse": InverseForm, "product": ProductForm}


def read_curvature(rule: Any, initial: Any, exact: Any) -> dict[str, Any]:
    """The checked fields of a `ProjectionFree`."""
    if is_traced(rule):
        raise TypeError("rule chooses the formula, so it cannot be traced or swept.")
    if isinstance(rule, bool) or not isinstance(rule, numbers.Integral):
        raise TypeError(f"rule must be an integer from 1 to 6, got {rule!r}.")
    if int(rule) not in RULES:
        raise ValueError(f"rule must be an integer from 1 to 6, got {rule!r}.")
    return {
        "rule": int(rule),
        "initial": as_operator("initial", initial),
        "exact": check_flag("exact", exact),
    }


class PaperDescent(Descent[C, S]):
    """Leaves the first trial to the curvature model, where `Descent` would choose its own."""

    def init(self, x: Array) -> DescentState[C, S]:
        return super().init(x)._replace(afresh=jnp.asarray(False))


def _descent(name: str, curvature: ProjectionFree) -> Method:
    if curvature.exact:
        return PaperDescent(name=name, curvature=curvature, search=Goldstein())
    return Descent(name=name, curvature=curvature, search=Wolfe())


def projection_free(
    rule: int = 5, form: str = "basic", *, initial: Any = None, exact: bool = False
) -> Method:
    """A dense quasi-Newton method that learns a quadratic without exact searches.

    With v = d − Hy for a step d, and a vector u carried from step to step,

        u⁺ = βu − αv,  H⁺ = H + (vvᵀ − φu⁺u⁺ᵀ)/β,  where α = u·y and β = v·y.

    From Lukšan, *Quasi-Newton methods without projections for unconstrained minimization*.

    Args:
        rule: the choice of φ. 1, 2 and 3 are the counterparts of DFP, BFGS and Hoshino's update,
            4 keeps det H, 5 is the best conditioned, and 6 is rank one where that is safe.
            In the paper, rules 1 and 4 are much slower on some problems.
        form: what is stored: H ("basic"), the Cholesky factor of H⁻¹ ("inverse"), or S with
            H = SSᵀ ("product"). They take the same steps, up to rounding.
        initial: the first inverse Hessian.
        exact: follow the paper's Algorithm 6.1, with H = I unscaled and Goldstein's search. On a
            quadratic, n inexact steps and one unit step then reach the minimiser.

    >>> import conicjax as cj
    >>> problem = cj.problems.random_quadratic(5)
    >>> method = cj.projection_free(exact=True)
    >>> result = cj.minimize(problem.fun, problem.x0, problem.args, method, gtol=1e-9)
    >>> int(result.num_steps)
    6
    """
    kind = _FORMS[check_choice("form", form, _FORMS)]
    return _descent("projection_free", kind(**read_curvature(rule, initial, exact)))


def davidon(rule: int = 5, *, initial: Any = None, exact: bool = False) -> Method:
    """Davidon's projected class, which `projection_free` simplifies.

    With P the projection on the plane of u and v in the metric of H⁻¹, d′ = Pd and h′ = PHy,

        H⁺ = H + d′d′ᵀ/b − h′h′ᵀ/a + (ϑb/a)kkᵀ,  where k = (a/b)d′ − h′,

    a = h′·H⁻¹h′ and b = h′·H⁻¹d′. This is (1.1) of Lukšan, *Quasi-Newton methods without
    projections for unconstrained minimization*. The arguments and safeguards are those of
    `projection_free`, so the two take the same steps, up to rounding.

    >>> import conicjax as cj
    >>> problem = cj.problems.rosenbrock()
    >>> cj.minimize(problem.fun, problem.x0, method="davidon").x.round(4).tolist()
    [1.0, 1.0]
    """
    return _descent("davidon", ProjectedForm(**read_curvature(rule, initial, exact)))
