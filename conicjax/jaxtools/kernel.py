"""Compiling the loop of one small solve as one CPU kernel.

XLA's CPU backend compiles and launches each fused operation apart, and a turn has over a hundred.
It makes one kernel of a loop that touches under 1 kB, by marking a call. We put the same mark on
somewhat larger loops. The mark is not documented, and XLA fails on what such a kernel cannot hold,
so it is used only in the cases that are tested. Anywhere else, the code is lowered as usual.
"""

import functools
import math
import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib.version
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from conicjax.jaxtools.jaxprs import all_equations

T = TypeVar("T")

# Add a release once tests/solve/test_kernel.py passes with it.
TESTED_RELEASES = ("0.10.0", "0.10.1", "0.10.2")
# XLA hands sums this long, and products of matrices, to a library that a kernel cannot call.
LIBRARY_SUM = 4096
# A kernel runs on one core. Beyond this many numbers in an array, XLA's threads do better.
LARGEST_ARRAY = 2**17

_REDUCTIONS = {"reduce", "reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
_PLAIN = _REDUCTIONS | set(
    re.findall(
        r"\w+",
        """
        abs add add_any and atan bitcast_convert_type broadcast_in_dim clamp concatenate cond
        convert_element_type copy cos cosh custom_jvp_call custom_vmap_call div dot_general
        dynamic_slice dynamic_update_slice eq exp expm1 gather ge gt integer_pow iota is_finite jit
        le log log1p logistic lt max min mul ne neg not or pad pow rem reshape rev
        round rsqrt scan select_n shift_left shift_right_arithmetic sign sin sinh slice split sqrt
        square squeeze stack stop_gradient sub tan tanh transpose unstack while xor
        """,
    )
)
_DTYPES = {"bool", "int32", "int64", "float32", "float64"}


def one_kernel(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, which must not be differentiated, as one kernel where that is safe."""
    if not is_available():
        return function(*args)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    leaves = jax.tree.leaves(args)
    if not can_hold(traced):
        flat = jaxpr_as_fun(traced)(*leaves)
    else:
        jaxpr = traced.jaxpr
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        flat = _kernel_p.bind(*traced.consts, *leaves, jaxpr=ClosedJaxpr(jaxpr, []))
    return jax.tree.unflatten(jax.tree.structure(shapes), flat)


def is_available() -> bool:
    return (
        jaxlib.version.__version__ in TESTED_RELEASES
        and os.environ.get("CONICJAX_ONE_KERNEL") != "0"
        and not re.search("[xy]nn|onednn|mkl", os.environ.get("XLA_FLAGS", ""))
        and not jax.config.values["jax_disable_jit"]
        and jax.sharding.get_abstract_mesh().empty
    )


def can_hold(traced: ClosedJaxpr) -> bool:
    return not traced.effects and all(map(_fits, all_equations(traced.eqns)))


def _fits(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    avals: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if name not in _PLAIN or not all(map(_is_small, avals)):
        return False
    if name == "dot_general":
        # A factor that has no axis of its own is a vector. Of two vectors, XLA makes a sum.
        summed, batch = (axes[0] for axes in equation.params["dimension_numbers"])
        shared = math.prod(avals[0].shape[axis] for axis in (*summed, *batch))
        vectors = sum(aval.size == shared for aval in avals[:2])
        same_dtype = len({aval.dtype for aval in avals}) == 1
        return same_dtype and (vectors == 1 or (vectors == 2 and shared < LIBRARY_SUM))
    return name not in _REDUCTIONS or avals[0].size < LIBRARY_SUM


def _is_small(aval: Any) -> bool:
    return (
        isinstance(aval, jax.core.ShapedArray)
        and str(aval.dtype) in _DTYPES
        and all(isinstance(length, int) for length in aval.shape)
        and 0 < aval.size <= LARGEST_ARRAY
        and aval.sharding.mesh.empty
    )


def _inline(*args: Array, jaxpr: ClosedJaxpr) -> list[Array]:
    return jaxpr_as_fun(jaxpr)(*args)


def _marked(*args: Array, jaxpr: ClosedJaxpr) -> list[Array]:
    from jax.experimental.scheduling_groups import xla_metadata_call

    def body(*args: Array) -> Any:
        return _inline(*args, jaxpr=jaxpr), [arg.ravel()[:1] for arg in args]

    call = xla_metadata_call(body, xla_cpu_small_call="true", inlineable="false")
    # XLA aborts on a parameter that nothing reads. So each gives up a number, and the barriers
    # keep XLA from dropping that number or putting a constant in the parameter's place.
    return lax.optimization_barrier(call(*lax.optimization_barrier(args)))[0]


def _lower(context: Any, *args: Any, jaxpr: ClosedJaxpr) -> Any:
    """Only now are the platform and the devices known. An export may run under another XLA."""
    module = context.module_context
    alone = getattr(module.axis_context, "num_devices", None) == 1
    mark = alone and tuple(module.platforms) == ("cpu",)
    mark &= not module.lowering_parameters.for_export
    return mlir.lower_fun(_marked if mark else _inline)(context, *args, jaxpr=jaxpr)


def _batch(args: Any, axes: Any, *, jaxpr: ClosedJaxpr) -> tuple[list[Array], list[int]]:
    # A batch already spreads the cost of a launch over its lanes.
    results = jax.vmap(functools.partial(_inline, jaxpr=jaxpr), tuple(axes))(*args)
    return results, [0] * len(results)


_kernel_p = Primitive("one_kernel")
_kernel_p.multiple_results = True
_kernel_p.def_impl(_inline)
_kernel_p.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
mlir.register_lowering(_kernel_p, _lower)
batching.primitive_batchers[_kernel_p] = _batch
