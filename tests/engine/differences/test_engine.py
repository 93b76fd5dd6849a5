"""Solves with `grad="differences"`."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conicjax as cj
from conicjax.core.layout import Layout
from conicjax.core.method import Point
from conicjax.engine.certificate.claim import Oracle
from conicjax.engine.engine import is_claimed, is_running
from conicjax.engine.host_loop import call_lightly, repeat_in_python
from conicjax.engine.loop import make_engine
from conicjax.engine.objective import Outputs
from conicjax.engine.options import read_options
from conicjax.engine.review import review

START = [-1.2, 1.0]


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def ripple(x):
    return jnp.sin(1e15 * x[0] + 1e3 * jnp.sin(3e14 * x[1]))


FUNCTIONS = {
    "rosenbrock": rosenbrock,
    "cancelling": lambda x: jnp.sum(jnp.cosh(x) - 1) + (x[0] - x[1]) ** 2,
    "logarithm": lambda x: jnp.sum(x - 10 * jnp.log(x)),
    "zero at the start": lambda x: jnp.sum(x**2) - 2,
    "edge": lambda x: jnp.sum(x**1.5 - x),
    "quartic": lambda x: jnp.sum(x**4),
    "unused": lambda x: (x[0] - 1) ** 2,
    "float32 inside": lambda x: rosenbrock(x.astype(np.float32)).astype(x.dtype),
    "noisy": lambda x: rosenbrock(x) + 1e-10 * ripple(x),
    "linear": lambda x: -x[0],
    "nan": lambda x: x[0] * jnp.nan,
    "isolated": lambda x: jnp.where(jnp.all(x == 1), x[0], jnp.nan),
    "cliff": lambda x: jnp.where(x[0] < 0, jnp.sum((x - 1) ** 2), jnp.nan),
}


def fun(x, which, c, s, shift, offset):
    return c * (jax.lax.switch(which, list(FUNCTIONS.values()), (x - shift) / s) + offset), x


# At the noise floor, an outcome can turn on the last bits. One loop keeps those from depending
# on which tests ran before.
def solve(name, x0, c=1.0, s=1.0, shift=0.0, offset=0.0, *, max_evals=5000, max_steps=1000):
    """One compilation serves every call. The result's x is in the function's own units."""
    args = (list(FUNCTIONS).index(name), c, s, shift, offset)
    options = {"max_evals": max_evals, "max_steps": max_steps, "has_aux": True}
    result = cj.minimize(
        fun, shift + s * np.array(x0, float), args, loop="fused", grad="differences", **options
    )
    result = jax.device_get(result)
    return result.replace(x=(result.x - shift) / s)


def has_nan(tree):
    return any(np.isnan(leaf).any() for leaf in jax.tree.leaves(tree))


@pytest.mark.parametrize(
    ("name", "x0", "units", "minimiser", "error"),
    [
        ("rosenbrock", START, {}, 1, 1e-7),
        ("rosenbrock", START, {"c": 1e-20}, 1, 1e-7),
        ("rosenbrock", START, {"c": 1e20, "s": 1e9}, 1, 1e-7),
        ("rosenbrock", START, {"s": 1e-9}, 1, 1e-7),
        ("rosenbrock", START, {"shift": 1e4}, 1, 1e-3),
        ("rosenbrock", START, {"offset": 1.0}, 1, 1e-6),
        ("rosenbrock", START, {"offset": 1e6}, 1, 1e-4),
        ("rosenbrock", [0, 0], {"s": 1e-9}, 1, 1e-7),
        ("rosenbrock", [0, 0], {"s": 1e9}, 1, 1e-7),
        ("rosenbrock", [1e-10, 1e-10], {}, 1, 1e-7),
        ("rosenbrock", [1, 1], {}, 1, 1e-9),
        ("cancelling", [1, 2], {}, 0, 1e-7),
        ("logarithm", [1e-3, 100], {}, 10, 1e-6),
        ("zero at the start", [1, 1], {}, 0, 1e-7),
        ("edge", [0, 0], {}, 4 / 9, 1e-7),
        ("quartic", [1, 2], {}, 0, 1e-5),
        ("unused", [3, 1], {}, 1, 1e-7),
        ("float32 inside", START, {}, 1, 1e-3),
        ("noisy", START, {}, 1, 1e-4),
    ],
)
def test_default_solves_succeed_whatever_the_scale_and_the_noise(name, x0, units, minimiser, error):
    result = solve(name, x0, **units)
    # A sum that cancels to 0 is a staircase there, on which the certificate often fails.
    assert result.success or (name == "cancelling" and result.status == cj.Status.SEARCH_FAILED)
    np.testing.assert_allclose(result.x, minimiser, rtol=0, atol=error)
    # Where f is coarser than its dtype says, the count at the floor is a matter of luck.
    assert result.num_evals < (4000 if name == "float32 inside" else 800)
    assert not has_nan(result)


def test_failures_are_named():
    assert solve("linear", START).status == cj.Status.UNBOUNDED
    assert solve("isolated", [1, 1]).status == cj.Status.NONFINITE
    assert not solve("cliff", START).success
    for result in (solve("nan", START), solve("rosenbrock", [np.nan, 1])):
        assert (result.status, result.num_evals) == (cj.Status.NONFINITE, 1)


def test_limits_are_exact_and_no_gradient_is_claimed_too_soon():
    full = solve("rosenbrock", START, offset=1.0)
    gradient = jax.jit(jax.grad(rosenbrock))
    for limit in range(1, full.num_evals):
        result = solve("rosenbrock", START, offset=1.0, max_evals=limit)
        assert (result.status, result.num_evals) == (cj.Status.MAX_EVALS, limit)
        assert result.value == pytest.approx(rosenbrock(result.x) + 1, rel=1e-13)
        np.testing.assert_array_equal(result.aux, result.x)
        assert not has_nan(result)
        if limit < 5:
            np.testing.assert_array_equal(result.x, START)
            np.testing.assert_array_equal(result.grad, np.inf)
        else:
            np.testing.assert_allclose(result.grad, gradient(result.x), rtol=1e-3, atol=1e-4)
    unmoved = solve("rosenbrock", START, max_steps=0)
    assert (unmoved.status, unmoved.num_evals) == (cj.Status.MAX_STEPS, 5)
    np.testing.assert_allclose(unmoved.grad, [-215.6, -88], rtol=1e-8)


@functools.cache
def compiled(like):
    return jax.jit(like.ask), jax.jit(like.tell)


def drive(engine, function, x0):
    """Run an engine from the host. Returns its last state and every point evaluated."""
    ask, tell = compiled(type(engine))
    zero = np.zeros((), x0.dtype)
    state, points = engine.init(jnp.asarray(x0), Outputs(zero, None)), []

    def turn(state):
        x = np.asarray(ask(engine, state))
        f = np.asarray(function(x), x0.dtype)
        return tell(engine, state, Point(x, f, np.zeros_like(x)), Outputs(f, None)), x

    def evaluate(x, _):
        points.append(x := np.asarray(x))
        return Point(x, np.asarray(function(x), x0.dtype), np.zeros_like(x)), 1

    while is_running(state):
        if is_claimed(state):
            state = review(engine, state, Oracle(evaluate, None, call_lightly, repeat_in_python))
        else:
            state, x = turn(state)
            points.append(x)
    assert len(points) == state.summary.num_evals
    # The lanes of a batch go on turning after they finish.
    chex.assert_trees_all_equal(turn(turn(state)[0])[0].summary, state.summary)
    return state, np.array(points)


def engine_for(method, x0, **options):
    layout = Layout.of(x0)
    return make_engine(method, read_options(grad="differences", **options), layout, layout.dtype)


def test_the_methods_diagonal_sets_the_intervals_and_rejected_trials_cost_one_evaluation():
    x0 = np.array(START)
    engine = engine_for(cj.projection_free(exact=True), x0, max_steps=200, history=True)
    state, points = drive(engine, lambda x: rosenbrock(x) + 1, x0)
    np.testing.assert_allclose(state.summary.best.x, 1, atol=1e-7)
    assert state.summary.status in (cj.Status.CONVERGED, cj.Status.PRECISION_LIMIT)
    assert len(points) <= 1.5 * 177  # the paper's Table 4
    assert state.summary.history.value[0] == rosenbrock(x0) + 1

    # A trial that is followed at once by another, and not by a probe of the first variable.
    trials = np.flatnonzero((np.abs(np.diff(points, axis=0)) > 1e-3).all(axis=1))
    assert (np.diff(trials) == 1).any()

    # The sixth step's forward probe in x₁ is at 2√(E/κ), with κ from the method as it was before.
    before, after = (
        drive(engine.replace(max_steps=jnp.int32(k)), lambda x: rosenbrock(x) + 1, x0)
        for k in (5, 6)
    )
    kappa = engine.method.hessian_diagonal(before[0].method)[0]
    trial, probe, _ = after[1][-3:]
    h = 2 * np.sqrt(after[0].differences.estimate.error / kappa)
    assert abs(probe[0] - trial[0]) == pytest.approx(h, rel=1e-3)


INF = np.inf


@pytest.mark.parametrize(
    ("lower", "upper", "minimiser"),
    [
        ([-2, -2], [0.5, 2], [0.5, 0.25]),
        ([-INF, 1], [1, INF], [1, 1]),  # the minimiser is a corner, with no gradient there
        ([0.7, -INF], [0.7, INF], [0.7, 0.49]),
        ([0.7, -1], [0.7 + 1e-9, 1], [0.7, 0.49]),  # narrower than any interval
        ([2, 3], [2, 3], [2, 3]),
    ],
)
def test_no_probe_leaves_the_box(lower, upper, minimiser):
    x0, box = np.array([0.3, 1.5]), (np.array(lower, float), np.array(upper, float))
    state, points = drive(engine_for(cj.auto(), x0, bounds=box), rosenbrock, x0)
    assert ((box[0] <= points) & (points <= box[1])).all()
    assert state.summary.status in (cj.Status.CONVERGED, cj.Status.PRECISION_LIMIT)
    np.testing.assert_allclose(state.summary.best.x, minimiser, atol=1e-6)
    if lower[0] == upper[0]:
        first = drive(engine_for(cj.auto(), x0, bounds=box, max_steps=0), rosenbrock, x0)[1]
        assert len(first) == 1 + 2 * np.sum(box[0] < box[1])


def test_float32_with_a_coarser_leaf_and_bounds_under_vmap():
    def bowl(p):
        return jnp.sum((p["a"] - 0.7) ** 2) + 3 * (p["b"].astype(np.float32) - 2) ** 2

    def run(a):
        return cj.minimize(bowl, {"a": a, "b": jnp.bfloat16(5)}, grad="differences", bounds=(0, 6))

    result = jax.vmap(run)(np.array([[0, 3], [np.nan, 1]], np.float32))
    np.testing.assert_array_equal(result.success, [True, False])
    assert result.num_evals[1] == 1
    np.testing.assert_allclose(result.x["a"][0], 0.7, atol=1e-2)
    assert abs(float(result.x["b"][0]) - 2) < 0.02
    assert not any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(result))
