"""Fits and functions on which a status is easily wrong, each against an independent answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.ode import odeint

import conicjax as cj
from tests.engine.test_hard_cases import START, rosen


def scatter(size, seed=0):
    return np.random.default_rng(seed).standard_normal(size)


def model_residuals(p, t, y, model):
    return model(p, t) - y


SQUARES = cj.sum_of_squares(model_residuals)


def model_misfit(p, t, y, model):
    return SQUARES(p, t, y, model)


FORMS = {"residuals": (SQUARES, "auto"), "scalar": (model_misfit, "auto")}
FORMS["newton"] = model_misfit, "newton"
every_form = pytest.mark.parametrize("form", FORMS)


def fit(form, model, x0, t, y, dtype=np.float64):
    fun, method = FORMS[form]
    return cj.minimize(fun, np.array(x0, dtype), (t.astype(dtype), y.astype(dtype), model), method)


def straight(p, t):
    return p[0] + p[1] * t


@every_form
@pytest.mark.parametrize("unit", [1e-17, 1e-40])
def test_a_line_far_smaller_than_the_start(form, unit):
    t = np.linspace(0, 1, 20)
    y = unit * (2 + 3 * t + 0.01 * scatter(20))
    result = fit(form, straight, [1, 1], t, y)
    assert result.success
    np.testing.assert_allclose(result.x, np.polyfit(t, y, 1)[::-1], rtol=1e-6)


def growth(p, t):
    return p[0] * jnp.exp(p[1] * t)


@every_form
def test_float32_growth_from_a_start_that_is_far_too_fast(form):
    t = np.linspace(0, 30, 40)
    result = fit(form, growth, [1, 1], t, 3 * np.exp(0.1 * t) + 0.01 * scatter(40), np.float32)
    assert result.success
    np.testing.assert_allclose(result.x, [3, 0.1], rtol=1e-2)


def diode(p, v):
    return p[0] * jnp.expm1(v / (0.02585 * p[1]))


@every_form
@pytest.mark.parametrize("seed", range(3))
def test_a_diode_whose_current_is_far_below_the_start(form, seed):
    v = np.linspace(0.3, 0.7, 30)
    current = np.asarray(diode([2e-14, 1.1], v)) * (1 + 0.02 * scatter(30, seed))
    result = fit(form, diode, [1, 1], v, current)
    units, tight = np.array([1e-14, 1]), {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    best = scipy.optimize.least_squares(
        lambda p: 1e3 * (diode(units * p, v) - current), [2, 1.1], **tight
    )
    assert result.value < 1e-6 * model_misfit(np.ones(2), v, current, diode)
    if result.success or form == "residuals":
        assert result.success
        np.testing.assert_allclose(result.x, units * best.x, rtol=1e-4)


def rank_one(x, matrix):
    return jnp.sum((jnp.outer(x[: len(matrix)], x[len(matrix) :]) - matrix) ** 2)


@pytest.mark.parametrize("method", ["auto", "newton", "lbfgs"])
def test_a_saddle_whose_hessian_has_a_zero_diagonal(method):
    for matrix in [np.array([[-2.0, 1], [1, -1]]), *scatter((15, 2, 2))]:
        result = cj.minimize(rank_one, np.zeros(4), (matrix,), method)
        assert result.success
        assert result.value == pytest.approx(np.linalg.svd(matrix)[1][1] ** 2, rel=1e-8)


def two_decays(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) + p[4]


def two_lifetimes(p, t):
    return two_decays([p[0], 1 / p[1], p[2], 1 / p[3], p[4]], t)


@pytest.mark.parametrize("model", [two_decays, two_lifetimes])
@pytest.mark.parametrize("points", [51, 100, 200])
def test_float32_leaves_the_saddle_of_two_equal_decays(model, points):
    t = np.linspace(0, 50, points)
    y = 4 * np.exp(-t) + 3 * np.exp(-t / 8) + 1
    result = fit("scalar", model, np.ones(5), t, y, np.float32)
    assert result.success and result.value < 1e-8


def linear(w, columns):
    return columns @ w


@pytest.mark.parametrize("seed", range(5))
def test_float32_resolves_a_collinear_pair_among_100_columns(seed):
    columns, z = scatter((400, 100), seed), scatter(400, seed + 50)
    columns[:, 1] = columns[:, 0] + 1e-4 * z
    y = (columns @ scatter(100, seed) + z + scatter(400, seed + 99)).astype(np.float32)
    columns = columns.astype(np.float32)
    result = fit("scalar", linear, np.zeros(100), columns, y, np.float32)
    assert result.success
    assert result.value < 1.001 * np.linalg.lstsq(columns.astype(float), y)[1][0] / 2


def rippled(x, height):
    return rosen(x) + 1 + jax.lax.stop_gradient(height * jnp.sin(1e5 * (x[0] + 2 * x[1])))


@pytest.mark.parametrize("height", [1e-10, 1e-8, 1e-6, 1e-4])
def test_noise_in_f_ends_soon_in_a_success(height):
    for start in START + 0.3 * scatter((5, 2)):
        result = cj.minimize(rippled, start, (height,))
        assert result.success and result.num_evals < 200
        assert rosen(result.x) < 30 * height


def mixture(logits, densities):
    return -jnp.sum(jnp.log(densities @ jax.nn.softmax(logits)))


def test_logits_whose_weights_go_to_zero_do_not_run_away():
    successes = 0
    for seed in range(20):
        samples = scatter(200, seed) + np.where(scatter(200, seed + 50) > 0, 2, -2)
        densities = np.exp(-((samples[:, None] - np.linspace(-5, 5, 15)) ** 2) / 2)
        result = cj.minimize(mixture, np.zeros(15), (densities,), loop="fused")
        assert np.max(np.abs(result.x)) < 1e6
        # At the best weights, no component is likelier on average than the mixture.
        ratios = np.mean(densities / (densities @ jax.nn.softmax(result.x))[:, None], axis=0)
        assert ratios.max() < 1 + 1e-5 or not result.success
        successes += bool(result.success)
    assert successes >= 12


@pytest.mark.parametrize("options", [{}, {"method": "newton"}, {"grad": "differences"}], ids=str)
def test_an_unused_variable_stays_exactly_where_it_began(options):
    for start in ([0.0, 0.0, 0.0], [3.0, 0.7, -1.0]):
        result = cj.minimize(lambda x: rosen(x[::2]) + 2, start, **options)
        assert result.success and result.x[1] == start[1]


def faint(x, kind):
    count = np.float32(1e-14)
    first = [x[0] - count * jnp.log(x[0]), (x[0] - count) ** 2, x[0] * jnp.log(x[0] / count) - x[0]]
    return first[kind] + (x[1] - 2) ** 2 + 1


@pytest.mark.parametrize("kind", range(3))
def test_float32_a_minimiser_just_inside_a_bound(kind):
    for start in ([1, 1], [0.3, 5]):
        result = cj.minimize(faint, np.array(start, np.float32), (kind,), bounds=(0, None))
        assert result.success
        np.testing.assert_allclose(result.x, [0, 2], atol=1e-4)


@pytest.mark.parametrize("first", [{"gtol": 3.0}, {"ftol": 0.1}, {"xtol": 0.1}], ids=str)
@pytest.mark.parametrize("then", [{}, {"xtol": 1e-12}, {"gtol": 1e-8, "ftol": 1e-15}], ids=str)
def test_a_state_goes_on_under_a_stricter_rule(first, then):
    early, solver = cj.minimize(rosen, START, **first), cj.Solver(rosen, **then)
    assert early.status == cj.Status.CONVERGED and early.value > 1
    result = solver.result(solver.run(early.state))
    assert result.success and result.value < 1e-15
    assert solver.result(solver.run(result.state)).num_evals == result.num_evals


def kinked(w, features, y, kind):
    z = features @ w
    lasso = jnp.sum((z - y) ** 2) / 2 + 20 * jnp.sum(abs(w))
    hinge = jnp.sum(jnp.maximum(1 - jnp.sign(y) * z, 0)) + w @ w
    return [jnp.sum(abs(z - y)), lasso, hinge][kind]


@pytest.mark.parametrize("kind", range(3))
def test_a_kink_is_named_about_as_soon_as_scipy_stops(kind):
    counts, function = [], jax.jit(jax.value_and_grad(kinked), static_argnums=3)
    for seed in range(5):
        features = scatter((100, 10), seed)
        args = features, features[:, :4] @ scatter(4, seed) + scatter(100, seed + 9), kind
        result = cj.minimize(kinked, np.zeros(10), args)
        peer = scipy.optimize.minimize(function, np.zeros(10), args, "L-BFGS-B", jac=True)
        assert result.status == cj.Status.SEARCH_FAILED and result.value < 1.001 * peer.fun
        counts.append(int(result.num_evals) / peer.nfev)
    assert np.median(counts) < 2.5


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_minimum_of_zero_at_zero_is_found_exactly(dtype):
    result = cj.minimize(lambda x: jnp.sum(x**4), np.array([1, 2], dtype))
    assert result.status == cj.Status.CONVERGED and result.num_evals < 150
    np.testing.assert_array_equal(result.x, 0)


def contact(x):
    """The second derivative of the unloaded spring is 0 · ∞ by autodiff."""
    return jnp.sum(jnp.maximum(jnp.array([x[0] + x[1], -x[0] - x[1] - 9]), 0) ** 1.5) + rosen(x)


@pytest.mark.parametrize("loop", ["host", "fused"])
def test_differences_stand_in_where_autodiff_gives_no_finite_product(loop):
    result = cj.minimize(contact, START, loop=loop)
    assert np.isnan(jax.hessian(contact)(result.x)).all()
    peer = scipy.optimize.minimize(jax.value_and_grad(contact), START, jac=True, tol=1e-9)
    assert result.status == cj.Status.CONVERGED
    np.testing.assert_allclose(result.x, peer.x, atol=1e-7)


@jax.custom_vjp
def opaque_cosh(x):
    return jnp.cosh(x)


opaque_cosh.defvjp(lambda x: (opaque_cosh(x), x), lambda x, g: (g * jnp.sinh(x),))


def test_they_do_for_a_custom_vjp_too():
    result = jax.jit(lambda x: cj.minimize(lambda x: opaque_cosh(x[0] * x[1] - 1), x))(np.zeros(2))
    assert result.success and result.value == pytest.approx(1, abs=1e-14)


def test_they_do_where_stop_gradient_hides_the_curvature():
    def linearised(x):
        at = jax.lax.stop_gradient(x)
        value, slope = jax.value_and_grad(rosen)(at)
        return 1 + value + slope @ (x - at)

    result = cj.minimize(linearised, START)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


def oscillator_misfit(p, t, y, rtol):
    def field(state, _, p):
        return jnp.stack([state[1], -p[0] * state[0] - p[1] * state[1]])

    return jnp.sum(
        (odeint(field, jnp.array([1.0, 0.0]), t, p, rtol=rtol, atol=rtol)[:, 0] - y) ** 2
    )


def test_a_fit_through_an_adaptive_solver_at_a_loose_tolerance():
    t = np.linspace(0, 6, 30)
    y = np.exp(-0.2 * t) * (np.cos(2 * t) + 0.1 * np.sin(2 * t)) + 0.02 * scatter(30)
    fun = functools.partial(oscillator_misfit, t=t, y=y, rtol=1e-4)
    for start in ([3.0, 1.0], [5.0, 0.1], [3.5, 0.6]):
        result = cj.minimize(fun, start)
        assert result.success and result.num_evals < 200
        np.testing.assert_allclose(result.x, [4.04, 0.4], atol=0.05)


def test_products_count_as_evaluations_and_the_limit_holds_among_them():
    def solve(**options):
        return cj.minimize(lambda x: jnp.sum(jnp.cosh(x - jnp.arange(6))), np.zeros(6), **options)

    full, bare = solve(max_evals=1000), solve(certify=False)
    assert full.status == bare.status == cj.Status.CONVERGED
    assert full.num_evals == bare.num_evals + 6
    assert solve(max_evals=int(full.num_evals)).success
    for limit in range(int(bare.num_evals), int(full.num_evals)):
        cut = solve(max_evals=limit)
        assert (cut.status, cut.num_evals) == (cj.Status.MAX_EVALS, limit)
        np.testing.assert_array_equal(cut.x, full.x)


def test_without_a_certificate_a_saddle_passes_until_the_state_is_resumed_with_one():
    matrix = np.array([[-2.0, 1], [1, -1]])
    bare = cj.minimize(rank_one, np.zeros(4), (matrix,), certify=False)
    assert (bare.status, bare.value) == (cj.Status.CONVERGED, 7)
    solver = cj.Solver(rank_one)
    assert solver.result(solver.run(bare.state, matrix)).value < 0.146


def test_without_a_certificate_a_stall_is_a_success_only_near_a_minimiser():
    options = {"gtol": 0.0, "certify": False}
    floor = cj.minimize(lambda x: jnp.sum(jnp.exp(x) + x**2), START, **options)
    wrong = cj.minimize(rosen, START, grad=lambda x: -jax.grad(rosen)(x), **options)
    assert floor.success and wrong.status == cj.Status.SEARCH_FAILED
    np.testing.assert_allclose(floor.x, -0.35173371124919584, rtol=1e-12)
