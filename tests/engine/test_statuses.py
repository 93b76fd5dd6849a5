"""Fits and functions on which a status is easily wrong, each against an independent answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from jax.experimental.ode import odeint

import conicjax as cj
from tests import quick
from tests.engine.solving import START, rosen, scatter, solve

POINTS = 40


def straight(p, t):
    return p[0] + p[1] * t


def growth(p, t):
    return p[0] * jnp.exp(p[1] * t)


def diode(p, v, xp=jnp):
    return p[0] * xp.expm1(v / (0.02585 * p[1]))


MODELS = [straight, growth, diode]
squares = cj.sum_of_squares(lambda p, model, t, y: jax.lax.switch(model, MODELS, p, t) - y)


def misfit(p, model, t, y):
    return squares(p, model, t, y)


def rippled(x, height):
    return rosen(x) + 1 + jax.lax.stop_gradient(height * jnp.sin(1e5 * (x[0] + 2 * x[1])))


def quartic(x, _):
    return jnp.sum(x**4)


def one_unused(x, _):
    return jnp.cosh(x[0] - 1) + 2


FUNCTIONS = [rippled, quartic, one_unused]


def any_case(x, case, t, y):
    """The misfit of a model, or a function whose parameter is y[0]."""
    return jax.lax.cond(
        case < len(MODELS),
        lambda: misfit(x, case, t, y),
        lambda: jax.lax.switch(case - len(MODELS), FUNCTIONS, x, y[0]),
    )


@jax.jit
def compiled(x0, *args):
    return cj.minimize(any_case, x0, args)


def run(form, case, x0, t=0.0, y=0.0, dtype=np.float64):
    """Each form compiles once for all the cases."""
    data = (np.broadcast_to(part, POINTS).astype(dtype) for part in (t, y))
    args = np.int32((MODELS + FUNCTIONS).index(case)), *data
    if form == "compiled":
        with jax.enable_x64(dtype == np.float64):
            return jax.device_get(compiled(np.array(x0, dtype), *args))
    fun = squares if form == "residuals" else any_case
    return solve(fun, x0, *args, dtype=dtype, method="newton" if form == "newton" else "auto")


def in_forms(*more):
    return pytest.mark.parametrize("form", ["scalar", "compiled", *more])


@in_forms("residuals", "newton")
@pytest.mark.parametrize("unit", [1e-17, 1e-40])
def test_a_line_far_smaller_than_the_start(form, unit):
    t = np.linspace(0, 1, POINTS)
    y = unit * (2 + 3 * t + 0.01 * scatter(POINTS))
    result = run(form, straight, [1, 1], t, y)
    assert result.success
    np.testing.assert_allclose(result.x, np.polyfit(t, y, 1)[::-1], rtol=1e-6)


@in_forms("residuals")
def test_float32_growth_from_a_start_that_is_far_too_fast(form):
    t = np.linspace(0, 30, POINTS)
    y = 3 * np.exp(0.1 * t) + 0.01 * scatter(POINTS)
    result = run(form, growth, [1, 1], t, y, np.float32)
    assert result.success
    np.testing.assert_allclose(result.x, [3, 0.1], rtol=1e-2)


@in_forms("residuals", "newton")
@pytest.mark.parametrize("seed", range(3))
def test_a_diode_whose_current_is_far_below_the_start(form, seed):
    v = np.linspace(0.3, 0.7, POINTS)
    current = diode([2e-14, 1.1], v, np) * (1 + 0.02 * scatter(POINTS, seed))
    result = run(form, diode, [1, 1], v, current)
    units, tight = np.array([1e-14, 1]), {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    best = scipy.optimize.least_squares(
        lambda p: 1e3 * (diode(units * p, v, np) - current), [2, 1.1], **tight
    )
    # Even a solve that fails must do better than no current at all.
    assert result.value < 0.1 * np.sum(current**2) / 2
    if result.success or form == "residuals":
        assert result.success
        np.testing.assert_allclose(result.x, units * best.x, rtol=1e-4)


@in_forms()
@pytest.mark.parametrize("height", [1e-10, 1e-8, 1e-6, 1e-4])
def test_noise_in_f_ends_soon_in_a_success(form, height):
    for start in START + 0.3 * scatter((5, 2)):
        result = run(form, rippled, start, y=height)
        assert result.success and result.num_evals < 200
        assert rosen(result.x) < 30 * height


@in_forms("newton")
def test_an_unused_variable_stays_exactly_where_it_began(form):
    for start in ([0.0, 0.0], [3.0, 0.7]):
        result = run(form, one_unused, start)
        assert result.success and result.x[1] == start[1]
        assert result.x[0] == pytest.approx(1, abs=1e-7)


@in_forms()
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_minimum_of_zero_at_zero_is_found_exactly(form, dtype):
    result = run(form, quartic, [1, 2], dtype=dtype)
    assert result.status == cj.Status.CONVERGED and result.num_evals < 150
    np.testing.assert_array_equal(result.x, 0)


def rank_one(x, matrix):
    return jnp.sum((jnp.outer(x[: len(matrix)], x[len(matrix) :]) - matrix) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "newton"])
def test_a_saddle_whose_hessian_has_a_zero_diagonal(method):
    for matrix in [np.array([[-2.0, 1], [1, -1]]), *scatter((15, 2, 2))]:
        result = solve(rank_one, np.zeros(4), matrix, method=method)
        assert result.success
        assert result.value == pytest.approx(np.linalg.svd(matrix)[1][1] ** 2, rel=1e-8)


def two_decays(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) + p[4]


def two_lifetimes(p, t):
    return two_decays([p[0], 1 / p[1], p[2], 1 / p[3], p[4]], t)


def model_misfit(p, t, y, weights, model):
    return jnp.sum(weights * (model(p, t) - y) ** 2) / 2


@pytest.mark.slow
@pytest.mark.parametrize("model", [two_decays, two_lifetimes])
@pytest.mark.parametrize("points", [51, 100, 200])
def test_float32_leaves_the_saddle_of_two_equal_decays(model, points):
    t = np.resize(np.linspace(0, 50, points), 200)
    y, weights = 4 * np.exp(-t) + 3 * np.exp(-t / 8) + 1, np.arange(200) < points
    result = solve(model_misfit, np.ones(5), t, y, weights, model, dtype=np.float32)
    assert result.success and result.value < 1e-8


def linear_misfit(w, columns, y):
    return jnp.sum((columns @ w - y) ** 2) / 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_float32_resolves_a_collinear_pair_among_100_columns(seed):
    columns, z = scatter((400, 100), seed), scatter(400, seed + 50)
    columns[:, 1] = columns[:, 0] + 1e-4 * z
    y = (columns @ scatter(100, seed) + z + scatter(400, seed + 99)).astype(np.float32)
    columns = columns.astype(np.float32)
    result = solve(linear_misfit, np.zeros(100), columns, y, dtype=np.float32)
    assert result.success
    assert result.value < 1.001 * np.linalg.lstsq(columns.astype(float), y)[1][0] / 2


def mixture(logits, densities):
    return -jnp.sum(jnp.log(densities @ jax.nn.softmax(logits)))


@pytest.mark.slow
def test_logits_whose_weights_go_to_zero_do_not_run_away():
    successes = 0
    for seed in range(10):
        samples = scatter(200, seed) + np.where(scatter(200, seed + 50) > 0, 2, -2)
        densities = np.exp(-((samples[:, None] - np.linspace(-5, 5, 15)) ** 2) / 2)
        result = solve(mixture, np.zeros(15), densities)
        assert np.max(np.abs(result.x)) < 1e6
        # At the best weights, no component is likelier on average than the mixture.
        mixed = densities @ scipy.special.softmax(result.x)
        assert np.mean(densities / mixed[:, None], axis=0).max() < 1 + 1e-5 or not result.success
        successes += bool(result.success)
    assert successes >= 6


def faint(x, kind):
    def entropy(v):
        return v * jnp.log(v / count) - v

    count = np.float32(1e-14)
    kinds = [lambda v: v - count * jnp.log(v), lambda v: (v - count) ** 2, entropy]
    return jax.lax.switch(kind, kinds, x[0]) + (x[1] - 2) ** 2 + 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", np.arange(3))
def test_float32_a_minimiser_just_inside_a_bound(kind):
    for start in ([1, 1], [0.3, 5]):
        result = solve(faint, start, kind, dtype=np.float32, bounds=(0, None))
        assert result.success
        np.testing.assert_allclose(result.x, [0, 2], atol=1e-4)


LOOSE, TIGHT = {"gtol": 0.0, "ftol": 0.1}, {"gtol": 1e-8, "ftol": 1e-15}


@pytest.mark.parametrize("first", [{"gtol": 3.0}, LOOSE, {"xtol": 0.1}], ids=str)
@pytest.mark.parametrize("then", [{}, {"xtol": 1e-12}, TIGHT], ids=str)
def test_a_state_goes_on_under_a_stricter_rule(first, then):
    early, solver = solve(rosen, START, **first), quick.Solver(rosen, **then)
    assert early.status == cj.Status.CONVERGED and early.value > 1
    result = solver.result(solver.run(early.state))
    assert result.success and result.value < 1e-15
    assert solver.result(solver.run(result.state)).num_evals == result.num_evals


def kinked(w, features, y, kind):
    z = features @ w
    lasso = jnp.sum((z - y) ** 2) / 2 + 20 * jnp.sum(abs(w))
    hinge = jnp.sum(jnp.maximum(1 - jnp.sign(y) * z, 0)) + w @ w
    return jnp.stack([jnp.sum(abs(z - y)), lasso, hinge])[kind]


kinked_for_scipy = jax.jit(jax.value_and_grad(kinked))


@pytest.mark.slow
@pytest.mark.parametrize("kind", np.arange(3))
def test_a_kink_is_named_about_as_soon_as_scipy_stops(kind):
    counts = []
    for seed in range(5):
        features = scatter((100, 15), seed)
        args = features, features[:, :4] @ scatter(4, seed) + scatter(100, seed + 9), kind
        result = solve(kinked, np.zeros(15), *args)
        peer = scipy.optimize.minimize(kinked_for_scipy, np.zeros(15), args, "L-BFGS-B", jac=True)
        assert result.status == cj.Status.SEARCH_FAILED and result.value < 1.001 * peer.fun
        counts.append(result.num_evals / peer.nfev)
    assert np.median(counts) < 3


def contact(x):
    """The second derivative of the unloaded spring is 0 · ∞ by autodiff."""
    return jnp.sum(jnp.maximum(jnp.array([x[0] + x[1], -x[0] - x[1] - 9]), 0) ** 1.5) + rosen(x)


contact_hessian = jax.jit(jax.hessian(contact))
contact_for_scipy = jax.jit(jax.value_and_grad(contact))


def test_differences_stand_in_where_autodiff_gives_no_finite_product():
    result = solve(contact, START)
    assert np.isnan(contact_hessian(result.x)).all()
    peer = scipy.optimize.minimize(contact_for_scipy, START, jac=True, tol=1e-9)
    assert result.status == cj.Status.CONVERGED
    np.testing.assert_allclose(result.x, peer.x, atol=1e-7)


@jax.custom_vjp
def opaque_cosh(x):
    return jnp.cosh(x)


opaque_cosh.defvjp(lambda x: (opaque_cosh(x), x), lambda x, g: (g * jnp.sinh(x),))


def test_they_do_for_a_custom_vjp_too():
    result = solve(lambda x: opaque_cosh(x[0] * x[1] - 1), np.zeros(2))
    assert result.success and result.value == pytest.approx(1, abs=1e-14)


def test_they_do_where_stop_gradient_hides_the_curvature():
    def linearised(x):
        at = jax.lax.stop_gradient(x)
        value, slope = jax.value_and_grad(rosen)(at)
        return 1 + value + slope @ (x - at)

    result = solve(linearised, START)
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
        result = solve(fun, start)
        assert result.success and result.num_evals < 200
        np.testing.assert_allclose(result.x, [4.04, 0.4], atol=0.05)


def test_products_count_as_evaluations_and_the_limit_holds_among_them():
    def bowl(**options):
        return solve(lambda x: jnp.sum(jnp.cosh(x - np.arange(4))), np.zeros(4), **options)

    full, bare = bowl(max_evals=1000), bowl(max_evals=1000, certify=False)
    assert full.status == bare.status == cj.Status.CONVERGED
    assert full.num_evals == bare.num_evals + 4
    assert bowl(max_evals=int(full.num_evals)).success
    for limit in range(int(bare.num_evals), int(full.num_evals)):
        cut = bowl(max_evals=limit)
        assert (cut.status, cut.num_evals) == (cj.Status.MAX_EVALS, limit)
        np.testing.assert_array_equal(cut.x, full.x)


def test_without_a_certificate_a_saddle_passes_until_the_state_is_resumed_with_one():
    matrix = np.array([[-2.0, 1], [1, -1]])
    bare = solve(rank_one, np.zeros(4), matrix, certify=False)
    assert (bare.status, bare.value) == (cj.Status.CONVERGED, 7)
    solver = quick.Solver(rank_one)
    assert solver.result(solver.run(bare.state, matrix)).value < 0.146


def test_without_a_certificate_a_stall_is_a_success_only_near_a_minimiser():
    options = {"gtol": 0.0, "certify": False}
    floor = solve(lambda x: jnp.sum(jnp.exp(x) + x**2), START, **options)
    wrong = solve(rosen, START, grad=lambda x: -jax.grad(rosen)(x), **options)
    assert floor.success and wrong.status == cj.Status.SEARCH_FAILED
    np.testing.assert_allclose(floor.x, -0.35173371124919584, rtol=1e-12)
