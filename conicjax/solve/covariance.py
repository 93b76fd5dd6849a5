"""The covariance of a fit or of a maximum-likelihood estimate."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from conicjax.autodiff.modes import in_both_modes
from conicjax.core.box import Box, make_box
from conicjax.core.checks import check_flag
from conicjax.core.layout import Layout, PyTree
from conicjax.core.linalg import diagonal, divide, dot, matmul, outer, root
from conicjax.core.method import DENSE_LIMIT
from conicjax.core.passive import blanked, with_passives
from conicjax.core.triangles import LOOPED_UP_TO, norms, solve_lower
from conicjax.engine.jacobians import jacobian_factor, over_units
from conicjax.engine.objective import Objective
from conicjax.engine.options import Options
from conicjax.engine.result import Result
from conicjax.engine.route import is_small
from conicjax.engine.squares import Residuals, SumOfSquares
from conicjax.inputs.call import read_inputs
from conicjax.inputs.sparsity import check_pattern
from conicjax.jaxtools.compiled import Recent
from conicjax.jaxtools.module import where
from conicjax.kernel import where_possible
from conicjax.solve.error_table import Covariance
from conicjax.solve.sharding import call_replicated
from conicjax.sparse.factor import NormalInverse
from conicjax.sparse.selected_inverse import inverse_diagonal

# How far a standard error may move, as a share of itself, when x takes one more Newton step.
STEADY = 0.05
# A step within this share of x is no sign that x is off the minimiser, however small the errors.
CLOSE = 1e-3


def covariance(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    bounds: Any = None,
    absolute: bool = False,
) -> Covariance:
    """The covariance `matrix` of `result.x`, its `standard_error`, and whether they are `valid`.

    For a sum of squares it is s²(JᵀJ)⁻¹, with s² = Σr²/(m − n). Any other `fun` is read as a
    negative log-likelihood, and it is the inverse of the Hessian. For a batch, use `jax.vmap`.
    With `sparsity`, or beyond 20,000 variables, no dense matrix is formed, and `matrix` is None.

    Args:
        fun: the objective of the solve. After `least_squares`, that is `sum_of_squares(residuals)`
            with the same loss.
        result: what the solve returned.
        args: those of the solve.
        bounds: those of the solve. A variable on its bound is held fixed, and its error is 0.
        absolute: leave s² out, for residuals that are divided by their known errors already.

    >>> import conicjax as cj, jax.numpy as jnp
    >>> fun, y = cj.sum_of_squares(lambda mean, y: y - mean), jnp.array([1.0, 3.0])
    >>> errors = cj.covariance(fun, cj.minimize(fun, 0.0, y), y)
    >>> bool(errors.valid), round(float(errors.standard_error), 4)
    (True, 1.0)
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be what a solve returned, got a {type(result).__name__}.")
    if jnp.ndim(result.status):
        raise ValueError(
            "covariance takes the result of one solve. For a batch, call it inside jax.vmap."
        )
    if result.multipliers is not None:
        raise ValueError(
            "covariance takes bounds, but no constraints. Fit variables that meet them by design."
        )
    flags = {"absolute": check_flag("absolute", absolute), "has_aux": result.aux is not None}
    return covariance_at(fun, result.x, result.success, args, bounds, **flags)


def covariance_at(
    fun: Any, x: PyTree, success: Any, args: Any, bounds: Any, absolute: bool, has_aux: bool = False
) -> Covariance:
    """`covariance`, from the parts of a result that it reads."""
    inputs = read_inputs(fun, x, args, options=Options(bounds=bounds))
    x, layout = inputs.x0, Layout.of(inputs.x0)
    if is_fit := isinstance(inputs.fun, SumOfSquares):
        inputs = inputs._replace(options=inputs.options.replace(has_aux=has_aux))
    else:
        inputs = inputs._replace(fun=Partial(functools.partial(_value, has_aux), inputs.fun))
    bounds = inputs.bounded(x).bounds
    objective = inputs.objective(layout).looking_beside(bounds)
    if layout.size <= DENSE_LIMIT and not (is_fit and inputs.fun.pattern):
        objective = objective.replace(pattern=None)  # then the user is given the matrix too
    elif objective.pattern is None:
        raise ValueError(
            f"A covariance is a dense matrix, for at most {DENSE_LIMIT:,} variables, not "
            f"{layout.size:,}. A larger sum of squares needs a sparse Jacobian: give its sparsity."
        )
    check_pattern(objective, x)
    small = is_small(objective) and layout.size <= LOOPED_UP_TO
    return _covariance(objective, x, success, bounds, absolute=absolute, small=small)


