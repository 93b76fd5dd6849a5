"""Programs are reused, but never with a tracer whose trace has ended."""

import gc
import os
import subprocess
import sys
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import conicjax as cj
from conicjax.jaxtools import cache


def applier():
    """A `Partial` is a pytree with its function in a static field."""
    return cache.ClosureJit(lambda function, x: {len(x): function(x)})


def test_a_function_is_traced_once_for_each_type_in_or_out_of_a_transform():
    apply, traces = applier(), []
    double = Partial(lambda x: traces.append(len(x)) or 2 * x)
    for size in (2, 3, 2, 3):
        assert apply(double, np.ones(size))[size].tolist() == [2] * size
    assert jax.jit(lambda x: apply(double, x))(np.ones(2))[2].tolist() == [2, 2]
    assert traces == [2, 3]


def test_only_so_many_programs_are_kept(monkeypatch):
    monkeypatch.setattr(cache, "MAX_PROGRAMS", 2)
    apply, references = applier(), []
    for _ in range(3):
        function = lambda x: x  # noqa: E731
        references.append(weakref.ref(function))
        apply.eval_shape(Partial(function), np.ones(1))
    gc.collect()
    assert [reference() is None for reference in references] == [True, False, False]


def test_a_closure_over_a_tracer_serves_its_own_trace_and_is_then_dropped():
    apply, references = applier(), []

    def cube(t):
        scale = lambda x: references.append(weakref.ref(scale)) or t * x  # noqa: E731
        x = np.ones(1)
        for _ in range(3):
            x = apply(Partial(scale), x)[1]
        return x[0]

    assert [jax.grad(cube)(t) for t in (1.0, 2.0)] == [3, 12]
    gc.collect()
    assert len(references) == 2 and references[0]() is None


def test_one_objective_can_close_over_a_new_tracer_each_time():
    target = []

    def fun(x):
        return (x - target[-1]) ** 2

    def solve(t):
        target.append(t)
        return cj.minimize(fun, 0.0, method="cg").x

    np.testing.assert_allclose([jax.jit(solve)(1.0), jax.jit(lambda t: solve(2 * t))(1.0)], [1, 2])


def test_a_preconditioner_that_closes_over_a_tracer_reaches_a_later_derivative():
    weights = np.linspace(1, 2, 201)  # too many for the direct solve, which would not use it

    @jax.jit
    def solve(t):
        method = cj.lbfgs(2, initial=lambda v: v / (t * weights))
        return cj.minimize(lambda x: jnp.sum(t * weights * x**2 / 2 - x), 0 * weights, (), method).x

    np.testing.assert_allclose(jax.jvp(solve, (2.0,), (1.0,))[1], -1 / (4 * weights), rtol=1e-8)


FIRST_USE = """
import conicjax as cj
import jax
import pytest

pytestmark = pytest.mark.every_jax

jax.config.update("jax_enable_x64", True)
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append(name))
earlier = jax.jit(lambda t: t + 1)
solve = jax.jit(jax.grad(lambda t: cj.minimize(lambda x: (x - t) ** 2, 0.0, method="cg").x))
earlier(1.0), solve(1.0)
assert compiled
compiled.clear()
earlier(1.0), solve(1.0)
assert not compiled, "Loading conicjax imported something that changes the key of jit's cache."
"""


def test_first_use_inside_jit_makes_nothing_compile_again():
    environment = os.environ | {"PYTHONPATH": str(Path(cj.__file__).parents[1])}
    subprocess.run([sys.executable, "-c", FIRST_USE], env=environment, check=True)
