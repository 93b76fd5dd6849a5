import jax
import numpy as np
import pytest

import conicjax as cj
from conicjax.core import memory

AXIS = np.linspace(0, 1, 1000)
LONG = {"history": True, "max_steps": 10**9}


def fun(x, a=0.0, b=0.0, c=0.0, d=0.0):
    return (x - a - b - c - d) ** 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cj.minimize(fun, 0.0, **LONG), "history=True.*max_steps.*1,000,000,001 rows"),
        (lambda: cj.Solver(fun, **LONG).init(0.0), "history=True"),
        (lambda: jax.jit(lambda x: cj.minimize(fun, x, **LONG))(0.0), "history=True"),
        (lambda: cj.minimize_batch(fun, AXIS, history=True, max_steps=10**6), "history=True"),
        (lambda: cj.sweep(fun, 0.0, dict.fromkeys("abc", AXIS)), "grid.*1,000,000,000 results"),
        (lambda: cj.sweep(fun, 0.0, dict.fromkeys("abcd", AXIS)), "grid"),
        (lambda: cj.sweep(fun, 0.0, {"a": range(10**11)}), r"grid\['a'\]"),
        (lambda: cj.minimize(fun, 0.0, (), cj.lbfgs(10**6)), "memory"),
        (lambda: cj.minimize(fun, 0.0, (), cj.vson(10**10)), "memory"),
    ],
)
def test_a_size_past_memory_is_refused_with_its_limit(call, message, monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda: 16 * 10**9)
    with pytest.raises(ValueError, match=rf"{message}.* the limit .* is [\d,]+"):
        call()