@Recent
def _covariance(
    objective: Objective, x: PyTree, *rest: Any, absolute: bool, small: bool
) -> Covariance:
    estimate = functools.partial(_estimate, absolute=absolute)
    matrix, errors, valid = call_replicated(
        where_possible(estimate) if small else estimate, objective, x, *rest
    )
    return Covariance(matrix, blanked(errors), valid, x=blanked(x))


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(np.shape, blanked(with_passives(tree)))


def _value(has_aux: bool, fun: Callable[..., Any], x: PyTree, *args: Any) -> Any:
    """What `fun` returns, less any aux or gradient."""
    value = fun(x, *args)
    while isinstance(value, tuple | list) and len(value) == 2:
        like_x = _shapes(value[1]) == _shapes(x)
        if not (has_aux or like_x or value[1] is None):
            break
        value = value[0]
    if list(map(jnp.ndim, jax.tree.leaves(value))) != [0]:
        raise ValueError(
            "fun must return a real scalar. If it returns residuals, pass sum_of_squares(fun)."
        )
    return value


class _Local(NamedTuple):
    """What the curvature at one point shows."""

    spread: Array | None  # T, with TTᵀ the inverse of a dense curvature over the free variables
    sizes: Array  # the roots of the diagonal of that inverse
    root_diagonal: Array  # the roots of the diagonal of the curvature
    step: Array  # Newton's
    decrement: Array  # √(gᵀH⁻¹g)
    length: Array  # √(2f), for a sum of squares
    observations: Array  # the residuals that are not 0 with a Jacobian row of 0
    regular: Array


def _estimate(
    objective: Objective, tree: PyTree, success: Array, bounds: Any, absolute: bool
) -> tuple[Array | None, PyTree, Array]:
    layout, is_fit = objective.layout, objective.num_residuals is not None
    x, box = layout.flatten(tree), make_box(bounds, layout)
    box = Box(x - jnp.inf, x + jnp.inf) if box is None else box
    free = (x > box.lower) & (x < box.upper)
    survey = _survey_sparse if objective.pattern else _survey_fit if is_fit else _survey_likelihood

    def visit(x: Array, _: None) -> tuple[Array, _Local]:
        local = survey(objective, x, free)
        return box.project(x + local.step), local

    # A redundant parameter leaves a Hessian as far from singular as x is from the minimiser.
    # One more step tells that from true curvature, which hardly changes.
    both = jax.lax.scan(visit, x, length=2)[1]
    here, beyond = (jax.tree.map(lambda a, i=i: a[i], both) for i in range(2))
    valid = success & here.regular & beyond.regular
    valid &= jnp.all(abs(beyond.sizes - here.sizes) <= STEADY * here.sizes)

    deviation = jnp.ones_like(here.length)  # s, whose square may be out of range
    if is_fit and not absolute:
        freedom = here.observations - jnp.sum(free, dtype=x.dtype)
        deviation, valid = divide(here.length, root(freedom)), valid & (freedom > 0)
    # With other args or bounds than those of the solve, x is standard errors from the minimiser.
    close = norms(here.root_diagonal * here.step) <= CLOSE * norms(here.root_diagonal * x)
    valid &= close | (here.decrement <= deviation)

    errors = layout.unflatten(where(valid, deviation * here.sizes, jnp.nan))
    if here.spread is None:
        return None, errors, valid
    spread = deviation * here.spread
    return where(valid, matmul(spread, spread.T), jnp.nan), errors, valid


