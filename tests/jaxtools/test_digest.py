import collections
import functools
import itertools
import logging
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis.extra.numpy import arrays

from conicjax.jaxtools.digest import digest
from conicjax.jaxtools.jaxprs import trace
from conicjax.jaxtools.sameness import same_program

pytestmark = pytest.mark.every_jax


class Slotted:
    __slots__ = ("y",)

    def __init__(self, y):
        self.y = y


class Secretive(Slotted):
    def __getstate__(self):
        raise TypeError


def in_a_class(y):
    return type("Holder", (), {"value": property(lambda _: y), "__module__": __name__})()


def in_a_module(y):
    module = types.ModuleType("settings")
    module.y = y
    return lambda: module.y


def in_a_cycle(y):
    node = types.SimpleNamespace(y=y, lock=threading.Lock(), log=logging.getLogger("fit"))
    node.me, node.count, node.call = node, itertools.count(), lambda: node
    return node


HOLDERS = [
    Slotted,
    Secretive,
    in_a_class,
    in_a_module,
    in_a_cycle,
    lambda y: collections.deque([{"y": y}]),
    lambda y: y[::2],
    lambda y: y.reshape(2, 2).T,
    lambda y: jax.vmap(jax.checkpoint(lambda x: x * y)),
    lambda y: functools.cache(lambda: y),
    lambda y: jax.tree.structure(jax.tree_util.Partial(lambda: y)),
    lambda y: scipy.sparse.csr_array((y, np.arange(4), [0, 4])),
]


@pytest.mark.parametrize("hold", HOLDERS)
def test_the_digest_changes_with_the_data_and_only_then(hold):
    thing = hold(y := np.arange(4.0))
    before = digest(thing)
    assert digest(thing) == before
    y[2] = np.nextafter(2, 3)
    assert digest(thing) != before


@given(arrays(float, 6), arrays(float, 6))
def test_arrays_are_told_apart_by_their_bits(a, b):
    assert (digest(a) == digest(b)) == (a.tobytes() == b.tobytes())
    assert len({digest(a), digest(a.reshape(2, 3)), digest(a.view(int))}) == 3


def test_a_new_array_at_an_old_address_is_new():
    assert len({digest(jnp.full(2, i)) for i in range(20)}) == 20


def test_what_is_too_deep_to_read_counts_as_changed():
    chain = functools.reduce(lambda rest, _: Slotted(rest), range(10_000), None)
    assert digest(chain) != digest(chain)


def test_programs_are_the_same_if_only_their_constants_differ():
    def traced(y=0.0, scale=1.0, swap=False, axis=0, inner=2.0):
        def function(x):
            a, b = jnp.sum(x * np.full((2, 2), y), axis), scale * x[0]
            return jax.lax.fori_loop(0, 2, lambda _, v: inner * v, b - a if swap else a - b)

        return trace(function, np.ones((2, 2)))

    assert same_program(traced(), traced(y=5.0))
    for change in ({"scale": 2.0}, {"swap": True}, {"axis": 1}, {"inner": 3.0}):
        assert not same_program(traced(), traced(**change))
