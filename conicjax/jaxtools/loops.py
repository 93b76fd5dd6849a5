"""Loops that end on a test, in the form that suits the platform.

On a GPU the host waits for the device at every test of a `while`, unless XLA can count its passes.
A `cond` is decided on the device, inside a CUDA graph, unless it holds a loop. So off the CPU a
pass runs under a `cond`, in a loop of known length. Both forms take the same passes.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from conicjax.jaxtools.conditional import in_any_lane, in_this_lane, only_if
from conicjax.jaxtools.module import select
from conicjax.jaxtools.placement import by_platform, is_for_kernel
from conicjax.jaxtools.tracing import is_traced

T = TypeVar("T")
Test = Callable[[T], Array]
Advance = Callable[[T], T]

PASSES_BETWEEN_TESTS = 4  # of a loop with no bound
# A pass that is skipped still costs a launch, so longer loops are cut into blocks of so many.
# A block is skipped whole, for one wait.
BLOCK = 10


def loop_while(going: Test[T], advance: Advance[T], work: T, most: int | None = None) -> T:
    """`lax.while_loop`, for a test that is false within `most` passes.

    Under vmap there is one test for all lanes, as `checkify` needs.
    """
    if is_for_kernel():
        return lax.while_loop(going, advance, work)
    # The two forms share one trace. Left as calls, these change the order of a CPU's kernels.
    going, advance = jax.jit(going, inline=True), jax.jit(advance, inline=True)

    def in_any(work: T) -> Array:
        return in_any_lane(going(work))

    def on_cpu(work: T) -> T:
        return lax.while_loop(in_any, lambda w: select(in_this_lane(going(w)), advance(w), w), work)

    def elsewhere(work: T) -> T:
        if most is not None:
            return _counted(most, going, advance, work)
        several = functools.partial(_counted, PASSES_BETWEEN_TESTS, going, advance)
        return lax.while_loop(in_any, several, work)

    return by_platform(on_cpu, elsewhere, work)


def _counted(passes: int, going: Test[T], advance: Advance[T], work: T) -> T:
    if passes > BLOCK:
        block = functools.partial(_counted, BLOCK, going, advance)
        return _counted(-(-passes // BLOCK), going, block, work)

    def once(_: Any, work: T) -> T:
        return only_if(going(work), lambda: advance(work), work)

    return once(0, work) if passes == 1 else lax.fori_loop(0, passes, once, work)


def loop_in_python(going: Test[T], advance: Advance[T], work: T, most: int | None = None) -> T:
    """Python's own loop, which compiles nothing, and `lax.while_loop` once the work is traced.

    That serves an optax update, whose one or two passes would not pay for those that are skipped.
    """
    passes = 0
    while not is_traced(again := going(work)):
        if not again:
            return work
        assert passes != most, "Off the CPU this loop would be cut short."
        work, passes = advance(work), passes + 1
    return lax.while_loop(going, advance, work)


Pass = Callable[[Any, T], tuple[T, Array]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def repeat(step: Pass[T], most: int, fixed: Any, carry: T) -> T:
    """Apply `carry, again = step(fixed, carry)` until `again` is false, or `most` times.

    Unlike a `while_loop`, it has derivatives in both modes. `step` must close over no tracer.
    """

    def once(state: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        return *step(fixed, state[0]), state[2] + 1

    first = carry, jnp.ones((), bool), jnp.zeros((), jnp.int32)
    return loop_while(lambda state: state[1] & (state[2] < most), once, first, most)[0]


@repeat.defjvp
def _repeat_rule(step: Pass[T], most: int, primals: Any, tangents: Any) -> tuple[T, T]:
    def to_the_limit(fixed: Any, carry: T) -> T:
        def once(state: tuple[T, Array], _: None) -> tuple[tuple[T, Array], None]:
            return select(state[1], step(fixed, state[0]), state), None

        return lax.scan(once, (carry, jnp.ones((), bool)), length=most)[0][0]

    return jax.jvp(to_the_limit, primals, tangents)
