"""A turn must not grow unnoticed: its size drives compile times, small solves and batches."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import conicjax as cj
from benchmarks.turn_size import turn_size

ROSENBROCK = cj.problems.chained_rosenbrock().fun


def test_the_count_is_of_all_that_the_outer_loop_holds():
    def loop(x):
        return lax.while_loop(lambda v: v, lambda v: lax.switch(0 * v, [lax.bitwise_not] * 2, v), x)

    assert turn_size(lambda x: lax.while_loop(lambda v: v, lax.bitwise_not, ~x), True) == (1, 0)
    assert turn_size(loop, jnp.asarray(True)).conditionals == 1


@pytest.mark.parametrize(
    ("n", "options", "equations", "conditionals"),
    [(8, {}, 1900, 6), (8, {"gtol": 1e-6}, 1850, 6), (20_000, {"gtol": 1e-6}, 1850, 4)],
)
def test_a_turn_of_auto_stays_under_its_ceiling(n, options, equations, conditionals):
    size = turn_size(lambda x0: cj.minimize(ROSENBROCK, x0, **options).x, np.zeros(n))
    assert size.equations <= equations and size.conditionals <= conditionals
