"""Rules for primitives, written in JAX on simpler primitives.

A rule takes a primitive's operands and parameters and returns what the primitive returns, or
raises `Unsupported`. The translator traces it and translates the trace in the primitive's place.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from conicjax.kernel.composite import (
    complex_numbers,
    cumulative,
    eigenvalues,
    elimination,
    householder,
    ordering,
    series,
    singular_values,
)

COMPOSITE: dict[str, Callable[..., Any]] = {
    "cholesky": elimination.cholesky,
    "triangular_solve": elimination.triangular_solve,
    "lu": elimination.lu,
    "lu_pivots_to_permutation": elimination.lu_pivots_to_permutation,
    "tridiagonal_solve": elimination.tridiagonal_solve,
    "geqrf": householder.geqrf,
    "householder_product": householder.householder_product,
    "qr": householder.qr,
    "eigh": eigenvalues.eigh,
    "svd": singular_values.svd,
    "argmax": ordering.arg_extreme(lax.reduce_max),
    "argmin": ordering.arg_extreme(lax.reduce_min),
    "sort": ordering.sort,
    "top_k": ordering.top_k,
    "lt_to": ordering.in_total_order(lax.lt),
    "le_to": ordering.in_total_order(lax.le),
    "eq_to": ordering.in_total_order(lax.eq),
    "cumsum": cumulative.accumulation(lax.add, 0),
    "cumprod": cumulative.accumulation(lax.mul, 1),
    "cumlogsumexp": cumulative.accumulation(jnp.logaddexp, -jnp.inf),
    "cummax": cumulative.running_extreme(lax.max),
    "cummin": cumulative.running_extreme(lax.min),
    "one_minus_square": series.one_minus_square,
    "polynomial": series.polynomial,
    "fft": series.fft,
    "igamma": series.igamma,
    "igammac": series.igammac,
}

# These serve only where an operand is complex.
COMPLEX: dict[str, Callable[..., Any]] = {
    "mul": complex_numbers.mul,
    "div": complex_numbers.div,
    "abs": complex_numbers.absolute,
    "sign": complex_numbers.sign,
    "conj": complex_numbers.conj,
    "eq": complex_numbers.eq,
    "ne": lambda z, w: ~complex_numbers.eq(z, w),
    "square": complex_numbers.square,
    "integer_pow": complex_numbers.integer_pow,
    "exp": complex_numbers.exp,
    "expm1": complex_numbers.expm1,
    "log": complex_numbers.log,
    "log1p": complex_numbers.log1p,
    "sqrt": complex_numbers.sqrt,
    "rsqrt": complex_numbers.rsqrt,
    "pow": complex_numbers.power,
    "sin": complex_numbers.sin,
    "cos": complex_numbers.cos,
    "tan": complex_numbers.tan,
    "sinh": complex_numbers.sinh,
    "cosh": complex_numbers.cosh,
    "tanh": complex_numbers.tanh,
    "logistic": complex_numbers.logistic,
    "reduce_prod": complex_numbers.reduce_prod,
}
