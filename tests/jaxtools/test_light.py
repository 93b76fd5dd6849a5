"""NumPy's run of a trace, and JAX's run of its tidied form, against JAX's run of the function."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from conicjax.core.linalg import divide, reductions, sums
from conicjax.jaxtools.conditional import only_if
from conicjax.jaxtools.jaxprs import all_equations, trace
from conicjax.jaxtools.light.function import Light
from conicjax.jaxtools.once import trace_once
from conicjax.jaxtools.tidy import replay

pytestmark = pytest.mark.every_jax

MATRIX = np.cos(np.arange(12.0)).reshape(3, 4)


def tidily(function, *args):
    return replay(trace(function, *args), *args)


def whole(v):
    return jnp.round(3 * v).astype(jnp.int32)


def arithmetic(v, k):
    smooth = jnp.exp(v) * jnp.log1p(v * v) - jnp.sin(v) ** 3 + lax.rsqrt(1 + abs(v)) ** v
    return (
        smooth,
        divide(v, k * v[0]),
        jnp.sign(v) * lax.clamp(-0.5, v, 0.5),
        jnp.sqrt(v),
        1 / (0 * v),
    )


def integers(v, k):
    bits = lax.bitcast_convert_type(v, jnp.int64)
    shifted = lax.shift_right_logical(bits, jnp.int64(52)), bits >> 52, 1 << abs(k)
    return whole(v) // 2, lax.div(whole(v), np.int32(2)), whole(v) % 3, whole(v).sum(), shifted


def reducing(v, k):
    return reductions([v, v * v], [-v]), v.prod(), v.min(), (v > 0).any(), v.argmin(), v.argmax()


def products(v, k):
    square = v[:, None] * v[None]
    batched = jnp.einsum("ij,ij->i", square, square)
    return MATRIX @ v, (MATRIX @ v) @ MATRIX, v @ v, MATRIX @ square.T, batched, jnp.eye(4) * k


def shapes(v, k):
    rows = jnp.stack([v, jnp.flip(v), jnp.ones(4)])
    return jnp.concatenate([v[1::2], np.ones(1)]), rows.T.reshape(2, 6), jnp.unstack(rows), v[2]


def indexing(v, k):
    rows = v[:, None] * MATRIX.T
    windows = lax.dynamic_slice(v, [k], [2]), lax.dynamic_update_slice(v, v[:2], [k])
    return windows, rows[k], rows.at[k].set(v[:3]), v.at[k].add(1.0), v.at[k].multiply(2.0)


def control(v, k):
    halved = lax.while_loop(lambda u: abs(u).max() > 0.2, lambda u: u / 2, v)
    chosen = lax.switch(k, [jnp.negative, jnp.exp, lambda u: u * v[0]], v)
    swept = lax.scan(lambda c, a: (c * v[0] + a, c), 0.0, v, reverse=True)
    return halved, chosen, swept, only_if(k > 0, lambda: (sums(v, v * v), v), ((v[0], v[1]), v))


def complex_numbers(v, k):
    z = lax.complex(v, v * jnp.where(k > 3, jnp.inf, 1))
    return z.conj(), z.real, z.imag, v.astype(jnp.float32) * 3


FUNCTIONS = [arithmetic, integers, reducing, products, shapes, indexing, control, complex_numbers]
JITTED = {function: jax.jit(function) for function in FUNCTIONS}
LIGHT = {function: Light(function) for function in FUNCTIONS}


def inputs(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=4), rng.integers(-6, 7, dtype=np.int32)


def assert_same(found, expected):
    chex.assert_trees_all_equal_shapes_and_dtypes(*jax.tree.map(np.asarray, (found, expected)))
    chex.assert_trees_all_close(found, expected, rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("function", FUNCTIONS)
@given(seed=st.integers(0, 2**31))
def test_numpy_agrees_with_jax(function, seed):
    v, k = inputs(seed)
    light = LIGHT[function].prepare(v, k)
    assert light.uses_numpy
    assert_same(light(v, k), JITTED[function](v, k))


@pytest.mark.parametrize("function", FUNCTIONS)
def test_the_tidied_form_agrees(function):
    v, k = inputs(0)
    assert_same(jax.jit(lambda v, k: tidily(function, v, k))(v, k), JITTED[function](v, k))


def test_a_large_branch_becomes_a_loop_that_reads_the_old_values():
    def swap(flag, a, b):
        return only_if(flag, lambda: (a + b, a), (a, b))

    a, b = np.arange(3000.0), np.ones(3000)
    tidied = jax.jit(lambda *args: tidily(swap, *args))
    names = {step.primitive.name for step in all_equations(trace(tidied, True, a, b).jaxpr.eqns)}
    assert "while" in names and "cond" not in names
    assert_same(tidied(True, a, b), (a + b, a))
    assert_same(tidied(False, a, b), (a, b))


def crossed(v):
    return lax.reduce((v, v), (0.0, 0.0), lambda a, b: (a[0] + b[1], a[1] + b[0]), (0,))


@pytest.mark.parametrize(
    ("function", "size"),
    [
        (jnp.sort, 4),
        (crossed, 4),
        (lambda v: v * jax.random.normal(jax.random.key(0)), 4),
        (jnp.sin, 10**7),
    ],
)
def test_what_is_large_or_has_no_rule_is_compiled(function, size):
    v = np.linspace(1, 0, size)
    light = Light(function).prepare(v)
    assert not light.uses_numpy
    assert_same(light(v), jax.jit(function)(v))


def test_a_trace_is_kept_as_jit_would_keep_it():
    traces = []

    def double(v):
        traces.append(v.dtype)
        return 2 * v

    for v in (np.ones(2), jnp.zeros(2), np.ones(2, np.float32)):
        trace_once(double, v)
    assert traces == [np.float64, np.float32]
    with jax.enable_x64(False):
        assert Light(double)(np.ones(2)).dtype == np.float32
    jax.clear_caches()
    trace_once(double, np.ones(2))
    assert len(traces) == 4
