"""A small solve is one kernel, which must hold nothing that makes XLA fail."""

import re
import sys

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import conicjax as cj
from conicjax.batch import schedule
from conicjax.jaxtools import kernel

needs_kernel = pytest.mark.skipif(not kernel.is_available(), reason="no kernel is made here")
MARK = "xla_cpu_small_call"
# The suite's own flags turn these off.
USUAL_COMPILER = {"xla_backend_optimization_level": 3, "xla_cpu_use_fusion_emitters": True}


def unread_parameters(text):
    name = re.search(rf"to_apply=(%[\w.]+), frontend_attributes={{[^}}]*{MARK}", text)[1]
    body = re.search(rf"^{re.escape(name)} .*?\n(.*?)^}}", text, re.MULTILINE | re.DOTALL)[1]
    parameters = re.findall(r"(%\S+) = \S+ parameter\(", body)
    assert parameters
    return [p for p in parameters if not re.search(rf"{re.escape(p)}[,)]", body)]


def lowered(fun, x0, method="cg"):
    return jax.jit(lambda x0: cj.minimize(fun, x0, method=method)).lower(x0)


def bowl(x):
    return jnp.sum(jnp.cosh(x - 1))


@needs_kernel
@pytest.mark.parametrize(("dtype", "rows"), [(np.float32, 4095), (np.float64, 200)])
def test_a_fit_to_constant_data_is_one_kernel_with_the_right_answer(dtype, rows):
    t = np.linspace(-1, 1, rows, dtype=dtype)
    design = np.vander(t, 4).astype(dtype)

    def misfit(x):
        return jnp.mean((design @ x - jnp.tanh(t)) ** 2)

    program = lowered(misfit, np.ones(4, dtype), "auto").compile(USUAL_COMPILER)
    assert unread_parameters(program.as_text()) == []
    expected = np.linalg.lstsq(design, np.tanh(t))[0]
    np.testing.assert_allclose(program(np.ones(4, dtype)).x, expected, atol=1e-4)


@needs_kernel
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_elementary_functions_keep_their_values_in_a_kernel(dtype):
    names = "atan cos cosh exp expm1 log log1p logistic round rsqrt sign sin sinh sqrt tan tanh"

    def table(x):
        rows = [getattr(lax, name)(x) for name in names.split()]
        return jnp.stack([*rows, x**x, lax.rem(x, x[::-1]), lax.clamp(x / 2, x[::-1], x)])

    x = np.geomspace(1e-3, 20, 50, dtype=dtype)
    program = jax.jit(lambda x: kernel.one_kernel(table, x)).lower(x).compile(USUAL_COMPILER)
    assert unread_parameters(program.as_text()) == []
    np.testing.assert_allclose(program(x), jax.jit(table)(x), rtol=20 * np.finfo(dtype).eps)


OPERATIONS = [
    lambda v: jnp.logaddexp(v, 0) - jax.nn.sigmoid(v) * jnp.sin(v) + jnp.arctan(v) ** 3,
    lambda v: jnp.concatenate([v[::-2], jnp.diff(v, prepend=0.0)])[: v.size],
    lambda v: jnp.tanh(np.cos(np.arange(3.0 * v.size)).reshape(-1, 3).T @ v)[0] + v,
    lambda v: v * jnp.linspace(1, 2, v.size) - jnp.max(v) + v @ v / v.size,
    lambda v: lax.scan(lambda c, a: (c / 2 + a, c), 0.0, v)[1] + v,
    lambda v: lax.cond(v[0] > 0, jnp.expm1, jnp.negative, jnp.clip(v, -2, 2)),
    lambda v: v + jnp.sum(jnp.outer(v, v[:2]), axis=1) + jnp.sum(v[:0]),
    lambda v: v + (jnp.outer(v, np.ones(8)) @ np.eye(8))[:, 0],
    lambda v: v + jnp.cumsum(jnp.sort(v)) / v.size,
    lambda v: v.at[np.array([0, 0])].add(1.0) + jnp.fft.fft(v).real / v.size,
]


