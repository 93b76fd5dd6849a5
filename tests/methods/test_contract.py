"""What every registered method promises, in its default and its exact form."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conicjax as cj

every_method = pytest.mark.parametrize("name", cj.METHODS)
# Transforms are slow to compile, so they are tried on one method of each kind of state machine.
FAMILIES = ["auto", "bfgs", "conic_cg", "vson", "projection_free_dogleg", "extended_vm"]
every_family = pytest.mark.parametrize("name", [*FAMILIES, "levenberg_marquardt"])
X0 = np.array([-1.2, 1.0, 0.5, 0.8])
MINIMISER = np.array([1.0, -0.5, 0.25, 2.0])


def bowl(x, centre=MINIMISER):
    z = x - jnp.asarray(centre, x.dtype)
    weights = jnp.arange(1, 5, dtype=x.dtype)
    return jnp.sum(weights * z**2) + jnp.sum(z) ** 4 / 4 + jnp.sum(jnp.cosh(z) - 1)


def roots(x, centre=MINIMISER):
    """The residuals whose sum of squares is the bowl."""
    z = x - jnp.asarray(centre, x.dtype)
    weights = jnp.arange(1, 5, dtype=x.dtype)
    return jnp.sqrt(2 * weights) * z, jnp.sum(z) ** 2 / 2**0.5, 2 * jnp.sinh(z / 2)


def with_aux(x, centre):
    return bowl(x, centre), x


@cj.sum_of_squares
def squares_with_aux(x, centre):
    return roots(x, centre), x


def has_nan(tree):
    return any(np.isnan(leaf).any() for leaf in jax.tree.leaves(tree))


def solve(name, x0=X0, centre=MINIMISER, gtol=1e-8, max_steps=500, max_evals=5000):
    """Every call has one signature, so each method compiles once."""
    limits = {"gtol": gtol, "max_steps": max_steps, "max_evals": max_evals}
    fun = squares_with_aux if name == "levenberg_marquardt" else with_aux
    return cj.minimize(fun, x0, (centre,), name, has_aux=True, **limits)


@every_method
def test_limits_are_exact_and_the_fields_belong_to_one_point(name):
    full = solve(name)
    assert full.status == cj.Status.CONVERGED
    np.testing.assert_allclose(full.x, MINIMISER, atol=1e-7)
    value_and_grad = jax.jit(jax.value_and_grad(bowl))
    for limit in range(1, min(int(full.num_evals), 30)):
        result = solve(name, max_evals=limit)
        assert (result.status, result.num_evals) == (cj.Status.MAX_EVALS, limit)
        value, grad = value_and_grad(result.x)
        np.testing.assert_allclose(result.value, value, rtol=1e-9, atol=1e-15)
        np.testing.assert_allclose(result.grad, grad, rtol=1e-9, atol=1e-13)
        np.testing.assert_array_equal(result.aux, result.x)
        assert result.value <= value_and_grad(X0)[0] * (1 + 1e-15)
        assert not has_nan(result)
    for limit in range(4):
        result = solve(name, max_steps=limit)
        assert (result.status, result.num_steps) == (cj.Status.MAX_STEPS, limit)

    at_rest = solve(name, x0=MINIMISER)
    assert (at_rest.status, at_rest.num_evals) == (cj.Status.CONVERGED, 1)
    assert not has_nan(at_rest)
    to_the_end = solve(name, centre=MINIMISER + np.pi, gtol=0.0)
    assert to_the_end.success
    assert not has_nan(to_the_end)


@every_family
def test_vmap_agrees_with_a_loop_and_bad_lanes_stop_at_once(name):
    starts = np.stack([X0, X0[::-1], X0 + np.inf, X0 + np.nan])
    batch = jax.vmap(lambda x0: solve(name, x0))(starts)
    for lane in range(2):
        alone = solve(name, starts[lane])
        assert batch.status[lane] == alone.status
        np.testing.assert_allclose(batch.x[lane], alone.x, atol=1e-7)
    np.testing.assert_array_equal(batch.status[2:], cj.Status.NONFINITE)
    np.testing.assert_array_equal(batch.num_evals[2:], 1)
    np.testing.assert_array_equal(batch.x[2:], starts[2:])


@every_method
def test_steps_keep_float32_trace_once_and_resume(name):
    traces = []

    def fun(x):
        traces.append(1)
        return roots(x) if fits else bowl(x)

    fits = name == "levenberg_marquardt"
    solver = cj.Solver(cj.sum_of_squares(fun) if fits else fun, name)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        first = state = resumed = solver.init(X0.astype(np.float32))
        for _ in range(200):
            state = solver.step(state)
            resumed = solver.step(jax.tree.map(np.asarray, resumed))
    assert len(traces) == 1
    chex.assert_trees_all_equal_shapes_and_dtypes(first, state)
    chex.assert_trees_all_equal(state, resumed)
    for leaf in jax.tree.leaves(state):
        assert leaf.dtype in (np.float32, np.int32, np.bool_)
        assert leaf.size > 0
    result = solver.result(state)
    assert result.success
    assert not has_nan(state)
    np.testing.assert_allclose(result.x, MINIMISER, atol=1e-3)


@pytest.mark.parametrize("name", [name for name in cj.METHODS if name != "levenberg_marquardt"])
def test_exact_form_reports_honest_statuses(name):
    def fun(x, sign, slope):
        value, gradient = jax.value_and_grad(bowl)(x)
        return jnp.where(slope, -jnp.sum(x), value), jnp.where(slope, -1, sign * gradient)

    method = cj.newton() if name == "newton" else cj.METHODS[name](exact=True)

    def status(sign, slope):
        args = (np.float64(sign), np.bool_(slope))
        with jax.numpy_dtype_promotion("strict"):
            result = cj.minimize(fun, X0, args, method, grad=True)
        assert not has_nan(result)
        assert result.value <= fun(jnp.asarray(X0), *args)[0] + 1e-12
        return result.status

    assert status(1, False) in (cj.Status.CONVERGED, cj.Status.PRECISION_LIMIT)
    assert status(-1, False) == cj.Status.SEARCH_FAILED
    assert status(1, True) == cj.Status.UNBOUNDED


@every_family
def test_steps_agree_without_jit(name):
    compiled = solve(name, max_steps=2)
    with jax.disable_jit():
        eager = solve(name, max_steps=2)
    np.testing.assert_allclose(eager.x, compiled.x, rtol=1e-10)
    assert eager.num_evals == compiled.num_evals
