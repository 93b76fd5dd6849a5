"""Solutions of Jz = b at a root, which JAX can transpose and differentiate."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from conicjax.autodiff.linear_solve import COLUMNS, LinearMap
from conicjax.core.linalg import diagonal, divide, epsilon, matmul, norm
from conicjax.core.operator import Operator
from conicjax.core.rows import ROUNDINGS
from conicjax.engine import jacobians
from conicjax.engine.roots.objective import solve_by_gmres
from conicjax.kernel import where_possible
from conicjax.methods.second_order import MOST_VARIABLES
from conicjax.sparse.factor import SparseJacobian, SquareInverse

MOST_RESTARTS = 200  # of GMRES


def solve_jacobian(
    times: LinearMap,
    x: Array,
    b: Array,
    wanted: Array,
    sparse: SparseJacobian | None = None,
    guess: Operator | None = None,
    is_small: bool = False,
) -> Array:
    """The least such z, or NaN if a square J is singular. If it is not `wanted`, b must be 0.

    A large square J is preconditioned by its sparse factor, or by a guess at its inverse.
    """
    if b.size != x.size:
        matrix, rows = _equilibrated(times, x, b, wanted)
        with jax.default_matmul_precision("highest"):
            return matmul(jnp.linalg.pinv(matrix), rows * b)
    if x.size > MOST_VARIABLES:
        forward = backward = None if guess is None else guess.apply
        if sparse is not None:
            forward, backward = (
                SquareInverse(jacobian=sparse, transposed=flag).apply for flag in (False, True)
            )
        solves = (functools.partial(_iterate, guess=way) for way in (forward, backward))
        return lax.custom_linear_solve(times, b, *solves)

    def factor(x: Array) -> tuple[tuple[Array, Array], Array, Array]:
        matrix, rows = _equilibrated(times, x, x, wanted)
        columns = divide(1, _row_sizes(matrix.T), otherwise=1)
        return lu_factor(matrix * columns[None]), rows, columns

    native = is_small and x.size <= COLUMNS
    factored = where_possible(factor, closes_over_tracers=True) if native else factor

    def solve(_: LinearMap, b: Array, transposed: bool = False) -> Array:
        factors, *scales = factored(x)
        before, after = scales[::-1] if transposed else scales
        z = after * lu_solve(factors, before * b, trans=int(transposed))
        regular = jnp.all(abs(diagonal(factors[0])) > ROUNDINGS * epsilon(x))
        return jnp.where(jnp.all(b == 0), 0, jnp.where(regular, z, jnp.nan))

    return lax.custom_linear_solve(times, b, solve, functools.partial(solve, transposed=True))


def _equilibrated(times: LinearMap, x: Array, b: Array, wanted: Array) -> tuple[Array, Array]:
    """J with rows of size 1, and their factors."""
    stand_in = jnp.eye(b.size, x.size, dtype=x.dtype)
    matrix = jnp.where(wanted, jacobians.over_units(times, x).T, stand_in)
    rows = lax.stop_gradient(divide(1, _row_sizes(matrix), otherwise=1))
    return matrix * rows[:, None], rows


def _row_sizes(matrix: Array) -> Array:
    return matmul(abs(matrix), jnp.ones_like(matrix[0]))


def _iterate(times: LinearMap, b: Array, guess: LinearMap | None) -> Array:
    eps = epsilon(b)
    z = solve_by_gmres(times, b, eps**0.75, MOST_RESTARTS, guess)
    z = jnp.where(norm(times(z) - b) <= eps ** (1 / 3) * norm(b), z, jnp.nan)
    return jnp.where(jnp.all(b == 0), 0, z)
