"""Programs that are no longer kept must be freed: XLA crashes once it has mapped too many."""

import gc

import jax
import numpy as np
import pytest

from conicjax.jaxtools import compiled
from conicjax.kernel import stages
from tests.watching import compilations

pytestmark = pytest.mark.every_jax


def live_programs():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


def double(x):
    return 2 * x


@pytest.mark.parametrize("kind", [compiled.Interruptible, compiled.Recent])
def test_the_programs_used_last_are_kept_and_the_others_freed(kind, monkeypatch):
    monkeypatch.setattr(compiled, "MAX_KEPT", 2)
    run, before = kind(double), live_programs()
    with compilations() as names:
        for size in (1, 2, 1, 3, 1, 4, 1, 5):
            np.testing.assert_array_equal(run(np.ones(size)), np.full(size, 2))
    assert len(names) == 5
    assert live_programs() <= before + 2


def test_a_stage_is_kept_for_each_shape_until_it_is_dropped():
    with compilations() as names:
        for size in (1, 2, 3, 1, 2, 3):
            stages.Stages()(double, np.ones(size))
    assert len(names) == 3
    held = live_programs()
    stages._jitted.cache_clear()
    assert live_programs() <= held - 3
