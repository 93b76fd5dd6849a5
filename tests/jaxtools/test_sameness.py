"""Two traces are one program just if only their constants differ."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conicjax.jaxtools.sameness import trace_for_reuse
from tests.optional import optional

pytestmark = pytest.mark.every_jax

X = np.array([1.0, 2.0])


def program(function):
    # JAX keeps a trace for each function, and the library hands it a new one at every call.
    return trace_for_reuse(lambda x: function(x), X).jaxpr


def varied(y=0.0, scale=1.0, swap=False, axis=0, inner=2.0, power=2.0, index=0):
    def function(x):
        a, b = jnp.sum(x * np.full((2, 2), y), axis) ** power, scale * x[index]
        return jax.lax.fori_loop(0, 2, lambda _, v: inner * v, b - a if swap else a - b)

    return function


@given(st.floats(-9, 9), st.floats(-9, 9))
def test_new_arrays_and_floats_run_on_the_old_program(y, scale):
    traced = trace_for_reuse(varied(y, scale), X)
    assert traced.jaxpr is program(varied())
    np.testing.assert_allclose(traced(X), 4 * ((2 * y * X) ** 2 - scale), atol=1e-12)


@pytest.mark.parametrize(
    "change", [{"swap": True}, {"axis": 1}, {"inner": 3.0}, {"power": 3.0}, {"index": 1}], ids=str
)
def test_any_other_change_is_another_program(change):
    assert program(varied(**change)) is not program(varied())


def test_the_data_of_a_jitted_closure_are_constants_too():
    def twice(value):
        data = np.full((5000, 2), value)
        inner = jax.jit(lambda x: (jnp.mean(data * x, 0), x, 0.5))
        return trace_for_reuse(jax.jit(lambda x: (inner(x), inner(x + 1))), X)

    assert twice(1.0).jaxpr is twice(3.0).jaxpr
    found = jax.tree.leaves(twice(3.0)(X))
    assert [np.ravel(leaf).tolist() for leaf in found] == [
        [3, 6],
        [1, 2],
        [0.5],
        [6, 9],
        [2, 3],
        [0.5],
    ]


def test_the_rewritten_jaxpr_passes_jaxs_own_checks():
    with jax.enable_checks():
        traced = trace_for_reuse(lambda x: (jax.nn.relu(2.5 * x), 1.5), X)
        assert jax.jit(lambda f, x: f(x))(traced, X)[0].tolist() == [2.5, 5]


def with_jvp(slope, curvature):
    inner = jax.custom_jvp(jnp.cos)
    inner.defjvp(lambda x, dx: (inner(*x), curvature * dx[0]))
    outer = jax.custom_jvp(jnp.sin)
    outer.defjvp(lambda x, dx: (outer(*x), slope * inner(*x) * dx[0]))
    return outer


def with_vjp(slope, _):
    function = jax.custom_vjp(jnp.sin)
    function.defvjp(lambda x: (function(x), None), lambda _, dy: (slope * dy,))
    return function


@pytest.mark.parametrize("make", [with_jvp, with_vjp])
def test_a_custom_rule_is_the_same_until_its_data_change(make):
    function = make(slope := np.ones(2), curvature := np.ones(2))
    first = program(function)
    assert program(function) is first is program(make(np.ones(2), np.ones(2)))
    slope[1] = 3
    assert (second := program(function)) is not first
    curvature[1] = 3
    assert (program(function) is second) == (make is with_vjp)


def test_a_rule_is_compared_where_its_function_has_constants_and_repeated_operands():
    def make(slope):
        function = jax.custom_jvp(lambda x, y, z: x * y * z * np.array([1.0, 3.0]))
        function.defjvp(lambda x, dx: (function(*x), slope * dx[0]))
        return lambda x: function(x, x, 2)

    assert program(make(1.0)) is program(make(1.0)) is not program(make(3.0))


def test_the_rule_of_a_jitted_function_is_traced_only_once(monkeypatch):
    def softplus(x):
        return jnp.logaddexp(x, 0.0)

    first = program(softplus)
    monkeypatch.delattr(jax, "jvp")
    assert program(softplus) is first


def test_a_host_function_is_the_same_just_if_it_has_the_same_variables():
    def counting():
        count = 0

        def host(x):
            nonlocal count
            count += 1
            return x

        return host

    def calling(host):
        def function(x):
            jax.debug.callback(lambda x: host(x), x)
            jax.debug.print("{}", x)
            return jax.pure_callback(functools.partial(host), x, x)

        return function

    function = calling(counting())
    assert program(function) is program(function) is not program(calling(counting()))


def test_an_ode_whose_vector_field_is_made_anew_is_the_same_program():
    diffrax = optional("diffrax")

    def end(p):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.1, p[0], p[1]).ys

    program(end)  # in which diffrax fills caches of its own
    assert program(end) is program(end)
