"""Implicit derivatives, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jacfwd, jacrev, lax
from numpy.testing import assert_allclose, assert_array_equal

import conicjax as cj
from conicjax.autodiff.linear_solve import DIRECT_LIMIT

LN2 = np.log(2.0)
# The derivatives depend on neither the method nor the certificate, and these compile soonest.
BARE = {"method": "cg", "certify": False}


def tilted(x, t, exp=jnp.exp):
    """Its minimiser is log t, where its value is t − t log t."""
    return exp(x) - t * x


def at(x, fun, *args, gtol=1e-5, **options):
    """A solve that starts at its minimiser. With no loop, it compiles in a fraction of the time."""
    solver = cj.Solver(fun, gtol=gtol, **BARE | options)
    return solver.result(solver.init(x, *args))


def test_ridge_regression_matches_its_closed_form():
    rng = np.random.default_rng(0)
    a, y, rows = rng.normal(size=(12, 3)), rng.normal(size=12), np.arange(10)

    def fit(penalty, y):
        def loss(w, penalty, rows, name):
            residual = (a @ w[name] - y)[rows]
            return jnp.sum(residual**2) + penalty * jnp.sum(w[name] ** 2), (residual[0], rows)

        x0, args = {"w": np.zeros(3)}, (penalty, rows, "w")
        result = cj.minimize(loss, x0, args, has_aux=True, gtol=1e-10, **BARE)
        return jnp.r_[result.x["w"], result.value, result.aux[0], result.grad["w"]]

    def closed_form(penalty, y):
        w = jnp.linalg.solve(a[:10].T @ a[:10] + penalty * np.eye(3), a[:10].T @ y[:10])
        residual = a[:10] @ w - y[:10]
        return jnp.r_[w, residual @ residual + penalty * w @ w, residual[0], np.zeros(3)]

    got, wanted = (jax.jit(jacrev(f, (0, 1)))(0.7, y) for f in (fit, closed_form))
    assert_allclose(np.c_[got], np.c_[wanted], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jacfwd, jacrev])
def test_two_orders_of_derivative_where_a_failed_lane_is_nan_and_spoils_no_other(mode):
    starts, offsets = np.array([LN2, 0.0, np.nan, LN2]), np.array([0, 0, 0, np.nan])

    def solve(t):
        def lane(x0, offset):
            def fun(x, half):
                return tilted(x, (half + t / 2 + offset) ** 2 / 2), x * t

            result = at(x0, fun, t / 2, has_aux=True)
            masked = jnp.where(result.success, result.x, 0)
            return jnp.stack([result.x, result.value, result.aux, masked])

        return jax.vmap(lane)(starts, offsets)

    second, first = jax.jit(mode(lambda t: (mode(solve)(t),) * 2, has_aux=True))(2.0)
    # With x = log(t²/2), the value is t²(1 − x)/2.
    assert_allclose(first[0], [1, -2 * LN2, LN2 + 2, 1])
    assert_allclose(second[0], [-0.5, -LN2 - 2, 1, -0.5])
    for failed in (first[1:], second[1:]):
        assert np.isnan(np.asarray(failed)[:, :2]).all()
        assert_array_equal(np.asarray(failed)[:, 3], 0)


def test_only_the_derivative_of_x_needs_a_linear_solve():
    def solve(t, loop="auto"):
        return at(LN2, tilted, t, loop=loop)

    def program(field, loop):
        return jax.jit(jax.grad(lambda t: getattr(solve(t, loop), field))).lower(2.0).as_text()

    assert "potrf" in program("x", "fused")
    assert "potrf" not in program("value", "fused")
    kernels = [program(field, "kernel").count("@conicjax_kernel") for field in ("x", "value")]
    assert kernels[0] == kernels[1] + 1
    assert "cholesky" not in str(jax.make_jaxpr(solve)(2.0))


def test_singular_hessians_give_the_least_norm_or_nan():
    def fun(x, t, kind):
        unused, slanted = (x[0] - t) ** 2, (x[0] + 2 * x[1] - t) ** 2
        curved, cusp = (x[0] * x[1] - t) ** 2, (x[0] - t) ** 2 + x[1] ** 4 - (t - 2) * x[1]
        return jnp.stack([unused, slanted, curved, cusp])[kind]

    # The third is slightly off its valley, where the Hessian is not quite singular.
    points = np.array([[2, 7], [0, 1], [1 + 1e-10, 2], [2, 0]])
    slopes = jax.vmap(lambda x, kind: jacrev(lambda t: at(x, fun, t, kind).x)(2.0))
    got = jax.jit(slopes)(points, np.arange(4))
    assert_allclose(got[:3], [[1, 0], [0.2, 0.4], [0.4, 0.2]], atol=1e-9)
    assert np.isnan(got[3, 1])


def test_active_variables_follow_their_bounds_and_the_others_adjust():
    h = np.array([[2, 1, 0.5, 0.2], [1, 3, 1, 0.1], [0.5, 1, 2, 0.3], [0.2, 0.1, 0.3, 1]])

    def fun(x, t):
        return x @ h @ x / 2 - t * np.array([-5, 1, 9, 4]) @ x

    def solve(p):
        t, low, high, fixed = p
        lower, upper = jnp.stack([low, low, -np.inf, fixed]), jnp.stack([np.inf, high, high, fixed])
        x = lax.stop_gradient(closed_form(p)[:4])
        result = at(x, fun, t, method="lbfgs", bounds=(lower, upper))
        return jnp.r_[result.x, result.value, result.grad]

    def closed_form(p):
        t, low, high, fixed = p
        x = jnp.stack([low, (t - low - high - 0.1 * fixed) / 3, high, fixed])
        return jnp.r_[x, fun(x, t), jax.grad(fun)(x, t)]

    p = np.array([1.0, -0.5, 1.0, 0.3])
    assert_allclose(jax.jit(jacrev(solve))(p), jax.jit(jacrev(closed_form))(p), atol=1e-8)


def test_a_large_problem_is_solved_without_its_matrix():
    n = DIRECT_LIMIT + 50
    y, weights = np.sin(np.arange(n) / 9), np.cos(np.arange(n))

    def smooth(x, t):
        return jnp.sum((x - y) ** 2) + t * jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 0.01))

    def score(t):
        return weights @ cj.minimize(smooth, y, (t,), "lbfgs", gtol=1e-12, certify=False).x

    program = jax.jit(jax.value_and_grad(score)).lower(1.0)
    assert f"{n}x{n}" not in program.as_text()
    run, h = program.compile(), 1e-4
    assert_allclose(run(1.0)[1], (run(1 + h)[0] - run(1 - h)[0]) / (2 * h), rtol=1e-5)


@pytest.mark.slow
def test_complex_and_float32_leaves_keep_their_dtypes():
    def fun(x, c, t):
        return jnp.sum(jnp.abs(x["z"] - c**2) ** 2) + tilted(x["u"], t)

    def solve(c, t):
        x = at({"z": np.complex64(-3 + 4j), "u": np.float32(LN2)}, fun, c, t).x
        return x["z"].imag * x["u"]

    args = np.complex64(1 + 2j), np.float32(2)
    wanted = jax.grad(lambda c, t: (c**2).imag * jnp.log(t), (0, 1))(*args)
    derivative = jax.jit(jax.grad(solve, (0, 1)))
    with jax.numpy_rank_promotion("raise"):
        got = derivative(*args)
    assert [leaf.dtype for leaf in got] == [np.complex64, np.float32]
    assert_allclose(got, wanted, rtol=1e-5)
    with jax.enable_x64(False):
        exported = jax.export.export(derivative, platforms=["cuda", "tpu"])(*args)
    assert "f64" not in exported.mlir_module()


def exp_by_loop(x):
    return lax.while_loop(
        lambda c: c[0] < 4, lambda c: (c[0] + 1, c[1] * jnp.exp(x / 4)), (0, 1.0)
    )[1]


@jax.custom_vjp
def exp_by_pullback(x):
    return jnp.exp(x)


exp_by_pullback.defvjp(lambda x: (exp_by_pullback(x), x), lambda x, c: (c * jnp.exp(x),))


def exp_on_host(x):
    return jax.pure_callback(np.exp, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")


@jax.custom_jvp
def exp_with_one_derivative(x):
    return exp_on_host(x)


exp_with_one_derivative.defjvp(lambda x, dot: (exp_on_host(*x), exp_on_host(*x) * dot[0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("exp", "grad", "mode"),
    [
        (exp_by_loop, "forward", jacrev),
        (exp_by_pullback, "reverse", jacfwd),
        (jnp.exp, lambda x, t: jnp.exp(x + t - 2) - t, jacrev),
    ],
    ids=["forward only", "reverse only", "supplied"],
)
def test_any_source_of_gradients_serves_either_mode(exp, grad, mode):
    def solve(t):
        result = at(LN2, lambda x, t: exp(x + t - 2) - t * x, t, grad=grad)
        return jnp.stack([result.x, result.value])

    assert_allclose(jax.jit(mode(solve))(2.0), [-0.5, 2 - LN2])


def test_a_host_objective_gives_the_derivatives_that_it_can():
    def solve(t, exp=exp_with_one_derivative, **options):
        return at(LN2, tilted, t, exp, **options)

    assert_allclose(jax.jit(jax.grad(lambda t: solve(t).value))(2.0), -LN2)
    with pytest.raises(ValueError, match="derivatives of fun that JAX cannot form"):
        jax.jit(jax.grad(lambda t: solve(t).x)).lower(2.0)
    with pytest.raises(ValueError, match="derivatives of fun that JAX cannot form"):
        jax.jit(jax.grad(lambda t: solve(t, exp_on_host, grad="differences").x)).lower(2.0)


def test_a_solver_has_derivatives_from_the_step_at_which_it_converges():
    solver = cj.Solver(tilted, gtol=1e-9, history=True, max_steps=12, **BARE)

    def path(t, x0):
        def step(state, _):
            state = solver.step(state, t)
            return state, (solver.result(state).x, solver.result(state).success)

        last, (xs, solved) = lax.scan(step, solver.init(x0, t), length=12)
        return (xs, solver.result(last).history.x[1]), solved

    ((by_t, by_x0), (early, _)), solved = jax.jit(jacfwd(path, (0, 1), has_aux=True))(2.0, 0.0)
    assert solved[-1] and not solved[0]
    assert_allclose(by_t, np.where(solved, 0.5, np.nan), rtol=1e-8)
    assert_array_equal(by_x0, 0)
    assert np.isnan(early)
