import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import conicjax as cj
from tests.fits import LOSSES, OUTLYING, START, TIGHT, T, Y, curve, decay

squares = cj.sum_of_squares(decay)


def errors_of(fun, x0, *args, absolute=False, **options):
    result = cj.minimize(fun, x0, args, **{"loop": "host"} | options)
    return cj.covariance(fun, result, args, bounds=options.get("bounds"), absolute=absolute)


def assert_invalid(errors):
    assert not errors.valid
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves(errors[:2]))


@pytest.mark.parametrize(
    ("loss", "absolute"), [(loss, False) for loss in LOSSES] + [("linear", True)]
)
def test_it_is_that_of_curve_fit(loss, absolute):
    options = {"method": "trf", "jac": "3-point", "loss": loss, "f_scale": 0.2} | TIGHT
    _, expected = scipy.optimize.curve_fit(
        lambda t, *p: curve(p, t), T, OUTLYING, [3, 1, 0.5], absolute_sigma=absolute, **options
    )
    fun = cj.sum_of_squares(decay, loss=loss, loss_scale=0.2)
    errors = errors_of(fun, START, OUTLYING, absolute=absolute)
    assert errors.valid
    np.testing.assert_allclose(errors.matrix, expected, rtol=1e-5)
    np.testing.assert_allclose(errors.standard_error, np.diag(expected) ** 0.5, rtol=1e-5)


linear = cj.sum_of_squares(lambda x, matrix, b: matrix @ x - b)


@pytest.mark.parametrize(("dtype", "reach", "rtol"), [("f8", 60, 1e-9), ("f4", 12, 1e-3)])
@given(seed=st.integers(0, 999))
def test_a_linear_model_in_any_units(dtype, reach, rtol, seed):
    rng = np.random.default_rng(seed)
    matrix, b = rng.standard_normal((10, 3)), rng.standard_normal(10)
    units = 10 ** rng.uniform(-reach, reach, 3)
    expected = np.linalg.lstsq(matrix, b)[1] / 7 * np.diag(np.linalg.inv(matrix.T @ matrix))
    errors = errors_of(linear, np.zeros(3, dtype), (matrix / units).astype(dtype), b.astype(dtype))
    assert errors.matrix.dtype == dtype
    np.testing.assert_allclose(errors.standard_error / units, expected**0.5, rtol=rtol)


def normal(p, y):
    return jnp.sum(((y - p["mean"]) / p["sd"]) ** 2) / 2 + y.size * jnp.log(p["sd"])


def test_a_likelihood_in_closed_form():
    x0, expected = {"mean": 0.0, "sd": 2.0}, Y.std() / np.sqrt([25, 50])
    with_aux = errors_of(lambda p, y: (normal(p, y), y), x0, Y, has_aux=True)
    with_gradient = errors_of(jax.value_and_grad(normal), x0, Y, grad=True)
    for errors in (errors_of(normal, x0, Y), with_aux, with_gradient):
        np.testing.assert_allclose(list(errors.standard_error.values()), expected, rtol=1e-6)
        np.testing.assert_allclose(errors.matrix, np.diag(expected**2), atol=1e-7)


def test_a_variable_on_its_bound_is_held():
    bounds = ([0, 0, 0.7], None)
    for wrap in (lambda fun: fun, lambda fun: lambda p: fun(p)):
        held = errors_of(wrap(squares), START, bounds=bounds)
        rest = errors_of(wrap(cj.sum_of_squares(lambda p: decay(jnp.append(p, 0.7)))), START[:2])
        assert held.valid and held.standard_error[2] == 0
        np.testing.assert_allclose(held.matrix, np.pad(rest.matrix, (0, 1)), rtol=1e-6)
    assert_invalid(cj.covariance(squares, cj.minimize(squares, START, bounds=bounds)))


def summed(p):
    return decay(jnp.stack([p[0] + 3 * p[1], p[2], p[3]]), Y.astype(p.dtype))


