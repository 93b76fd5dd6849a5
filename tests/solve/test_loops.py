"""The compiled loop in slices and the host loop: that they agree, and can be interrupted."""

import io
import os
import signal
import sys
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conicjax as cj
from conicjax.solve import slices
from tests.watching import compilations, ctrl_c

T = np.linspace(0, 3, 20)
Y = 2 * np.exp(-T) + 0.3 + 0.01 * np.cos(7 * T)
START = np.array([1.0, 2.0, 0.0])


def misfit(p, y=Y):
    return jnp.sum((p[0] * jnp.exp(-p[1] * T.astype(p.dtype)) + p[2] - y) ** 2)


def of_a_tree(x, y):
    p = jnp.stack([x["height"], x["z"].real, x["z"].imag])
    return misfit(p, y), {"p": p, "data": y}


LIGHT = {"method": "cg", "certify": False}
CASES = {
    "default": (misfit, START, {}),
    "tree": (
        of_a_tree,
        {"height": 1, "z": 2 + 0j},
        {"has_aux": True, "gtol": 1e-7, "certify": False},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_loops_take_the_same_steps_to_the_same_end(case):
    fun, x0, options = CASES[case]

    def solve(loop, max_evals):
        return cj.minimize(fun, x0, (Y,), loop=loop, max_evals=max_evals, **options)

    for limit in (1, 2, 5, 12, 500):
        host, fused = solve("host", limit), solve("fused", limit)
        chex.assert_trees_all_equal_shapes_and_dtypes(host, fused)
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(host))
        chex.assert_trees_all_close(
            (host.x, host.value, host.aux), (fused.x, fused.value, fused.aux), rtol=1e-6
        )
        if limit < 500:
            assert (host.num_steps, host.num_evals) == (fused.num_steps, fused.num_evals)
    assert host.success and fused.success


@pytest.mark.parametrize("loop", ["kernel", "fused"])
def test_the_same_call_gives_the_same_bits_however_it_is_cut(loop, monkeypatch):
    def solve():
        return cj.minimize(misfit, START, (Y,), max_evals=500, loop=loop)

    first, solver = solve(), cj.Solver(misfit, max_evals=500, loop=loop)
    with compilations() as names:
        others = [solve() for _ in range(40)]
        monkeypatch.setattr(slices, "SLICE", 1)
        others.append(solve())
    assert first.success and names == []
    for other in others:
        chex.assert_trees_all_equal(other, first)
    state = solver.init(START, Y)
    for _ in range(5):
        state = solver.step(jax.tree.map(np.array, state), Y)
    chex.assert_trees_all_equal(solver.run(state, Y), solver.run(state, Y), first.state)


def test_in_the_host_loop_a_new_objective_compiles_only_its_derivatives():
    cj.minimize(misfit, START, max_evals=500, loop="host")
    with compilations() as names:
        assert cj.minimize(
            lambda p: misfit(p) + p[2] ** 2, START, max_evals=500, loop="host"
        ).success
    assert names == ["evaluate", "multiply"]


def test_a_new_callback_compiles_nothing_and_its_error_arrives_as_it_is():
    assert cj.minimize(misfit, START, max_evals=500, callback=lambda _: True).num_steps == 1
    with compilations() as names, pytest.raises(ZeroDivisionError):
        cj.minimize(misfit, START, max_evals=500, callback=lambda result: 1 / 0)
    assert names == []


def test_a_slice_is_short_while_its_cost_is_unknown():
    known, unknown = slices.TurnCost(2e4, is_known=True), slices.TurnCost(2e4, is_known=False)
    assert [known.turns(taken) for taken in (0, 10**9)] == [10**4, 10**4]
    assert [unknown.turns(taken) for taken in (0, 3200, 10**9)] == [4, 104, 10**4]
    assert known.on(jax.devices(), 10**9).turns(0) == 1


def test_the_host_loop_is_refused_where_it_cannot_run():
    with pytest.raises(ValueError, match="loop='host' does not work under jit"):
        jax.jit(lambda x0: cj.minimize(misfit, x0, loop="host").x)(START)
    spread = jax.device_put(START, jax.NamedSharding(jax.make_mesh((4,), ("d",)), jax.P()))
    with pytest.raises(ValueError, match="loop='host' does not work with a mesh"):
        cj.minimize(lambda x: jnp.sum(x**2), spread, loop="host")
    with pytest.raises(ValueError, match="fused"):
        cj.minimize(misfit, START, loop="fuse")


def test_a_traced_start_is_never_taken_to_the_host():
    def solve(x0):
        with jax.ensure_compile_time_eval():
            return cj.minimize(misfit, x0, **LIGHT).x

    assert jax.eval_shape(solve, START).shape == (3,)


@pytest.mark.parametrize("loop", ["host", "fused", "kernel"])
def test_results_lie_where_the_inputs_do_and_spare_them(loop):
    device = jax.devices()[2]
    x0, y = jax.device_put((START, Y), device)
    for start, data in ((START, y), (x0, y)):
        result = cj.minimize(misfit, start, (data,), loop=loop, **LIGHT)
        assert {d for leaf in jax.tree.leaves(result) for d in leaf.devices()} == {device}
    assert x0.tolist() == START.tolist()


def slow(x, repeats):
    """Its value takes as long as one likes, and it is far from solved after a thousand turns."""
    wait = jax.lax.fori_loop(0, repeats, lambda _, v: jnp.cos(v), jax.lax.stop_gradient(x[0]))
    return jnp.sum(np.geomspace(1, 1e12, x.size) * x**2) * jnp.where(wait > 9, 2, 1)


@pytest.mark.parametrize("loop", ["host", "fused", "kernel"])
def test_ctrl_c_ends_a_solve(loop):
    def solve(max_evals):
        return cj.minimize(slow, np.ones(50), (10**6,), loop=loop, max_evals=max_evals, **LIGHT)

    assert solve(3).num_evals == 3
    with ctrl_c():
        solve(10**6)
    assert solve(3).num_evals == 3  # so nothing runs on behind


def test_ctrl_c_is_heard_while_the_compiler_works(monkeypatch):
    build, free = jax.stages.Lowered.compile, threading.Event()

    def held(lowered):
        if not free.is_set():
            os.kill(os.getpid(), signal.SIGINT)
        assert threading.current_thread().daemon and free.wait(60)
        return build(lowered)

    def solve():
        return cj.minimize(lambda p: jnp.sum((p - 1) ** 2), START, **LIGHT)

    monkeypatch.setattr(jax.stages.Lowered, "compile", held)
    with ctrl_c(after=600):
        solve()
    free.set()
    assert solve().success


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_on_a_terminal_is_one_line_drawn_over(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr("conicjax.engine.progress.REDRAW", 0)
    result = cj.minimize(misfit, START, progress=True, max_steps=8, **LIGHT)
    frames = terminal.getvalue().split("\r")[1:]
    assert len(frames) == 8 and terminal.getvalue().count("\n") == 1
    assert frames[3].startswith("[########........] step 4  value ")
    steepest = float(abs(result.grad).max())
    assert f"value {result.value:.9g}  max|grad| {steepest:.3g}  MAX_STEPS" in frames[-1]
