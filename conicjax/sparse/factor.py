"""Solves with a sparse Jacobian, by SuperLU on the host and in float64."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from scipy.sparse.linalg import SuperLU, splu

from conicjax.core.linalg import divide, root
from conicjax.core.operator import Operator
from conicjax.jaxtools.module import Module, static, where
from conicjax.sparse.pattern import Pattern

# So many roundings of float64 on a unit diagonal let dependent columns be factored.
RIDGE = 100 * float(np.finfo(np.float64).eps)


class SparseJacobian(Module):
    pattern: Pattern
    entries: Array

    def times(self, v: Array) -> Array:
        return self.pattern.row_sums(self.entries * self.pattern.of_columns(v))

    def transposed_times(self, u: Array) -> Array:
        return self.pattern.column_sums(self.entries * self.pattern.of_rows(u))

    @property
    def absolute(self) -> "SparseJacobian":
        return self.replace(entries=abs(self.entries))

    @property
    def column_norms(self) -> Array:
        pattern, sizes = self.pattern, self.pattern.column_sums(abs(self.entries))
        shares = divide(self.entries, pattern.of_columns(sizes))  # whose squares stay in range
        return sizes * root(pattern.column_sums(shares**2))

    def on_host(self, function: Callable[..., np.ndarray], *arrays: Array) -> Array:
        """`function(J, *arrays)` in NumPy, which gives a number for each variable.

        They travel as bits, since a callback's thread does not see a `with jax.enable_x64()`.
        """
        pattern, dtype = self.pattern, self.entries.dtype
        bits = (lax.bitcast_convert_type(a, np.uint32) for a in (self.entries, *arrays))
        like = jax.ShapeDtypeStruct((pattern.shape[1], dtype.itemsize // 4), np.uint32)
        call = functools.partial(_with_matrix, function, pattern.shape, dtype)
        found = jax.pure_callback(
            call, like, pattern.rows, pattern.columns, *bits, vmap_method="sequential"
        )
        return lax.bitcast_convert_type(found, dtype).ravel()

    def scaled(self, by: Array) -> "SparseJacobian":
        """With each column times its factor."""
        return self.replace(entries=self.entries * self.pattern.of_columns(by))


class NormalInverse(Operator):
    """(JᵀJ + λD²)⁻¹ over the free variables, where D holds the norms of the columns."""

    unit: SparseJacobian  # JD⁻¹
    weights: Array  # D⁻¹, or 0 for a variable that is held
    damping: Array  # λ

    @classmethod
    def of(cls, jacobian: SparseJacobian, free: Array) -> "NormalInverse":
        weights = where(free, divide(1, jacobian.column_norms), 0)
        zero = jnp.zeros((), weights.dtype)
        return cls(unit=jacobian.scaled(weights), weights=weights, damping=zero)

    def apply(self, v: Array) -> Array:
        return self.weights * self.unit.on_host(_solve_normal, self.damping, self.weights * v)


class SquareInverse(Operator):
    """J⁻¹ or J⁻ᵀ, which unlike other operators is not symmetric. It gives NaN if J is singular."""

    jacobian: SparseJacobian
    transposed: bool = static(default=False)

    def apply(self, v: Array) -> Array:
        return self.jacobian.on_host(_solve_transposed if self.transposed else _solve_square, v)


class HostMatrix(NamedTuple):
    """It can be the key of a cache."""

    shape: tuple[int, int]
    dtype: np.dtype
    rows: bytes
    columns: bytes
    entries: bytes

    def in_float64(self) -> scipy.sparse.csc_array:
        places = np.frombuffer(self.rows, np.int32), np.frombuffer(self.columns, np.int32)
        entries = np.frombuffer(self.entries, self.dtype).astype(float)
        return scipy.sparse.csc_array((entries, places), self.shape)


def _with_matrix(
    function: Callable[..., np.ndarray], shape: tuple[int, int], dtype: np.dtype, *operands: Any
) -> np.ndarray:
    rows, columns, entries, *rest = (np.asarray(operand).tobytes() for operand in operands)
    arrays = (np.frombuffer(array, dtype).astype(float) for array in rest)
    with np.errstate(all="ignore"):
        found = function(HostMatrix(shape, dtype, rows, columns, entries), *arrays).astype(dtype)
    return found.view(np.uint32).reshape(len(found), -1)


def factor_normal(unit: HostMatrix, shift: float) -> SuperLU | None:
    """LDLᵀ of JᵀJ + shift · I, as an LU with no pivoting. An empty column gets a 1."""
    matrix = unit.in_float64()
    normal = matrix.T @ matrix
    normal += scipy.sparse.diags_array(np.where(normal.diagonal() == 0, 1, shift))
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    # SuperLU's usual supernodes are padded with zeros, which takes half as long again.
    return _factor(normal.tocsc(), permc_spec="MMD_AT_PLUS_A", relax=1, panel_size=4, **symmetric)


def _factor(matrix: scipy.sparse.csc_array, **options: Any) -> SuperLU | None:
    if not np.isfinite(matrix.data).all():
        return None
    try:
        return splu(matrix, **options)
    except RuntimeError:  # it is singular
        return None


# A factorisation serves several solves in a row, and no callback can hand it to the next.
@functools.lru_cache(1)
def _regular_factor(unit: HostMatrix, damping: float) -> SuperLU | None:
    factor, eps = factor_normal(unit, damping + RIDGE), float(np.finfo(unit.dtype).eps)
    if eps < RIDGE or damping > eps or factor is None:
        return factor
    # In a narrower dtype, dependent columns differ by their rounding. A step would be that of g
    # over its square, unless the ridge is as large as the rounding.
    dependent = factor.U.diagonal().min() < 10 * factor.shape[0] * (eps**2 + RIDGE)
    return factor_normal(unit, 10 * eps) if dependent else factor


def _solve_normal(unit: HostMatrix, damping: np.ndarray, b: np.ndarray) -> np.ndarray:
    factor = _regular_factor(unit, damping.item()) if b.any() else None
    return np.zeros(b.shape) if factor is None else factor.solve(b)


@functools.lru_cache(1)
def _square_factor(jacobian: HostMatrix) -> tuple[SuperLU | None, np.ndarray]:
    matrix = jacobian.in_float64()
    sizes = abs(matrix).sum(axis=1)
    weights = 1 / np.where(sizes > 0, sizes, 1)  # so that no unit chooses a pivot
    return _factor((scipy.sparse.diags_array(weights) @ matrix).tocsc()), weights


def _solve_square(jacobian: HostMatrix, b: np.ndarray, transposed: bool = False) -> np.ndarray:
    if not b.any():
        return b
    factor, weights = _square_factor(jacobian)
    if factor is None:
        return np.full(b.shape, np.nan)
    return weights * factor.solve(b, "T") if transposed else factor.solve(weights * b)


def _solve_transposed(jacobian: HostMatrix, b: np.ndarray) -> np.ndarray:
    return _solve_square(jacobian, b, transposed=True)
