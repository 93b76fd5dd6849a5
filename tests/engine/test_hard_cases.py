"""Inputs of the kinds that break minimisers, each with its right outcome under `auto`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import conicjax as cj

START = np.array([-1.2, 1.0])


def rosen(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def has_nan(tree):
    return any(np.isnan(leaf).any() for leaf in jax.tree.leaves(tree))


def shifted(x, constant):
    return jnp.sum(x**2) + constant


@pytest.mark.parametrize(
    ("x0", "constant"), [([1.0, 2.0], np.nan), ([1.0, 2.0], np.inf), ([1.0, np.nan], 0.0)]
)
def test_a_start_that_is_not_finite_is_returned_at_once(x0, constant):
    result = cj.minimize(shifted, x0, (constant,))
    assert (result.status, result.num_evals) == (cj.Status.NONFINITE, 1)
    np.testing.assert_array_equal(result.x, x0)


def test_a_zero_value_at_the_start_is_not_convergence():
    result = cj.minimize(shifted, [1.0, 1.0], (-2.0,))
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-9)


def test_a_zero_gradient_at_the_start_leaves_no_nan():
    result = cj.minimize(shifted, [0.0, 0.0], (1.0,))
    assert (result.status, result.num_evals) == (cj.Status.CONVERGED, 3)  # a probe for each
    assert not has_nan(result)


def test_the_rounding_floor_is_a_success():
    result = cj.minimize(lambda x: x**2 + jnp.exp(x), np.float32(0), gtol=1e-12)
    assert result.success
    np.testing.assert_allclose(result.x, -0.351734, atol=1e-6)


def test_a_wrong_gradient_is_named():
    result = cj.minimize(rosen, START, grad=lambda x: -jax.grad(rosen)(x))
    assert result.status == cj.Status.SEARCH_FAILED
    assert "Check the gradient" in repr(result)
    np.testing.assert_allclose(result.x, START)


def runaway(x, kind):
    return jnp.stack([-x[0], x[1] ** 2 - x[0], -(x[0] ** 2), x[0] ** 2 - x[1] ** 2])[kind]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", range(4))
def test_an_unbounded_function_is_named(kind, dtype):
    result = cj.minimize(runaway, np.array([1.0, 0.5], dtype), (np.int32(kind),))
    assert result.status == cj.Status.UNBOUNDED


def cusp(x, power):
    return jnp.abs(x) ** power


@pytest.mark.parametrize("power", [1.0, 1.05])
def test_progress_towards_a_kink_is_kept(power):
    assert abs(cj.minimize(cusp, 1.1, (power,)).x) < 1e-6


def scaled_rosen(x, c, s):
    return c * rosen(x / s)


@given(st.floats(-20, 20), st.floats(-9, 9), st.floats(-9, 9), st.booleans())
def test_units_do_not_matter(log_c, log_s0, log_s1, alike):
    s = 10.0 ** np.array([log_s0, log_s0 if alike else log_s1])
    result = cj.minimize(scaled_rosen, START * s, (10.0**log_c, s))
    assert result.success
    np.testing.assert_allclose(result.x, s, rtol=1e-6)
    assert result.num_evals < 60


def barrier(x):
    return x - 10 * jnp.log(x)


@pytest.mark.parametrize("x0", [1e-30, 1e-3, 1.6, 100.0, 1e12])
def test_the_edge_of_a_domain(x0):
    result = cj.minimize(barrier, x0)
    assert result.success
    np.testing.assert_allclose(result.x, 10, rtol=1e-7)


def steep(x):
    return jnp.sum(jnp.exp(x) - 2 * x) + (x[0] - x[1]) ** 4


@pytest.mark.parametrize("x0", [[50.0, 1.0], [300.0, -300.0], [-1e6, 0.0]])
def test_a_huge_first_gradient_does_not_end_the_solve_early(x0):
    result = cj.minimize(steep, x0)
    assert result.success
    np.testing.assert_allclose(result.x, np.log(2), rtol=1e-7)


def saturating(b):
    # NIST's BoxBOD data. Beyond b[1] ≈ 30 the exponentials vanish and leave a plateau.
    x, y = np.array([1, 2, 3, 5, 7, 10.0]), np.array([109, 149, 149, 191, 213, 224.0])
    return jnp.sum((b[0] * (1 - jnp.exp(-b[1] * x)) - y) ** 2)


@pytest.mark.parametrize("x0", [[1.0, 1.0], [100.0, 0.75], [10.0, 0.1], [1.0, 5.0], [0.0, 1.0]])
def test_a_plateau_is_not_taken_for_the_minimum(x0):
    result = cj.minimize(saturating, x0)
    assert result.success
    np.testing.assert_allclose(result.x, [213.80940889, 0.54723748542], rtol=1e-6)


def test_the_gradient_informs_after_the_values_drown():
    weights = np.arange(1, 11, dtype=np.float32)
    result = cj.minimize(lambda x: 1e6 + jnp.sum(weights * (x - 1) ** 2), np.zeros(10, np.float32))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_zero_curvature_and_an_empty_leaf_leave_no_nan():
    def huber(x):
        return jnp.where(jnp.abs(x["a"]) > 1, jnp.abs(x["a"]) - 0.5, x["a"] ** 2 / 2)

    result = cj.minimize(huber, {"a": 1000.0, "empty": np.zeros((0, 3))})
    assert result.success
    assert abs(result.x["a"]) < 1e-8
    assert result.x["empty"].shape == (0, 3)
    assert not has_nan(result)


@pytest.mark.parametrize("value_dtype", [jnp.float32, jnp.float64])
def test_float32_variables_stay_so_whatever_the_value(value_dtype):
    result = cj.minimize(lambda x: rosen(x.astype(value_dtype)), START.astype(np.float32))
    assert result.success
    assert (result.x.dtype, result.grad.dtype) == (np.float32, np.float32)
    assert result.value.dtype == value_dtype
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_mixed_leaves_keep_their_dtypes_and_their_accuracy():
    def fun(x):
        return sum(jnp.sum(jnp.cosh(leaf.astype(float) - 0.7)) for leaf in x)

    x0 = (jnp.zeros(2, jnp.bfloat16), jnp.zeros((), jnp.float32), np.array([2, 3]))
    result = cj.minimize(fun, x0)
    assert result.success
    assert [leaf.dtype for leaf in result.x] == [jnp.bfloat16, jnp.float32, jnp.float64]
    assert result.value == pytest.approx(float(fun(result.x)), rel=1e-14)
    for leaf, tolerance in zip(result.x, [1e-2, 1e-4, 1e-4], strict=True):
        np.testing.assert_allclose(leaf.astype(float), 0.7, atol=tolerance)


def test_bfloat16_alone():
    result = cj.minimize(
        lambda x: jnp.sum((x - 3.3) ** 2 * jnp.arange(1, 4)), jnp.zeros(3, "bfloat16")
    )
    assert result.success
    np.testing.assert_allclose(result.x.astype(float), 3.3, atol=0.04)


def test_complex_variables():
    def fun(z):
        return jnp.sum(np.array([1, 3]) * jnp.abs(z - (1 + 2j)) ** 2)

    result = cj.minimize(fun, np.zeros(2, complex))
    assert result.success
    np.testing.assert_allclose(result.x, 1 + 2j, atol=1e-8)
    early = cj.minimize(fun, np.zeros(2, complex), max_evals=1)
    np.testing.assert_allclose(early.grad, jax.grad(fun)(early.x))


def test_a_forward_only_objective():
    def fun(x):
        power = jax.lax.while_loop(
            lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * (x - 2)), (0, 1.0)
        )
        return power[1]

    np.testing.assert_allclose(cj.minimize(fun, 0.0, grad="forward").x, 2)
    with pytest.raises(ValueError, match="grad='forward'"):
        cj.minimize(fun, 0.0)


def stiff(x):
    return jnp.sum(np.array([1, 1e6]) * x**2) / 2


@pytest.mark.parametrize("x0", [[1.0, 1.0], [0.3, -7.1], [1e5, 1e-3]])
def test_a_warm_start_takes_one_step(x0):
    result = cj.minimize(stiff, x0, method=cj.auto(initial=np.diag([1, 1e-6])))
    assert (result.status, result.num_steps) == (cj.Status.CONVERGED, 1)


def test_a_dense_method_refuses_a_huge_problem():
    with pytest.raises(ValueError, match=r"320 GB.*'lbfgs' or 'vson'"):
        cj.minimize(jnp.sum, np.zeros(200_000), method="bfgs")


def rugged(x, matrix, centre, c, s, offset):
    z = matrix @ (x / s - centre)
    return c * (offset + jnp.sum(z**2 + jnp.exp(z) + 2 * jnp.sin(3 * z))), x


@given(
    seed=st.integers(0, 2**31),
    log_c=st.floats(-12, 12),
    offset=st.sampled_from([0.0, -1e3, 1e7]),
    max_evals=st.integers(1, 200),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_any_limit_leaves_one_point_no_worse_than_the_start(seed, log_c, offset, max_evals, dtype):
    rng = np.random.default_rng(seed)
    s = 10 ** rng.uniform(-4, 4, 5)
    args = (rng.normal(size=(5, 5)), rng.normal(size=5), 10**log_c, s, offset)
    args, x0 = tuple(np.asarray(a, dtype) for a in args), (s * rng.normal(size=5)).astype(dtype)

    def solve(x0, max_evals):
        return cj.minimize(rugged, x0, args, has_aux=True, max_evals=max_evals)

    result = solve(x0, max_evals)
    again = solve(np.asarray(result.x), 1)
    assert result.num_evals <= max_evals
    assert result.value <= solve(x0, 1).value
    assert result.value == again.value
    np.testing.assert_array_equal(result.grad, again.grad)
    np.testing.assert_array_equal(result.aux, result.x)
    assert not has_nan(result)


def moved_rosen(x, origin, constant):
    return constant + rosen(x - origin)


@pytest.mark.parametrize(
    ("origin", "constant"), [(1e6, 0), (1.7e9, 0), (1e9, 1), (0, 1e12), (0, 1e20)]
)
def test_large_constants_in_x_and_f_do_not_ease_the_test(origin, constant):
    result = cj.minimize(moved_rosen, START + origin, (float(origin), float(constant)))
    assert result.success
    np.testing.assert_allclose(result.x - origin, 1, atol=1e-3)


def test_a_singular_minimum_of_zero_is_a_success():
    def quartic(v):
        x, y = v
        return 3 * x**4 + 2 * (x * y) ** 2 + 3 * y**4

    result = cj.minimize(quartic, np.array([1.0, 0.1], np.float32))
    assert result.success
    assert np.max(np.abs(result.x)) < 1e-4


def test_a_wrong_gradient_is_named_where_the_first_value_is_zero():
    result = cj.minimize(shifted, [1.0, 1.0], (-2.0,), grad=lambda x, _: -2 * x)
    assert result.status == cj.Status.SEARCH_FAILED


# The rule promises only f ≤ τ · fall here, which is 9% in x. The rest depends on the last step.
@pytest.mark.parametrize(("loop", "rtol"), [("fused", 1e-3), ("host", 0.09)])
def test_a_small_variable_with_a_steep_slope_is_not_taken_for_zero(loop, rtol):
    def fun(x):
        return jnp.log(1e12 * x) ** 2

    result = cj.minimize(fun, np.float32(1), loop=loop)
    assert result.success
    np.testing.assert_allclose(result.x, 1e-12, rtol=rtol)


def polynomial_misfit(x, powers, y):
    return jnp.sum((powers @ x - y) ** 2)


@pytest.mark.parametrize("seed", range(4))
def test_float32_follows_a_valley_flatter_than_its_precision(seed):
    t = np.linspace(0, 3, 30)
    powers = np.vander(t, 7)
    y = 10 * np.cos(2 * t) + 0.1 * np.random.default_rng(seed).standard_normal(30)
    assert np.linalg.cond(powers) ** 2 > 1e9
    args = (powers.astype(np.float32), y.astype(np.float32))
    result = cj.minimize(polynomial_misfit, np.ones(7, np.float32), args)
    assert result.value < 1.02 * np.linalg.lstsq(powers, y)[1][0]
