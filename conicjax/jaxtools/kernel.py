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
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jaxlib
from jax import Array, lax
from jax.interpreters import batching, mlir

from conicjax.jaxtools.jaxprs import Primitive, TracedFunction, all_equations, trace
from conicjax.jaxtools.tracing import setting

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn

T = TypeVar("T")

# Add a release once the tests pass with it. In 0.12, `checkify_jaxpr` takes another argument.
TESTED_RELEASES = {"0.10.0", "0.10.1", "0.10.2"}
# These make one kernel of such a loop unasked.
UNASKED_RELEASES = {"0.12.1"}
# The opposite: no work by LLVM that can be skipped, and no kernel of a loop, which it would compile
# on one core. XLA ignores the name of a pass that it does not have.
HASTY_OPTIONS = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "small-while-loop-hoisting",
}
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
        le log log1p logistic lt max min mul ne neg not optimization_barrier or pad pow rem reshape
        rev round rsqrt scan select_n shift_left shift_right_arithmetic sign sin sinh slice split
        sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack while xor
        """,
    )
)
_DTYPES = {"bool", "int32", "int64", "float32", "float64"}


def one_kernel(function: Callable[..., T], *args: object) -> T:
    """`function(*args)`, which must not be differentiated, as one kernel where that is safe."""
    if not is_available():
        return function(*args)
    traced = trace(function, *args)
    if not can_hold(traced):
        return traced(*args)
    primitive = _primitive()
    assert primitive is not None
    flat = primitive.bind(*traced.consts, *jax.tree.leaves(args), jaxpr=traced.jaxpr)
    return traced.out_tree.unflatten(flat)


def is_available() -> bool:
    return (
        {jax.__version__, jaxlib.__version__} <= TESTED_RELEASES
        and os.environ.get("CONICJAX_ONE_KERNEL") != "0"
        and not re.search("[xy]nn|onednn|mkl", os.environ.get("XLA_FLAGS", ""))
        and not setting("disable_jit")
        and jax.sharding.get_abstract_mesh().empty
        and _primitive() is not None
    )


def is_expected() -> bool:
    """Whether a loop that a kernel can hold becomes one."""
    return is_available() or jaxlib.__version__ in UNASKED_RELEASES


def can_hold(traced: TracedFunction) -> bool:
    return not traced.jaxpr.effects and all(map(_fits, all_equations(traced.jaxpr.eqns)))


def _fits(equation: "JaxprEqn") -> bool:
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


def _inline(*args: Array, jaxpr: "Jaxpr") -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, [], *args)


def _marked(xla_metadata_call: Callable[..., Any], *args: Array, jaxpr: "Jaxpr") -> list[Array]:
    def body(*args: Array) -> Any:
        return _inline(*args, jaxpr=jaxpr), [arg.ravel()[:1] for arg in args]

    call = xla_metadata_call(body, xla_cpu_small_call="true", inlineable="false")
    # XLA aborts on a parameter that nothing reads. So each gives up a number, and the barriers
    # keep XLA from dropping that number or putting a constant in the parameter's place.
    return lax.optimization_barrier(call(*lax.optimization_barrier(args)))[0]


def _lower(marked: Callable[..., Any], context: Any, *args: Any, jaxpr: "Jaxpr") -> Any:
    """Only now are the platform and the devices known. An export may run under another XLA."""
    module = context.module_context
    alone = getattr(module.axis_context, "num_devices", None) == 1
    mark = alone and tuple(module.platforms) == ("cpu",)
    mark &= not module.lowering_parameters.for_export
    return mlir.lower_fun(marked if mark else _inline)(context, *args, jaxpr=jaxpr)


def _batch(args: Any, axes: Any, *, jaxpr: "Jaxpr") -> tuple[list[Array], list[int]]:
    # A batch already spreads the cost of a launch over its lanes.
    results = jax.vmap(functools.partial(_inline, jaxpr=jaxpr), tuple(axes))(*args)
    return results, [0] * len(results)


@functools.cache
def _primitive() -> Primitive | None:
    """The call that lowers with the mark, or None if this JAX lacks something that it needs."""
    try:
        checkify = import_module("jax._src.checkify")
        checkify_jaxpr, error_checks = checkify.checkify_jaxpr, checkify.error_checks
        xla_metadata_call = import_module("jax.experimental.scheduling_groups").xla_metadata_call
    except (ImportError, AttributeError):
        return None

    def check(error: Any, enabled: Any, *args: Array, jaxpr: "Jaxpr") -> Any:
        """`checkify` gets the ordinary code. It would otherwise pass over the call in silence."""
        ordinary = jax.make_jaxpr(functools.partial(_inline, jaxpr=jaxpr))(*args)
        return checkify_jaxpr(ordinary, enabled, error, *args)

    primitive = Primitive("one_kernel")
    primitive.multiple_results = True
    primitive.def_impl(_inline)
    primitive.def_abstract_eval(lambda *_, jaxpr: [variable.aval for variable in jaxpr.outvars])
    marked = functools.partial(_marked, xla_metadata_call)
    mlir.register_lowering(primitive, functools.partial(_lower, marked))
    batching.primitive_batchers[primitive] = _batch
    error_checks[primitive] = check
    return primitive
