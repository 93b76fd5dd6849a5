"""Sparse least squares and roots, from the call to the derivative."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import conicjax as cj
from benchmarks.large import peers
from benchmarks.large.problems import fast_poisson_solver, pose_graph, pose_residuals
from conicjax.core.layout import Layout
from conicjax.inputs.call import read_inputs

GRAPH = pose_graph(120)
POSES = cj.sum_of_squares(pose_residuals, sparsity=GRAPH.sparsity)
N = 400


@functools.cache
def fitted():
    return cj.minimize(POSES, GRAPH.x0, GRAPH.data)


def pattern_found(residuals, *args):
    inputs = read_inputs(cj.sum_of_squares(residuals), np.zeros(N), args)
    return inputs.objective(Layout.of(inputs.x0)).pattern


def bratu(u, strength):
    p, h = jnp.pad(u, 1), 1 / (len(u) + 1)
    around = p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2]
    return 4 * u - around - h * h * strength * jnp.exp(u)


def grid_pattern(side):
    line = scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line)


@pytest.mark.every_jax
@pytest.mark.parametrize(
    "coupling",
    [
        pytest.param(lambda a, b: a * b, id="0 at the start"),
        pytest.param(lambda a, b: a + jax.nn.relu(b - 9), id="a branch not taken"),
        pytest.param(lambda a, b: a + jnp.exp(-1e4 * (b + 2) ** 2), id="an underflow"),
        pytest.param(lambda a, b: jnp.sqrt(-a) + jnp.log(-b), id="outside the domain"),
    ],
)
@pytest.mark.slow
def test_no_entry_is_lost(coupling):
    pattern = pattern_found(lambda x: coupling(x[:-1], x[1:]))
    expected = np.eye(N - 1, N) + np.eye(N - 1, N, 1)
    np.testing.assert_array_equal([pattern.columns, pattern.rows], expected.T.nonzero())


@pytest.mark.every_jax
@pytest.mark.slow
def test_new_indices_give_a_new_pattern_and_traced_ones_give_none():
    def shuffled(x, places, weights):
        return weights * x[places]

    for places in (np.arange(N), np.arange(N)[::-1]):
        pattern = pattern_found(shuffled, places, np.zeros(N))
        np.testing.assert_array_equal(places[pattern.rows], pattern.columns)
    seen = []
    jax.eval_shape(lambda w: seen.append(pattern_found(shuffled, places, w)), np.ones(N))
    jax.eval_shape(lambda p: seen.append(pattern_found(shuffled, p, np.ones(N))), places)
    assert seen[0].rows.tolist() == pattern.rows.tolist() and seen[1] is None


def test_a_dense_jacobian_has_no_pattern():
    assert pattern_found(lambda x: x - jnp.mean(x)) is None


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_pose_graph_agrees_with_gauss_newton_on_spsolve():
    expected, steps = peers.gauss_newton(GRAPH)
    found = cj.least_squares(pose_residuals, GRAPH.x0, GRAPH.data)
    for result in (fitted(), found):
        assert result.success and result.num_steps <= steps + 2
        np.testing.assert_allclose(result.x, expected, atol=1e-6)
    assert "sparse factorisation" in repr(found)


@pytest.mark.slow
def test_a_pose_graph_in_float32_is_the_fit():
    graph = pose_graph(1000)
    data = (*graph.data[:2], graph.data[2].astype("float32"))
    result = cj.least_squares(pose_residuals, graph.x0.astype("float32"), data)
    assert result.success
    np.testing.assert_allclose(result.x, peers.gauss_newton(graph)[0], atol=1e-2)


@pytest.mark.slow
def test_standard_errors_are_those_of_the_dense_matrix():
    errors = cj.covariance(POSES, fitted(), GRAPH.data)
    dense = cj.covariance(cj.sum_of_squares(pose_residuals), fitted(), GRAPH.data)
    assert errors.valid and errors.matrix is None and dense.matrix.shape == (357, 357)
    np.testing.assert_allclose(errors.standard_error, dense.standard_error, rtol=1e-7)


@pytest.mark.slow
def test_a_graph_with_no_fixed_pose_is_fitted_but_has_no_errors():
    def loose(x, first, second, motions):
        return pose_residuals(x, first + 1, second + 1, motions)

    x0 = np.vstack([np.zeros(3), GRAPH.x0])
    columns = np.outer(np.repeat(GRAPH.data[0] == 0, 3), np.ones(3))
    fun = cj.sum_of_squares(loose, sparsity=scipy.sparse.hstack([columns, GRAPH.sparsity]))
    result = cj.minimize(fun, x0, GRAPH.data)
    assert result.success and result.value == pytest.approx(float(fitted().value), rel=1e-10)
    assert abs(result.x).max() < 100 and not cj.covariance(fun, result, GRAPH.data).valid


@pytest.mark.slow
@pytest.mark.every_jax
def test_the_derivative_under_jit_with_traced_indices():
    @jax.jit
    def end(motions, first, second):
        return cj.minimize(POSES, GRAPH.x0, (first, second, motions)).x[-1, 0]

    *edges, motions = GRAPH.data
    change = 1e-5 * np.random.default_rng(0).standard_normal(motions.shape)
    ends = [
        peers.gauss_newton(GRAPH._replace(data=(*edges, motions + h)))[0] for h in (change, -change)
    ]
    slope = np.sum(jax.grad(end)(motions, *edges) * change)
    assert slope == pytest.approx((ends[0] - ends[1])[-1, 0] / 2, rel=1e-3)


@pytest.mark.slow
def test_bounds_and_a_robust_loss_agree_with_the_dense_method():
    options = {"loss": "soft_l1", "bounds": (None, 0.95 * float(fitted().x.max()))}
    fit = functools.partial(cj.least_squares, pose_residuals, GRAPH.x0, GRAPH.data, **options)
    result, dense = fit(sparsity=GRAPH.sparsity, loop="host"), fit("levenberg_marquardt")
    assert result.success and result.num_steps < 100 and result.x.max() == options["bounds"][1]
    assert result.value == pytest.approx(float(dense.value), rel=1e-9)


@pytest.mark.slow
def test_a_state_keeps_its_form_where_traced_indices_hide_the_pattern():
    solver = cj.Solver(cj.sum_of_squares(pose_residuals))
    state = solver.init(GRAPH.x0, *GRAPH.data)
    after = jax.eval_shape(solver.step, state, *GRAPH.data)
    assert jax.tree.structure(after) == jax.tree.structure(state)
    like = jax.eval_shape(solver.init, GRAPH.x0, *GRAPH.data)
    restored = cj.upgrade_state(jax.tree.leaves(state), like)
    np.testing.assert_array_equal(solver.result(solver.run(restored, *GRAPH.data)).x, fitted().x)


@pytest.mark.slow
@pytest.mark.parametrize("solve", [cj.least_squares, cj.root])
def test_an_entry_that_shows_only_later_is_no_success(solve):
    def late(x):
        return x - 2 + jnp.roll(jax.nn.relu(x - 1), 1) / 4

    result = solve(late, np.zeros(5), sparsity=np.eye(5))
    assert result.status == cj.Status.WRONG_SPARSITY and "sparsity" in repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sparsity": np.eye(4)}, "lacks an entry of the Jacobian in row 0, and in 3 more"),
        ({"sparsity": np.eye(3)}, "4 residuals and 4 variables"),
        ({"sparsity": np.ones((4, 4)), "grad": "differences"}, "does not work with this grad="),
    ],
)
def test_wrong_use(options, message):
    with pytest.raises(ValueError, match=message):
        cj.least_squares(lambda x: x + jnp.roll(x, 1), np.ones(4), **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", cj.newton(preconditioner=fast_poisson_solver(48))])
def test_a_large_root_and_its_derivative(method):
    def solve(strength):
        result = cj.root(bratu, np.zeros((48, 48)), strength, method)
        return result.x, result

    _, slope, result = jax.jvp(solve, (6.0,), (1.0,), has_aux=True)
    assert result.success and result.num_steps <= 8 and abs(bratu(result.x, 6.0)).max() < 1e-13
    np.testing.assert_allclose(jax.jvp(bratu, (result.x, 6.0), (slope, 1.0))[1], 0, atol=1e-12)


@pytest.mark.slow
def test_a_batch_of_sparse_systems_of_which_one_has_no_root():
    fun = cj.equations(bratu, sparsity=grid_pattern(8))
    result = cj.minimize_batch(fun, np.zeros((8, 8)), np.array([1.0, 6, 8]), in_axes=(None, 0))
    assert result.success.tolist() == [True, True, False]
    assert abs(bratu(result.x[1], 6.0)).max() < 1e-13


@pytest.mark.slow
def test_a_long_line_whose_rows_cancel_is_a_root():
    result = cj.root(
        lambda u: jnp.diff(jnp.pad(u, 1), 2) * 20_001**2 + jnp.exp(u), np.zeros(20_000)
    )
    assert result.success and result.x.max() == pytest.approx(0.140539, abs=1e-6)
