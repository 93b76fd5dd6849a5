"""A sum of squares is an objective like any other."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import conicjax as cj
from conicjax.methods.trust_region import TrustRegion
from tests.fits import LOSSES, OUTLYING, START, T, Y, by_scipy, curve, decay

EXPECTED = by_scipy(decay, START).x
squares = cj.sum_of_squares(decay)
CURVES = Y * np.linspace(1, 2, 12)[:, None]
SCALED = EXPECTED * np.linspace(1, 2, 12)[:, None] ** np.array([1, 0, 1])


@pytest.mark.parametrize("loss", LOSSES)
def test_the_losses_are_scipys(loss):
    peer = by_scipy(decay, EXPECTED, OUTLYING, loss=loss, f_scale=0.2)
    for method in ("auto", "bfgs"):
        result = cj.least_squares(decay, START, OUTLYING, method, loss=loss, loss_scale=0.2)
        assert result.status == cj.Status.CONVERGED
        np.testing.assert_allclose(result.x, peer.x, rtol=1e-6)
        np.testing.assert_allclose(result.value, peer.cost, rtol=1e-12)
    fun = cj.sum_of_squares(lambda r: r, loss=loss, loss_scale=1e6)
    np.testing.assert_allclose(fun(jnp.float32(1e-3)), 0.5e-6, rtol=1e-6)
    assert jax.hessian(fun)(0.0) == pytest.approx(1)


def test_pytrees_aux_and_history():
    def residuals(p, y):
        r = curve([p["size"], *p["rest"]], T) - y
        return {"early": r[:24].reshape(4, 6), "last": r[24], "none": r[:0]}, p["size"]

    x0 = {"size": 1.0, "rest": START[1:]}
    result = cj.least_squares(residuals, x0, Y, has_aux=True, history=True, max_steps=30)
    np.testing.assert_allclose([result.aux, *result.x["rest"]], EXPECTED, rtol=1e-7)
    assert result.history.value[0] == pytest.approx(squares(START))
    assert np.all(np.diff(result.history.value) <= 1e-14)


@pytest.mark.parametrize("m", [2, 9])
def test_complex_residuals_and_variables(m):
    parts = np.random.default_rng(0).standard_normal((2, m, 4))
    matrix, b = np.split(parts[0] + 1j * parts[1], [3], axis=1)
    result = cj.least_squares(lambda z: matrix @ z - b[:, 0], np.zeros(3, complex))
    assert result.success and result.num_steps <= 4
    np.testing.assert_allclose(matrix @ result.x, matrix @ np.linalg.lstsq(matrix, b[:, 0])[0])
    fun = cj.sum_of_squares(lambda z: (matrix @ z, z.real), loss="cauchy")
    z = np.array([1 + 2j, 0, 1j])
    assert fun(z) == pytest.approx(np.log1p(abs(np.r_[matrix @ z, z.real]) ** 2).sum() / 2)
    stopped = cj.minimize(fun, z, max_steps=1)
    np.testing.assert_allclose(stopped.grad, jax.grad(fun)(stopped.x))


def test_wrappers_and_loss_scales_share_a_trace():
    traces = []

    def residuals(p):
        traces.append(1)
        return decay(p)

    for scale in (0.5, 2, 0.01):
        assert cj.least_squares(residuals, START, loss="huber", loss_scale=scale).success
    assert len(traces) == 1


def test_a_solver_resumes_from_saved_leaves():
    solver = cj.Solver(squares, loop="host")
    state = solver.step(solver.step(solver.init(START)))
    like = jax.eval_shape(cj.Solver(squares).init, START)
    saved = cj.upgrade_state([np.asarray(leaf) for leaf in jax.tree.leaves(state)], like)
    assert isinstance(saved.method, TrustRegion)
    chex.assert_trees_all_equal(solver.run(saved).engine, solver.run(state).engine)
    np.testing.assert_allclose(solver.result(solver.run(saved)).x, EXPECTED, rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{"loop": "host"}, {"loop": "fused"}, {"lanes": 4}, {"mesh": True}, {"method": "newton"}],
    ids=str,
)
def test_a_batch_with_one_bad_problem(options):
    if "mesh" in options:
        options = {"mesh": jax.make_mesh((4,), ("d",), (AxisType.Auto,))}
    curves = np.vstack([CURVES, Y + np.nan])
    fits = cj.minimize_batch(squares, START, (curves,), in_axes=(None, 0), **options)
    assert fits.status.tolist() == [cj.Status.CONVERGED] * 12 + [cj.Status.NONFINITE]
    np.testing.assert_allclose(np.asarray(fits.x)[:12], SCALED, rtol=1e-6)


def test_a_sweep_and_a_partial_keep_the_residuals():
    swept = cj.sweep(squares, START, {"y": CURVES}, "levenberg_marquardt")
    np.testing.assert_allclose(swept.x, SCALED, rtol=1e-6)
    bound = functools.partial(squares, y=CURVES[-1])
    result = cj.minimize(bound, START, method="levenberg_marquardt")
    np.testing.assert_allclose(result.x, SCALED[-1], rtol=1e-6)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_data_spread_over_devices(kind):
    def residuals(p, t, y):
        return curve(p, t) - y

    mesh, fun = jax.make_mesh((4,), ("d",), (kind,)), cj.sum_of_squares(residuals)
    data = T[:24].reshape(6, 4), Y[:24].reshape(6, 4)
    whole = cj.minimize(fun, START, data)
    expected = cj.covariance(fun, whole, data)
    with jax.set_mesh(mesh):
        data = jax.device_put(data, NamedSharding(mesh, PartitionSpec(None, "d")))
        result = cj.minimize(fun, START, data)
        errors = cj.covariance(fun, result, data)
    np.testing.assert_allclose(result.x, whole.x, rtol=1e-7)
    np.testing.assert_allclose(errors.matrix, expected.matrix, rtol=1e-6)


def solution(theta, **options):
    """Its residuals are large, so that JᵀJ is far from the Hessian."""
    y = OUTLYING + theta[0] * np.sin(3 * T)
    return cj.least_squares(decay, START, y, loss="soft_l1", loss_scale=theta[1], **options).x


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        (jax.jacfwd, {}),
        (jax.jacrev, {"bounds": ([0, 0, 0.7], None)}),
        (jax.jacrev, {"differentiate": "unrolled", "max_steps": 3}),
        (jax.jacfwd, {"differentiate": "unrolled", "max_steps": 3, "method": "newton"}),
    ],
)
def test_derivatives_match_differences(mode, options):
    theta, at = np.array([0.8, 0.7]), functools.partial(solution, **options)
    expected = [(at(theta + h) - at(theta - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(mode(at))(theta), np.transpose(expected), 2e-3, 1e-5)


def test_residuals_with_only_one_mode_of_autodiff():
    @jax.custom_vjp
    def exp(v):
        return jnp.exp(v)

    exp.defvjp(lambda v: (jnp.exp(v),) * 2, lambda e, bar: (e * bar,))

    def looped(v):
        return jax.lax.while_loop(
            lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] ** 2), (0, jnp.exp(v / 4))
        )[1]

    expected = cj.covariance(squares, cj.minimize(squares, START)).matrix

    @jax.custom_vjp
    def on_host(v):
        return jax.pure_callback(np.exp, v, v)

    on_host.defvjp(
        lambda v: (on_host(v),) * 2, lambda e, bar: (jax.pure_callback(np.multiply, e, e, bar),)
    )

    for own in (exp, looped, on_host):
        fun = cj.sum_of_squares(lambda p, own=own: p[0] * own(-p[1] * T) + p[2] - Y)
        result = cj.minimize(fun, START)
        assert isinstance(result.state.method, TrustRegion)
        np.testing.assert_allclose(result.x, EXPECTED, rtol=1e-7)
        np.testing.assert_allclose(cj.covariance(fun, result).matrix, expected, rtol=1e-6)
        if own is not on_host:
            matrix = cj.covariance(lambda p, fun=fun: fun(p), result).matrix
            np.testing.assert_allclose(np.linalg.inv(matrix), jax.hessian(squares)(result.x))


def test_differences_and_narrow_dtypes():
    np.testing.assert_allclose(cj.least_squares(decay, START, grad="differences").x, EXPECTED, 1e-5)
    mixed = cj.least_squares(decay, START.astype(np.float32), Y)
    assert mixed.success and (mixed.x.dtype, mixed.value.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(mixed.x, EXPECTED, rtol=1e-4)
    half = cj.least_squares(decay, jnp.asarray(START, jnp.float16), jnp.asarray(Y, jnp.float16))
    np.testing.assert_allclose(half.x, EXPECTED, rtol=0.02)


@pytest.mark.parametrize(
    ("residuals", "options", "error", "message"),
    [
        (lambda p: p > 0, {}, TypeError, "floating-point arrays, got an array of bool"),
        (lambda p: jnp.round(p).astype(int), {}, TypeError, "got an array of int64"),
        (lambda p: (p, "text"), {}, TypeError, r"got a str at \[1\].*has_aux"),
        (lambda p: None, {}, ValueError, "at least one number, got None"),
        (lambda p: p[:0], {}, ValueError, "at least one number"),
        (decay, {"has_aux": True}, TypeError, r"\(residuals, aux\)"),
        (decay, {"grad": True}, ValueError, "grad=True"),
        (decay, {"loss": "hubber"}, ValueError, "Did you mean 'huber'"),
        (decay, {"loss_scale": 0}, ValueError, "loss_scale must be positive"),
        (decay, {"loss_scale": np.ones(3)}, ValueError, "loss_scale must be a scalar"),
        (decay, {"f_scale": 2}, TypeError, "Unknown option 'f_scale'"),
        (squares, {}, TypeError, "already"),
        (Y, {}, TypeError, "residuals must be callable"),
    ],
)
def test_wrong_use(residuals, options, error, message):
    with pytest.raises(error, match=message):
        cj.least_squares(residuals, START, **options)
