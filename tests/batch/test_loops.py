"""A batch outside any transform, which runs in slices."""

import sys

import chex
import jax
import numpy as np
import pytest

import conicjax as cj
from tests.solve.test_loops import START, Terminal, Y, misfit, slow
from tests.watching import compilations, ctrl_c

CURVES = Y * np.linspace(0.5, 2, 70)[:, None]
CURVES[5, 0] = np.nan


def with_aux(p, y):
    return misfit(p, y), 2 * p


def test_lanes_agree_with_one_after_another_on_problems_that_differ_in_data_limits_and_bounds():
    limits, upper = 3 + 7 * np.arange(70), np.linspace(2, 5, 70)[:, None]
    wide, single = (
        cj.minimize_batch(
            with_aux,
            START,
            (CURVES.T,),
            in_axes=(None, 1),
            has_aux=True,
            max_evals=limits,
            bounds=(-1.0, upper),
            history=True,
            lanes=lanes,
        )
        for lanes in (16, 1)
    )
    chex.assert_trees_all_equal_shapes_and_dtypes(wide, single)
    np.testing.assert_array_equal(wide.success, single.success)
    np.testing.assert_array_equal(wide.num_evals[:3], limits[:3])
    assert wide.status[5] == cj.Status.NONFINITE and wide.success[20:].all()
    chex.assert_trees_all_close((wide.x, wide.aux), (single.x, single.aux), rtol=1e-6)
    np.testing.assert_allclose(wide.history.value[:, :5], single.history.value[:, :5], rtol=1e-9)


def test_a_batch_compiles_once_whatever_loop_is_named():
    def fun(p, y):
        return misfit(p, y)

    def solve(loop):
        return cj.minimize_batch(fun, START, (CURVES[6:],), in_axes=(None, 0), loop=loop)

    with compilations() as names:
        results = [solve("host") for _ in range(3)]
    assert names.count("advance") == 1 and results[0].success.all()
    chex.assert_trees_all_equal(*results, solve("auto"))


def test_the_host_loop_is_refused_with_a_mesh():
    mesh = jax.make_mesh((4,), ("d",))
    with pytest.raises(ValueError, match="loop='host' does not work with a mesh"):
        cj.minimize_batch(misfit, START, (CURVES,), in_axes=(None, 0), loop="host", mesh=mesh)


@pytest.mark.parametrize(
    "options",
    [{"lanes": 1}, {"lanes": 2}, {"mesh": jax.make_mesh((4,), ("d",))}],
    ids=str,
)
def test_ctrl_c_ends_a_batch(options):
    def solve(limit):
        starts = np.ones((8, 50))
        return cj.minimize_batch(slow, starts, (10**5,), "cg", max_evals=limit, **options)

    assert (solve(3).num_evals == 3).all()
    with ctrl_c():
        solve(10**6)
    assert (solve(3).num_evals == 3).all()


def test_progress_on_a_terminal_is_a_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    cj.minimize_batch(misfit, START, (CURVES,), in_axes=(None, 0), progress=True)
    assert terminal.getvalue().endswith(f"\r[{16 * '#'}] 70 of 70 problems finished\n")
    assert terminal.getvalue().count("\n") == 1
