"""A call sees its data as they are now, and compiles nothing if they are as they were."""

import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import conicjax as cj
from tests.inputs.entries import assert_near, every_entry
from tests.watching import compilations

OLD, NEW = [1.0, 3.0], [10.0, 30.0]
Y = np.array(OLD)


@dataclasses.dataclass
class Data:
    y: object

    def loss(self, x):
        return misfit(x, self)

    __call__ = loss


def misfit(x, data):
    return jnp.sum((x - jnp.asarray(data.y)) ** 2)


def reads_a_global(x):
    return jnp.sum((x - Y) ** 2)


@functools.partial(jax.tree_util.register_dataclass, data_fields=[], meta_fields=["y"])
@dataclasses.dataclass
class StaticField:
    y: object


def problems(y):
    """Objectives and args that all read the array y."""
    data = Data(y)
    return {
        "dataclass": (misfit, (data,)),
        "namespace": (misfit, (types.SimpleNamespace(y=y),)),
        "series": (misfit, (Data(pd.Series(y, copy=False)),)),
        "method": (data.loss, ()),
        "callable": (data, ()),
        "partial": (functools.partial(misfit, data=data), ()),
        "closure": (lambda x: jnp.sum((x - y) ** 2), ()),
        "default": (lambda x, y=y: jnp.sum((x - y) ** 2), ()),
        "static field": (lambda x, held: misfit(x, held.y), (StaticField(data),)),
        "residuals": (cj.sum_of_squares(lambda x: x - data.y), ()),
    }


@pytest.mark.parametrize("kind", problems(Y))
def test_a_change_in_place_is_seen_and_compiles_nothing(kind):
    fun, args = problems(y := np.array(OLD))[kind]
    assert_near(cj.minimize(fun, 0.0, args, loop="host").x, 2)
    with compilations() as names:
        assert_near(cj.minimize(fun, 0.0, args, loop="host").x, 2)
        y[:] = NEW
        assert_near(cj.minimize(fun, 0.0, args, loop="host").x, 20)
    assert names == []


@every_entry
@pytest.mark.parametrize("array", [np.array, jnp.array, tuple])
def test_a_new_attribute_is_seen_at_every_entry(solve, array):
    data = Data(None)
    for y, mean in ((OLD, 2), (NEW, 20), (OLD, 2), ([4.0] * 3, 4)):
        data.y = array(y)
        assert_near(solve(data.loss, 0.0, loop="host"), mean)


def test_a_global_is_read_again(monkeypatch):
    assert_near(cj.minimize(reads_a_global, 0.0).x, 2)
    monkeypatch.setitem(globals(), "Y", np.array(NEW))
    assert_near(cj.minimize(reads_a_global, 0.0).x, 20)


MESH = jax.sharding.Mesh(jax.devices()[:2], "d")


@pytest.mark.parametrize(
    "solve",
    [
        lambda fun: cj.minimize(fun, 0.0, (), "cg", loop="fused").x,
        lambda fun: jax.vmap(lambda x0: cj.minimize(fun, x0, (), "cg").x)(np.zeros(1)),
        lambda fun: cj.minimize_batch(fun, np.zeros(2), (), "cg", loop="fused").x,
        lambda fun: cj.minimize_batch(fun, np.zeros(2), (), "cg", mesh=MESH).x,
    ],
    ids=["fused", "vmap", "batch", "mesh"],
)
def test_compiled_loops_see_a_change_and_keep_no_array_of_the_users(solve):
    data = Data(first := np.array(OLD))
    assert_near(solve(data), 2)
    data.y, first[:] = first.copy(), 7
    with compilations() as names:
        assert_near(solve(data), 2)
    assert names == []
    data.y[:] = NEW
    assert_near(solve(data), 20)


def test_a_supplied_gradient_and_the_covariance_see_a_change():
    data = Data(np.array(OLD))
    squares = cj.sum_of_squares(lambda x: x - data.y)
    gradient = lambda x, _: jnp.sum(x - data.y)  # noqa: E731
    loss = lambda x, y: jnp.sum((x - y) ** 2) / 2  # noqa: E731
    for y, mean, error in ((OLD, 2, 1), (NEW, 20, 10)):
        data.y = np.array(y)
        assert_near(cj.covariance(squares, cj.minimize(squares, 0.0)).standard_error, error)
        assert_near(cj.minimize(loss, 0.0, data.y, grad=gradient).x, mean)


def test_a_function_in_the_method_sees_a_change():
    data, x0 = Data(np.array([1.0, 0.0])), np.ones(2)
    method, fun = cj.lbfgs(initial=lambda v: data.y * v), lambda x: jnp.sum(x**2) / 2
    link = cj.scale_by_method(method)
    for y in ([1.0, 0.5], [0.5, 1.0]):
        data.y = np.array(y)
        assert_near(cj.minimize(fun, x0, (), method, max_steps=1).x, 1 - data.y)
        assert_near(link.update(x0, link.init(x0), x0)[0], y)


def test_an_object_that_keeps_its_own_results_compiles_once():
    class Fit:
        def residuals(self, x):
            return x - Y

        def run(self):
            squares = cj.sum_of_squares(self.residuals)
            self.result = cj.minimize(squares, 0.0, loop="host")
            self.errors = cj.covariance(squares, self.result)
            self.many = cj.minimize_batch(squares, np.zeros(2), loop="host")

    (fit := Fit()).run()
    with compilations() as names:
        fit.run()
    assert names == []


def test_a_function_that_counts_its_calls_is_traced_once():
    traces, calls = [], []

    def fun(x):
        traces.append(x)
        jax.debug.callback(lambda x: calls.append(float(x)), x)
        return (x - 1) ** 2

    for _ in range(3):
        assert_near(cj.minimize(fun, 0.0).x, 1)
    assert len(traces) == 1 and len(calls) > 3


def test_what_a_callback_changes_is_seen_by_the_next_call():
    data = Data(np.array(OLD))

    def change(_):
        data.y = np.array(NEW)

    assert_near([cj.minimize(data, 0.0, callback=change).x for _ in range(2)], [2, 20])


def test_what_one_function_changes_as_it_is_traced_is_news_to_another():
    def rescaling(x, data):
        data.y = np.array(NEW)
        return misfit(x, data)

    data = Data(np.array(OLD))
    assert_near([cj.minimize(f, 0.0, data).x for f in (misfit, rescaling, misfit)], [2, 20, 20])


def test_an_attribute_that_becomes_a_tracer_has_its_derivative():
    data = Data(np.array(OLD))

    def mean(y):
        data.y = y
        return cj.minimize_batch(data, np.zeros(1), (), "cg").x[0]

    assert_near(mean(np.array(OLD)), 2)
    assert_near(jax.grad(mean)(np.array(NEW)), [0.5, 0.5])
