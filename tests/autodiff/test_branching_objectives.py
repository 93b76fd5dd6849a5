"""Reverse mode through a batch whose lanes take different branches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import conicjax as cj

KINDS = np.arange(3)
SIGNS = np.array([1.0, -1.0, 1.0])


@jax.jit
def target(t, kind):
    """Each of the first two branches is NaN in a lane that takes the other."""
    return lax.switch(kind, [jnp.sqrt, lambda t: jnp.sqrt(-t) ** 3, jnp.square], t)


def distance(x, t, kind):
    return jnp.cosh(x - target(t, kind))


@pytest.mark.every_jax
@pytest.mark.parametrize("devices", [None, 2])
def test_implicit_derivatives_of_an_objective_that_branches(devices):
    mesh = devices and jax.make_mesh((devices,), ("devices",))

    def total(t):
        args = (t * SIGNS, KINDS)
        return cj.minimize_batch(distance, np.zeros(3), args, "bfgs", mesh=mesh).x.sum()

    # The minimisers sum to √t + √t³ + t².
    assert_allclose(jax.grad(total)(1.0), 0.5 + 1.5 + 2, rtol=1e-6)


def test_second_derivatives_of_an_objective_that_branches():
    solver = cj.Solver(distance, "bfgs", gtol=1e-8)

    def total(t):
        states = jax.vmap(solver.init)(np.ones(3), t * SIGNS, KINDS)  # at their minimisers
        return jax.vmap(solver.result)(states).x.sum()

    assert_allclose(jax.jit(jax.grad(jax.grad(total)))(1.0), -0.25 + 0.75 + 2, rtol=1e-6)


def test_unrolled_derivatives_where_the_engine_branches_too():
    def lane(t, kind):
        options = {"grad": "differences", "differentiate": "unrolled", "max_steps": 2}
        return cj.minimize(distance, 3.0, (t, kind), "bfgs", certify=False, **options).x

    run = jax.jit(jax.value_and_grad(lambda t: jax.vmap(lane)(t * SIGNS, KINDS).sum()))
    assert_allclose(run(1.0)[1], (run(1.001)[0] - run(0.999)[0]) / 0.002, rtol=1e-3)