def multiplied(p):
    return decay(jnp.stack([p[0] * p[1], p[2], p[3]]), Y.astype(p.dtype))


def unused(p):
    return decay(p[1:], Y.astype(p.dtype))


FORMS = {
    r: (cj.sum_of_squares(r), jax.jit(cj.sum_of_squares(r))) for r in (summed, multiplied, unused)
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("residuals", FORMS)
@given(seed=st.integers(0, 999), gtol=st.sampled_from([None, 1e-2, 1e-5]))
def test_a_redundant_parameter_is_never_valid(residuals, dtype, seed, gtol):
    x0 = np.random.default_rng(seed).uniform(0.5, 2, 4).astype(dtype)
    fit, likelihood = FORMS[residuals]
    result = cj.minimize(fit, x0, gtol=gtol, loop="host")
    assert result.success
    assert_invalid(cj.covariance(fit, result))
    assert_invalid(cj.covariance(likelihood, result))


def test_what_else_is_not_valid():
    assert_invalid(errors_of(squares, START, max_steps=4))
    assert_invalid(errors_of(squares, START, Y + np.nan))
    assert_invalid(errors_of(lambda x: x[0] ** 2 - x[1] ** 2, np.zeros(2), gtol=1e-6))
    assert_invalid(errors_of(lambda x: (x - 1) ** 4, 0.0))
    square = np.eye(2), np.ones(2)
    assert_invalid(errors_of(linear, np.zeros(2), *square))
    np.testing.assert_allclose(errors_of(linear, np.zeros(2), *square, absolute=True)[0], np.eye(2))


def test_exact_data_has_no_error():
    errors = errors_of(squares, START, curve(np.array([3, 1.2, 0.5]), T))
    assert errors.valid and np.all(errors.standard_error < 1e-7)


def test_a_complex_mean_counts_two_residuals_for_each():
    z = Y + 1j * OUTLYING
    errors = errors_of(cj.sum_of_squares(lambda mean: z - mean), 0j)
    np.testing.assert_allclose(errors.standard_error, (1 + 1j) * np.sqrt(z.var() / 48))
    # Where no curvature is negative, the weights make JᵀJ the Hessian of a linear model.
    fun = cj.sum_of_squares(lambda mean: z - mean, loss="soft_l1", loss_scale=0.5)
    expected = errors_of(lambda mean: fun(mean), 0j).matrix
    np.testing.assert_allclose(errors_of(fun, 0j, absolute=True).matrix, expected, rtol=1e-6)


def test_a_batch_under_vmap_and_a_derivative():
    curves = np.stack([Y, 2 * Y, Y + np.nan])
    fits = cj.minimize_batch(squares, START, (curves,), in_axes=(None, 0))
    errors = jax.jit(jax.vmap(lambda fit, y: cj.covariance(squares, fit, y)))(fits, curves)
    assert errors.valid.tolist() == [True, True, False]
    np.testing.assert_allclose(
        errors.standard_error[1], errors.standard_error[0] * np.array([2, 1, 2]), 1e-6
    )
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        cj.covariance(squares, fits, curves)

    def first_error(size):
        return errors_of(squares, START, size * Y, loop="auto").standard_error[0]

    np.testing.assert_allclose(jax.grad(first_error)(1.0), errors.standard_error[0, 0], rtol=1e-5)


def test_wrong_use():
    result = cj.minimize(squares, START)
    for residuals in (decay, lambda p: (p[0], p[1])):
        with pytest.raises(ValueError, match=r"pass sum_of_squares\(fun\)"):
            cj.covariance(residuals, result)
    with pytest.raises(TypeError, match="what a solve returned"):
        cj.covariance(squares, result.x)
    with pytest.raises(ValueError, match="at most 20,000"):
        cj.covariance(jnp.sum, result.replace(x=np.zeros(10**5)))
