"""`newton` and `levenberg_marquardt` by products, and what shares their preconditioner."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import conicjax as cj
from benchmarks.large.problems import fast_poisson_solver, nonlinear_energy, poisson_energy, sources
from conicjax.core.memory import bytes_of
from conicjax.search.newton_step import Accuracy, measured_scale, truncated_step
from tests.exports import exported
from tests.trees import has_nan

SIDE = 48
ZEROS, SOURCE, FAST = np.zeros((SIDE, SIDE)), 200 * sources(SIDE)["bump"], fast_poisson_solver(SIDE)
solve = functools.partial(cj.minimize, nonlinear_energy, ZEROS, SOURCE)


def by_scipy(bounds=None):
    both = jax.jit(jax.value_and_grad(lambda v: nonlinear_energy(v.reshape(ZEROS.shape), SOURCE)))
    options = {"ftol": 0, "gtol": 1e-10}
    found = scipy.optimize.minimize(
        both, ZEROS.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return found.x.reshape(ZEROS.shape)


@jax.jit
def step_of(matrix, g, radius):
    accuracy = Accuracy(forcing=1e-12, gain=0.0, gtol=None)
    maps = (lambda v: matrix @ v), (lambda v: v)
    return truncated_step(*maps, g, jnp.ones_like(g), radius, accuracy, jnp.int32(99))[0]


@given(st.integers(0, 2**16), st.sampled_from([-1.0, 1.0]), st.sampled_from([0.01, 1e9]))
def test_a_step_is_downhill_and_within_the_radius(seed, lowest, radius):
    rng = np.random.default_rng(seed)
    axes, g = np.linalg.qr(rng.standard_normal((6, 6)))[0], rng.standard_normal(6)
    matrix = axes * [lowest, 2, 3, 5, 8, 13] @ axes.T
    step = np.asarray(step_of(matrix, g, radius))
    assert step @ g < 0 and np.linalg.norm(step) <= radius * (1 + 1e-12)
    if lowest > 0 and radius > 1:
        np.testing.assert_allclose(matrix @ step, -g, atol=1e-10)


def test_units_are_measured_only_where_they_differ():
    @jax.jit
    def scale_of(units):
        def times(v):
            return units * (3 * units * v - jnp.roll(units * v, 1) - jnp.roll(units * v, -1))

        return measured_scale(times, units, jnp.int32(99))

    scale, products = scale_of(np.ones(500))
    assert products == 1 and np.all(scale == 1)
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, 500)
    assert np.std(np.log10(scale_of(units)[0] / units)) < 0.3


@pytest.mark.parametrize("name", ["newton", "levenberg_marquardt"])
@pytest.mark.slow
def test_the_state_for_a_million_variables_is_a_few_vectors(name):
    solver = cj.Solver(cj.sum_of_squares(lambda x: x - jnp.mean(x**2)), name)
    state = jax.eval_shape(solver.init, np.zeros(10**6))
    assert bytes_of(state) < 20 * 8e6 and "conjugate gradients" in state.method.description


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_preconditioner_saves_most_products():
    plain, guided = solve("newton"), solve(cj.newton(preconditioner=FAST))
    for result in (plain, guided):
        assert result.success and result.num_steps <= 12 and not has_nan(result.state.engine)
        np.testing.assert_allclose(result.x, by_scipy(), atol=1e-6)
    assert 4 * guided.num_evals < plain.num_evals


@pytest.mark.slow
def test_products_count_against_the_limit():
    for limit in (1, 2, 3, 4, 9, 60):
        result = solve("newton", max_evals=limit)
        assert (result.status, result.num_evals) == (cj.Status.MAX_EVALS, limit)
    assert result.value < 0


@pytest.mark.slow
def test_an_obstacle():
    result = solve("newton", bounds=(None, 1.0))
    assert result.success and result.num_steps <= 20 and result.x.max() == 1
    np.testing.assert_allclose(result.x, by_scipy(scipy.optimize.Bounds(ub=1.0)), atol=1e-6)


@pytest.mark.slow
def test_a_start_on_a_saddle_in_raw_units():
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, 2500)
    result = cj.minimize(lambda x: jnp.sum(((units * x) ** 2 - 1) ** 2), 0 * units, method="newton")
    assert result.success
    np.testing.assert_allclose(abs(units * result.x), 1, rtol=1e-6)


@pytest.mark.slow
def test_levenberg_marquardt_needs_no_matrix_where_nothing_is_sparse():
    truth = np.cos(np.arange(2500.0))

    def blurred(x):
        return jnp.sinh(x) + jnp.cumsum(x) / 100

    result = cj.least_squares(
        lambda x: blurred(x) - blurred(truth), 0 * truth, (), "levenberg_marquardt"
    )
    assert result.success and result.num_steps < 30 and "conjugate gradients" in repr(result)
    np.testing.assert_allclose(result.x, truth, atol=1e-9)


@pytest.mark.slow
def test_the_certificate_finds_a_smooth_error_by_the_preconditioner():
    """Conjugate gradients by the diagonal alone would need thousands of iterations for it."""
    n = 4000
    line = np.sin(np.arange(1, n + 1) * np.pi / (n + 1))

    def energy(u):
        return 1 + jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / 2

    def inverse(v):
        sums = jnp.cumsum(jnp.cumsum(jnp.pad(v, (1, 0))))
        return sums[-1] * np.arange(1, n + 1) / (n + 1) - sums[:-1]

    def claimed_at_once(method):
        solver = cj.Solver(energy, method, max_steps=1)
        state = solver.init(1e-3 * line)
        return solver.result(
            solver.run(state.replace(engine=state.engine.with_status(-np.int32(1))))
        )

    guided = claimed_at_once(cj.auto(preconditioner=inverse))
    np.testing.assert_allclose(guided.x, 0, atol=1e-4)
    assert abs(claimed_at_once("auto").x).max() > 9e-4


@pytest.mark.slow
def test_a_batch_has_its_derivative_from_the_preconditioner():
    calls = []

    def counted(v):
        jax.debug.callback(lambda: calls.append(1))
        return FAST(v)

    def total(scales):
        fun = lambda u, scale: poisson_energy(u, scale * SOURCE)  # noqa: E731
        method = cj.newton(preconditioner=counted)
        return cj.minimize_batch(fun, ZEROS, scales, method=method, in_axes=(None, 0)).x.sum()

    _, pull = jax.vjp(total, np.array([1.0, 2.0]))
    jax.effects_barrier()
    calls.clear()
    np.testing.assert_allclose(pull(1.0)[0], FAST(SOURCE).sum() / (SIDE + 1) ** 2)
    jax.effects_barrier()
    assert 0 < len(calls) < 30


@pytest.mark.slow
def test_auto_ends_as_soon_as_lbfgs_where_g_lies_in_two_eigenvectors():
    source, options = sources(SIDE)["two modes"], {"gtol": 1e-10, "certify": False}
    ours, plain = (
        cj.minimize(poisson_energy, ZEROS, source, m, **options) for m in ("auto", "lbfgs")
    )
    assert ours.success and ours.num_evals <= plain.num_evals + 1 < 10


@pytest.mark.every_jax
@pytest.mark.slow
def test_it_lowers_for_accelerators_with_no_call_to_the_host():
    def solve_in_a_box(u, source):
        return cj.minimize(nonlinear_energy, u, source, "newton", bounds=(0, 1)).x

    inputs = ZEROS.astype("float32"), SOURCE.astype("float32")
    text = exported(solve_in_a_box, *inputs, platforms=("cuda", "tpu"))
    assert "stablehlo.while" in text and "callback" not in text


def test_wrong_use():
    with pytest.raises(ValueError, match="Give only one"):
        cj.auto(initial=1.0, preconditioner=1.0)
    with pytest.raises(ValueError, match=r"preconditioner has shape \(3,\)"):
        solve(cj.newton(preconditioner=np.ones(3)))
    with pytest.raises(ValueError, match="implicit derivatives only"):
        solve("newton", differentiate="unrolled", max_steps=5)