@settings(max_examples=10)
@given(
    st.lists(st.sampled_from(range(len(OPERATIONS))), min_size=1, max_size=3),
    st.sampled_from([3, 40, 2047, 4095, 4096]),
)
def test_any_objective_compiles_and_evaluates_rightly(chosen, size):
    def fun(x):
        v = x[0] * np.linspace(-1, 1, size) + x[1]
        for index in chosen:
            v = OPERATIONS[index](v)
        return jnp.mean(jnp.hypot(v, 1))

    result = cj.minimize(fun, np.array([0.3, 0.2]), method="cg", max_evals=4)
    value, grad = jax.jit(jax.value_and_grad(fun))(result.x)
    np.testing.assert_allclose(result.value, value, rtol=1e-10)
    np.testing.assert_allclose(result.grad, grad, rtol=1e-8, atol=1e-12)


@needs_kernel
def test_only_one_solve_on_one_cpu_is_marked():
    x0 = np.zeros(4)
    solve = jax.jit(lambda x0: cj.minimize(bowl, x0, method="cg").x)
    assert MARK in solve.lower(x0).as_text()
    assert MARK not in jax.jit(jax.vmap(solve)).lower(np.zeros((2, 4))).as_text()
    assert MARK not in jax.export.export(solve)(x0).mlir_module()
    assert MARK not in solve.trace(x0).lower(lowering_platforms=("cuda",)).as_text()
    mesh = jax.make_mesh((4,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
    spread = jax.jit(solve, out_shardings=jax.NamedSharding(mesh, jax.P("d")))
    assert MARK not in spread.lower(x0).as_text()


def test_a_tested_release_has_all_that_a_kernel_needs():
    if jax.__version__ not in kernel.TESTED_RELEASES:
        pytest.skip("no kernel is made here")
    assert kernel._primitive() is not None, "JAX has moved a name that jaxtools/kernel.py imports."


@pytest.mark.parametrize("obstacle", ["switch", "release", "missing name"])
def test_any_doubt_gives_the_ordinary_loop_and_the_same_result(obstacle, monkeypatch):
    x0 = np.arange(4.0)
    usual = cj.minimize(bowl, x0, method="cg")
    if obstacle == "switch":
        monkeypatch.setenv("CONICJAX_ONE_KERNEL", "0")
    elif obstacle == "release":
        monkeypatch.setattr(jaxlib, "__version__", "0.10.99")
    else:
        monkeypatch.setitem(sys.modules, "jax.experimental.scheduling_groups", None)
        monkeypatch.setattr(kernel, "_primitive", kernel._primitive.__wrapped__)
    program = lowered(lambda x: bowl(x), x0)
    assert MARK not in program.as_text()
    ordinary = program.compile()(x0)
    assert (ordinary.status, ordinary.num_evals) == (usual.status, usual.num_evals)
    np.testing.assert_allclose(ordinary.x, usual.x, rtol=1e-12)


@needs_kernel
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-6}, {"bounds": (0, 2)}])
def test_the_default_method_is_marked(options):
    solve = jax.jit(lambda x0: cj.minimize(bowl, x0, **options).x)
    assert MARK in solve.lower(np.zeros(4)).as_text()


@pytest.mark.skipif(not kernel.is_expected(), reason="no kernel is made here")
def test_a_batch_takes_one_lane_only_where_it_gets_a_kernel_and_shares_no_matrix(monkeypatch):
    monkeypatch.setattr(schedule, "solve_in_slices", lambda share, _: [share.lanes])
    monkeypatch.setattr(schedule, "solve_whole", lambda share: share.lanes)
    monkeypatch.setattr(schedule, "finish", lambda batch, lanes, *_: lanes[0])
    starts, matrix = np.zeros((500, 4)), np.eye(4)

    def lanes(fun, starts=starts, **options):
        return cj.minimize_batch(fun, starts, method="cg", loop="fused", **options)

    def linear(x, matrix):
        return bowl(jax.jit(jnp.matmul)(matrix, x))

    assert lanes(bowl) == lanes(linear, args=(np.stack(500 * [matrix]),)) == 1
    assert lanes(bowl, lanes=8) == 8
    assert lanes(linear, args=(matrix,), in_axes=(0, None)) > 1
    assert lanes(lambda x: bowl(matrix @ x)) > 1
    assert lanes(lambda x: bowl(jnp.sort(x))) > 1
    assert jax.jit(lambda starts: lanes(bowl, starts))(starts) > 1
