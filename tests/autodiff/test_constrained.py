"""Derivatives of roots and of constrained solves, against closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conicjax as cj

pytestmark = pytest.mark.slow


def hock_and_schittkowski_71(p):
    """p enters by args, a closure, both kinds of limit and a bound."""

    def fun(x, weight):
        a, (b, c, d) = x["a"], x["rest"]
        return weight * a * d * (a + b + c) + c, weight * d

    def shape(x, _):
        return {"size": x["a"] ** 2 + x["rest"] @ x["rest"], "idle": x["rest"][:2]}

    limits = [
        cj.constraint(lambda x, _: p[1] * x["a"] * jnp.prod(x["rest"]), lower=p[2]),
        cj.constraint(shape, lower={"size": p[3], "idle": -9}, upper={"size": p[3], "idle": None}),
    ]
    x0 = {"a": 1.0, "rest": jnp.array([5.0, 5, 1])}
    result = cj.minimize(fun, x0, p[0], bounds=(p[4], 5), constraints=limits, has_aux=True)
    parts = result.value, result.x, result.aux, result.grad, result.multipliers
    return jnp.concatenate([*map(jnp.ravel, jax.tree.leaves(parts))])


@pytest.mark.every_jax
def test_every_part_of_a_result_in_both_modes():
    @jax.jit
    def derivatives(p):
        values, push = jax.linearize(hock_and_schittkowski_71, p)
        backward = jax.vmap(jax.linear_transpose(push, p))(jnp.eye(len(values)))[0]
        return values, jax.vmap(push, out_axes=1)(jnp.eye(5)), backward

    p = np.array([1.0, 1, 25, 40, 1])
    values, forward, backward = derivatives(p)
    assert values[0] == pytest.approx(17.0140173)
    steps = 1e-5 * np.eye(5)
    differences = [(derivatives(p + h)[0] - derivatives(p - h)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(forward, np.transpose(differences), atol=1e-6)
    np.testing.assert_allclose(backward, forward, atol=1e-10)


def test_a_batch_with_its_own_limits_and_a_failure():
    """Each row stands twice, and the lane that fails adds nothing to the gradient."""

    def total(scale):
        limits = scale * jnp.array([[2.0], [8.0], [-1.0]])
        disc = cj.constraint(lambda x: jnp.array([x @ x, x @ x]), upper=limits)
        options = {"in_axes": None, "constraints": disc, "lanes": 2, "certify": False}
        result = cj.minimize_batch(jnp.sum, jnp.array([3.0, 1]), **options)
        return result.x[:2, 0].sum(), result.status

    slope, status = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert status.tolist() == [cj.Status.CONVERGED] * 2 + [cj.Status.INFEASIBLE]
    assert slope == pytest.approx(-1.5)  # of −3√scale


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, cotangent: (3 * x * x * cotangent,))


def test_without_second_derivatives_the_hessian_is_learned():
    def solve(a):
        limit = cj.constraint(cube, lower=a)
        return cj.minimize(jnp.square, 5.0, constraints=limit, certify=False).x

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(solve))(8.0), [2, 1 / 12])


@pytest.mark.every_jax
def test_a_fixed_point_under_vmap():
    """x = a/x has the derivatives of √a, and none for a < 0."""

    def solve(a):
        options = {"has_aux": True, "certify": False}
        return cj.fixed_point(lambda x: ({"x": a / x["x"]}, x["x"]), {"x": 1.0}, **options).aux

    first_and_second = jax.value_and_grad(lambda a: jax.jvp(solve, (a,), (1.0,))[1])
    first, second = jax.jit(jax.vmap(first_and_second))(np.array([4.0, -1.0]))
    np.testing.assert_allclose([first[0], second[0]], [1 / 4, -1 / 32])
    assert np.isnan(first[1])


@pytest.mark.parametrize(
    ("residuals", "n", "slope"),
    [
        pytest.param(lambda x, a: cube(x) - a, 2, 1 / 12, id="reverse mode only"),
        pytest.param(lambda x, a: [x**3 - a, a - x**3], 2, 1 / 12, id="redundant"),
        pytest.param(lambda x, a: a + jnp.roll(x, 1) / 2 - x, 2500, 2, id="by GMRES"),
    ],
)
def test_other_jacobians(residuals, n, slope):
    def solve(a):
        return cj.root(residuals, jnp.ones(n), a, certify=False).x[0]

    assert jax.jit(jax.grad(solve))(8.0) == pytest.approx(slope)
