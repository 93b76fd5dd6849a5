"""`as_optax` inside the libraries that drive optax optimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import conicjax as cj
from tests.interop.loops import X0, rosen
from tests.optional import optional

pytestmark = pytest.mark.every_jax


def test_adam_then_a_whole_method_on_a_flax_model():
    nnx = optional("flax.nnx")
    with jax.enable_x64(False):
        rngs = nnx.Rngs(0)
        model = nnx.Sequential(nnx.Linear(1, 6, rngs=rngs), jnp.tanh, nnx.Linear(6, 1, rngs=rngs))
        x = np.linspace(-1, 1, 16, dtype=np.float32)[:, None]
        graph = nnx.graphdef(model)

        def loss(params):
            return jnp.mean((nnx.merge(graph, params)(x) - jnp.sin(3 * x)) ** 2)

        @nnx.jit
        def train(model, optimiser):
            value, grad = jax.value_and_grad(loss)(nnx.state(model))
            optimiser.update(model, grad, value=value, grad=grad, value_fn=loss)
            return value

        losses = []
        for link in (optax.adam(0.02), cj.as_optax("auto")):
            optimiser = nnx.Optimizer(model, link, wrt=nnx.Param)
            losses.append([float(train(model, optimiser)) for _ in range(100)])
    adam, ours = losses
    assert ours[-1] < 0.01 * adam[-1]
    assert np.all(np.diff(ours) <= 1e-7)


def test_optimistix_drives_it():
    optimistix = optional("optimistix")
    solver = optimistix.OptaxMinimiser(cj.as_optax("bfgs"), rtol=1e-10, atol=1e-10)
    solution = optimistix.minimise(rosen, solver, jnp.asarray(X0), args=0.25, max_steps=150)
    np.testing.assert_allclose(solution.value, 1.25, atol=1e-8)
