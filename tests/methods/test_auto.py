"""The parts of the default method, each against an identity, and what they add up to."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import conicjax as cj
from conicjax.core.method import Point
from conicjax.curvature.base import Move
from conicjax.curvature.corrections import corrected_pair, value_factor
from conicjax.curvature.diagonal import Diagonal, Wary, guess_diagonal, learn_diagonal
from conicjax.curvature.storage import DenseStorage, LimitedStorage, SecantPair
from tests import quick
from tests.methods.driver import drive, solve

seeds = st.integers(0, 2**31)


def spd(rng, n):
    factor = rng.normal(size=(n, n))
    return factor @ factor.T + np.eye(n)


init = jax.jit(lambda storage, x: storage.init(x))
add = jax.jit(lambda storage, state, pair, clear: storage.add(state, pair, clear))
apply = jax.jit(lambda storage, state, d, v: storage.apply(state, lambda q: d * q, v))
correct, guess = jax.jit(corrected_pair), jax.jit(guess_diagonal)


@functools.partial(jax.jit, static_argnames="wary")
def learn(diagonal, pair, wary):
    return learn_diagonal(diagonal, pair, Wary(pair, early=jnp.asarray(False)) if wary else None)


@pytest.mark.parametrize(("storage", "kept"), [(DenseStorage(), 7), (LimitedStorage(memory=3), 3)])
@given(seed=seeds)
def test_a_storage_holds_the_bfgs_matrix_of_its_pairs(storage, kept, seed):
    rng, n = np.random.default_rng(seed), 5
    diagonal, v = rng.uniform(0.1, 2, n), rng.normal(size=n)
    state, pairs = init(storage, np.zeros(n)), []
    for k in range(10):
        s = rng.normal(size=n)
        y, rejected, clear = spd(rng, n) @ s, k == 7, k == 2
        state = add(storage, state, SecantPair(s, y, np.float64(0.0 if rejected else s @ y)), clear)
        pairs = ([] if clear else pairs) + ([] if rejected else [(s, y)])
    h = np.diag(diagonal)
    for s, y in pairs[-kept:]:
        factor = np.eye(n) - np.outer(s, y) / (s @ y)
        h = factor @ h @ factor.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(apply(storage, state, diagonal, v), h @ v, atol=1e-10)


def test_the_value_factor_gives_a_cubic_its_curvature_at_the_end():
    f = np.polynomial.Polynomial([3, -2, 1, 0.25])
    b = f.deriv()(1) - f.deriv()(0)
    rho = float(jax.jit(value_factor)(f(0) - f(1), f.deriv()(0), b, 0.0))
    assert rho * b == pytest.approx(f.deriv(2)(1))


@given(seeds)
def test_on_a_quadratic_a_corrected_pair_is_conjugate_and_still_a_secant(seed):
    rng = np.random.default_rng(seed)
    hessian, (x, s, last) = spd(rng, 4), rng.normal(size=(3, 4))
    old, new = (Point(z, z @ hessian @ z / 2, hessian @ z) for z in (x, x + s))
    move = Move(old, new, s, 1.0, 0.0)
    before = SecantPair(last, hessian @ last, last @ hessian @ last)
    pair, _, is_quadratic = jax.device_get(correct(move, before))
    assert is_quadratic
    np.testing.assert_allclose(pair.s @ hessian @ last, 0, atol=1e-9)
    np.testing.assert_allclose(pair.y, hessian @ pair.s, atol=1e-9)
    np.testing.assert_allclose(pair.b, pair.s @ pair.y)


def test_the_first_diagonal_follows_units_but_not_chance():
    units = 2.0 ** np.array([-20, 0, 20])
    np.testing.assert_allclose(guess(3 * units, 5 / units), units**2)
    x, g = np.random.default_rng(0).normal(size=(2, 1000))
    np.testing.assert_array_equal(guess(x, g), 1)


@pytest.mark.parametrize("wary", [False, True])
def test_the_diagonal_learns_a_separable_hessian(wary):
    rng, hessian = np.random.default_rng(0), np.geomspace(1, 1e4, 20)
    diagonal = Diagonal(np.ones(20), np.ones(()))
    for _ in range(60):
        s = rng.normal(size=20) / np.sqrt(hessian)
        diagonal = learn(diagonal, SecantPair(s, hessian * s, s @ (hessian * s)), wary=wary)
    np.testing.assert_allclose(hessian * np.asarray(diagonal.d), 1, rtol=0.01)


def test_a_diagonal_that_is_only_noise_is_flattened():
    rng = np.random.default_rng(0)
    diagonal = Diagonal(np.exp(0.2 * rng.normal(size=500)), np.zeros(()))
    for s in rng.normal(size=(10, 500)):
        y = 2.5 * s - np.roll(s, 1) - np.roll(s, -1)
        diagonal = learn(diagonal, SecantPair(s, y, s @ y), wary=True)
    assert np.std(np.log(diagonal.d)) < 0.03


@pytest.mark.slow
def test_coupled_variables_of_one_scale_cost_no_more_than_under_lbfgs():
    def roughness(x, y):
        return jnp.sum((x - y) ** 2) / 2 + jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 0.01))

    y = np.sign(np.sin(np.arange(20_000) / 700)) + 0.3 * np.random.default_rng(0).normal(
        size=20_000
    )
    auto, lbfgs = (solve(name, roughness, y, (y,), gtol=1e-6) for name in ("auto", "lbfgs"))
    assert auto.success and auto.num_evals <= lbfgs.num_evals
    assert "auto, as L-BFGS with 5 pairs" in str(auto)


@pytest.mark.parametrize("strength", [0.9, 10.0, 100.0])
def test_a_conic_is_recognised(strength):
    counts = []
    for seed in range(9):
        problem = cj.problems.random_conic(10, strength=strength, seed=seed)
        run = drive(cj.auto(conic=True), problem.fun, problem.x0, problem.args, 300)
        error = np.linalg.norm(run.x - problem.minimiser, axis=1)
        assert error[-1] < 1e-6 * error[0]
        counts.append(run.evaluations[np.argmax(error < 1e-6 * error[0])])
    assert np.median(counts) <= (20 if strength < 1 else 35)


@pytest.mark.parametrize(("initial", "bounds"), [(2.0, None), (None, (0, 1))])
def test_the_conic_takeover_refuses_what_it_cannot_heed(initial, bounds):
    with pytest.raises(ValueError, match="neither bounds nor initial"):
        cj.minimize(jnp.sum, np.ones(2), method=cj.auto(initial=initial, conic=True), bounds=bounds)


def test_a_printed_result_names_what_auto_chose():
    def bowl(x):
        return jnp.sum((x - 0.5) ** 2)

    def choice(fun, n):
        return jax.eval_shape(cj.Solver(fun, bounds=(0, 1)).init, np.ones(n)).method.description

    printed = str(solve("auto", bowl, np.ones(4), gtol=1e-8))
    assert printed.splitlines()[-1].split(maxsplit=1) == ["method", "auto, as dense BFGS"]
    assert choice(bowl, 40) == "auto, as L-BFGS with 10 pairs"
    assert choice(cj.sum_of_squares(jnp.sinh), 4) == "auto, as levenberg_marquardt"


def test_features_in_raw_units_give_the_fit_of_standardised_ones_at_a_few_times_the_cost():
    rng = np.random.default_rng(0)
    standard = 1 + rng.normal(size=(300, 30))
    counts = rng.poisson(np.exp(standard @ rng.normal(size=30) / 10))

    def poisson(w, features):
        return jnp.sum(jnp.exp(features @ w) - counts * (features @ w))

    raw, plain = (
        quick.minimize(poisson, np.zeros(30), (standard * units,))
        for units in (np.logspace(-2, 4, 30), 1.0)
    )
    assert raw.value == pytest.approx(float(plain.value), rel=1e-12)
    assert raw.num_evals < 5 * plain.num_evals


def numbers_kept(fun, n):
    state = jax.eval_shape(cj.Solver(fun, certify=False).init, jax.ShapeDtypeStruct((n,), float))
    return sum(leaf.size for leaf in jax.tree.leaves(state.engine.method))


def test_memory_is_linear_in_the_size_of_a_large_problem():
    state = jax.eval_shape(cj.Solver(lambda x: jnp.sum(x**4)).init, np.zeros(5000))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 35 * 5000


def test_storage_is_weighed_against_the_cost_of_the_objective():
    def fit(x):
        return jnp.sum((jnp.ones((1000, x.size)) @ x) ** 2)

    def simulate(x):
        return jnp.sum(jax.lax.scan(lambda v, _: (jnp.tanh(v), None), x, length=50)[0])

    assert all(numbers_kept(lambda x: jnp.sum(x**4), n) < 30 * n for n in (100, 500))
    assert numbers_kept(lambda x: jnp.sum(x**4), 30) > 2 * 30**2
    assert min(numbers_kept(fit, 500), numbers_kept(simulate, 500)) > 2 * 500**2
    assert 160 * 5000 < numbers_kept(fit, 5000) < 170 * 5000
    assert numbers_kept(fit, 20_000) < 20 * 20_000


def test_a_state_keeps_its_storage_when_the_data_grow():
    solver = cj.Solver(lambda x, data: jnp.mean((data @ x - 1) ** 2), certify=False)
    few, many = (jax.ShapeDtypeStruct((rows, 300), float) for rows in (2, 2000))
    state = jax.eval_shape(solver.init, np.zeros(300), few)
    stepped = jax.eval_shape(solver.step, state, many)
    assert jax.tree.leaves(stepped) == jax.tree.leaves(state)
