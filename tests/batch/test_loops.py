"""A batch in the host loop and in slices of the fused one."""

import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conicjax as cj
from conicjax.engine import pace
from tests.solve.test_loops import START, Terminal, Y, misfit, slow
from tests.watching import compilations, ctrl_c

CURVES = Y * np.linspace(0.5, 2, 70)[:, None]
CURVES[5, 0] = np.nan


def with_aux(p, y):
    return misfit(p, y), 2 * p


def test_the_loops_agree_on_problems_that_differ_in_data_limits_and_bounds():
    limits, upper = 3 + 7 * np.arange(70), np.linspace(2, 5, 70)[:, None]
    host, fused = (
        cj.minimize_batch(
            with_aux,
            START,
            (CURVES.T,),
            in_axes=(None, 1),
            has_aux=True,
            max_evals=limits,
            bounds=(-1.0, upper),
            history=True,
            loop=loop,
        )
        for loop in ("host", "fused")
    )
    chex.assert_trees_all_equal_shapes_and_dtypes(host, fused)
    np.testing.assert_array_equal(host.success, fused.success)
    np.testing.assert_array_equal(host.num_evals[:3], limits[:3])
    assert host.status[5] == cj.Status.NONFINITE and host.success[20:].all()
    chex.assert_trees_all_close((host.x, host.aux), (fused.x, fused.aux), rtol=1e-6)
    np.testing.assert_allclose(host.history.value[:, :5], fused.history.value[:, :5], rtol=1e-9)


def test_a_sweep_on_the_host_compiles_only_the_gradient_and_keeps_its_axes(monkeypatch):
    def fun(x, a, b):
        return jnp.sum(jnp.cosh(x - a * b))

    monkeypatch.setattr("conicjax.batch.host_loop.GROUP", 2000)  # so that there are several
    a, b = np.arange(1.0, 4.0), np.linspace(-1, 1, 5)
    with compilations() as names:
        result = cj.sweep(
            fun, np.ones(2), {"a": a, "b": b}, "broyden", method_grid={"theta": [0.5, 1]}
        )
    assert set(names) <= {"_evaluate", "<lambda>"}
    expected = np.broadcast_to(np.outer(a, b)[..., None, None], (3, 5, 2, 2))
    np.testing.assert_allclose(result.x, expected, atol=1e-7)


@pytest.mark.parametrize("cause", ["repeats", "outlasts"])
def test_a_batch_moves_to_the_fused_loop(cause, monkeypatch):
    def fun(p, y):
        return misfit(p, y)

    def solve():
        return cj.minimize_batch(fun, START, (CURVES[6:],), "cg", in_axes=(None, 0))

    if cause == "outlasts":
        monkeypatch.setattr(pace, "IN_ONE_CALL", 0.02)
        monkeypatch.setattr("conicjax.batch.host_loop.USUAL_TURNS", 1)
    with compilations() as names:
        results = [solve() for _ in range(8 if cause == "repeats" else 1)]
    assert names.count("_evaluate") == names.count("advance") == 1
    assert results[-1].success.all()
    np.testing.assert_allclose(results[-1].x[-1], cj.minimize(fun, START, (CURVES[-1],)).x, 1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lanes": 4}, "with lanes="),
        ({"callback": print}, "with a callback"),
        ({"mesh": jax.make_mesh((4,), ("d",))}, "with a mesh"),
        ({"method": "projection_free_dogleg"}, "of this method"),
    ],
)
def test_the_host_loop_is_refused_where_it_cannot_run(options, cause):
    with pytest.raises(ValueError, match=f"loop='host' does not work .*{cause}"):
        cj.minimize_batch(misfit, START, (CURVES,), in_axes=(None, 0), loop="host", **options)


@pytest.mark.parametrize(
    "options",
    [{"loop": "host"}, {"lanes": 1}, {"lanes": 2}, {"mesh": jax.make_mesh((4,), ("d",))}],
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