def _survey_likelihood(objective: Objective, x: Array, free: Array) -> _Local:
    (_, value, g), _, hessian = in_both_modes(objective).evaluate(x, "hessian")
    held = jnp.diag((~free).astype(hessian.dtype))
    # It holds NaN unless the Hessian is positive definite over the free variables.
    factor = jnp.linalg.cholesky(where(outer(free, free), hessian, held), upper=True) - held
    local = _from_factor(factor, where(free, g, 0), free, _least_pivot(objective) ** 0.5)
    return local._replace(regular=local.regular & jnp.isfinite(value))


def _survey_fit(objective: Objective, x: Array, free: Array) -> _Local:
    derivatives, (_, residuals) = objective.linearise_residuals(x)
    columns, r = (residuals.weighted(v).astype(x.dtype) for v in (derivatives, residuals.parts))
    curved = where(free[:, None], residuals.weighted(derivatives, curved=True), 0)
    size = lax.stop_gradient(norms(r))
    g = where(free, matmul(columns, divide(r, size)), 0)
    local = _from_factor(jacobian_factor(curved.astype(x.dtype)), g, free, _least_pivot(objective))
    return _as_a_fit(local, size, residuals, r, jnp.any(columns != 0, axis=0))


def _survey_sparse(objective: Objective, x: Array, free: Array) -> _Local:
    fit = objective.fit
    residuals, r, jacobian = fit.at(x), fit.flat(x), fit.sparse_jacobian(x)
    curved = jacobian if residuals.loss == "linear" else fit.sparse_jacobian(x, curved=True)
    inverse, size = NormalInverse.of(curved, free), norms(r)
    g = jacobian.transposed_times(divide(r, size))
    step, inflation = -inverse.apply(g), jnp.sqrt(inverse_diagonal(inverse))
    # JᵀJ is formed, though in float64, which leaves half of those digits.
    least = max(_least_pivot(objective), float(np.finfo(np.float64).eps) ** 0.45)
    distinct = (inverse.weights > 0) & (inflation * least < 1)
    local = _Local(
        spread=None,
        sizes=inverse.weights * inflation,
        root_diagonal=divide(1, inverse.weights),
        step=step,
        decrement=root(-dot(g, step)),
        length=size,
        observations=size,
        regular=jnp.all(distinct | ~free) & ~jnp.any(fit.unaccounted_rows(x, jacobian)),
    )
    return _as_a_fit(
        local, size, residuals, r, jacobian.pattern.row_sums(abs(jacobian.entries)) > 0
    )


def _as_a_fit(local: _Local, size: Array, residuals: Residuals, r: Array, moves: Array) -> _Local:
    """`local` is from the gradient over ‖r‖ = `size`, which stays in range. `moves` marks rows."""
    length = norms(r) if residuals.loss == "linear" else root(2 * residuals.cost().astype(r.dtype))
    return local._replace(
        step=size * local.step,
        decrement=size * local.decrement,
        length=length,
        observations=jnp.sum(moves | (r != 0), dtype=r.dtype),
        regular=local.regular & jnp.all(jnp.isfinite(r)),
    )


def _least_pivot(objective: Objective) -> float:
    """The share of a column of J that must lie outside the others' span. Rounding leaves ε."""
    return max(objective.layout.eps, float(jnp.finfo(objective.signature.value_dtype).eps)) ** 0.75


def _from_factor(factor: Array, g: Array, free: Array, least: float) -> _Local:
    """From R, with RᵀR the curvature."""
    spread = over_units(functools.partial(solve_lower, factor), g)
    sizes, root_diagonal, whitened = norms(spread.T), norms(factor), matmul(g, spread)
    # Their product is 1 for a variable that no other resembles.
    distinct = (diagonal(factor) > 0) & (sizes * root_diagonal * least < 1)
    return _Local(
        spread=spread,
        sizes=sizes,
        root_diagonal=root_diagonal,
        step=-matmul(spread, whitened),
        decrement=norms(whitened),
        length=jnp.zeros((), g.dtype),
        observations=jnp.zeros((), g.dtype),
        regular=jnp.all(distinct | ~free) & jnp.isfinite(jnp.sum(whitened)),
    )
