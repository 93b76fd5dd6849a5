"""An Equinox model as x0: its functions pass through."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import conicjax as cj
from tests.inputs.entries import assert_near, every_entry
from tests.optional import optional

eqx = optional("equinox")
pytestmark = pytest.mark.every_jax

MLP = eqx.nn.MLP("scalar", "scalar", 2, 1, jnp.tanh, key=jax.random.key(0))
T = np.array([-1.0, 0.0, 1.0])


def residuals(model, y):
    return jax.vmap(model)(T) - y


def loss(model, y):
    return jnp.sum(residuals(model, y) ** 2)


def assert_fits(model):
    assert isinstance(model, eqx.nn.MLP) and model.activation is jnp.tanh
    assert loss(model, T / 2) < 1e-8


@every_entry
def test_a_model_comes_back_as_a_model(solve):
    assert_fits(solve(loss, MLP, (T / 2,), bounds=(-9, 9), gtol=1e-7))


def test_a_result_that_holds_a_model_leaves_jit_and_prints():
    result = jax.jit(lambda y: cj.least_squares(residuals, MLP, y, history=True, max_steps=40))(
        T / 2
    )
    assert isinstance(result, cj.Result) and "x.layers[0].weight" in repr(result)
    assert_fits(result.x)
    assert result.history.x.activation is jnp.tanh and result.grad.activation is None
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))


def test_gradients_errors_and_callbacks_with_a_function_in_x():
    def fun(p, y):
        return jnp.sum((p["link"](p["w"]) - y) ** 2) / 2

    x0, seen = {"w": jnp.zeros(()), "link": jnp.exp}, []
    fit = cj.minimize(fun, x0, 2.0, grad=eqx.filter_grad(fun), callback=seen.append)
    assert_near(fit.x["w"], np.log(2))
    assert seen[0].x["link"] is jnp.exp
    assert_near(cj.covariance(fun, fit, 2.0).standard_error["w"], 0.5)
    assert np.isclose((cj.inverse_hessian(fit) @ {"w": 1.0, "link": None})["w"], 0.25, rtol=0.1)
    assert_near(jax.grad(lambda y: cj.minimize(fun, x0, y, "cg").x["w"])(2.0), 0.5)


def test_a_models_switch_is_no_variable():
    layers = [eqx.nn.Linear(1, 1, key=jax.random.key(0)), eqx.nn.Dropout(inference=True)]
    result = cj.minimize(lambda m: (m(jnp.ones(1))[0] - 2) ** 2, eqx.nn.Sequential(layers))
    assert result.x.layers[1].inference is True
    assert_near(result.x(jnp.ones(1)), [2])


@pytest.mark.parametrize("count", [2, np.array(2)])
def test_an_integer_field_that_is_no_variable_is_named(count):
    class Model(eqx.Module):
        weights: jax.Array
        count: int

    with pytest.raises((TypeError, IndexError), match=r"x0\.count is an integer.*static field"):
        cj.minimize(lambda m: jnp.sum(m.weights[: m.count] ** 2), Model(jnp.ones(3), count))


def test_the_optax_links_take_a_whole_model():
    model, optimiser = MLP, cj.as_optax("bfgs")
    state = optimiser.init(model)
    for _ in range(25):
        value, grad = eqx.filter_value_and_grad(loss)(model, T / 2)
        updates, state = optimiser.update(
            grad, state, model, value=value, grad=grad, value_fn=loss, y=T / 2
        )
        model = eqx.apply_updates(model, updates)
    assert_fits(model)
    assert optax.tree.get(state, "count") == 25


def test_a_string_is_still_an_error():
    with pytest.raises(TypeError, match=r"x0\['link'\] is 'exp'"):
        cj.minimize(loss, {"w": 0.0, "link": "exp"})
