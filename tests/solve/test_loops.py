"""The host loop and the fused loop: that they agree, and when each one runs."""

import io
import os
import subprocess
import sys
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conicjax as cj
from conicjax.engine import pace
from conicjax.jaxtools.light import function as light
from tests.watching import compilations, ctrl_c

T = np.linspace(0, 3, 20)
Y = 2 * np.exp(-T) + 0.3 + 0.01 * np.cos(7 * T)
START = np.array([1.0, 2.0, 0.0])


@pytest.fixture
def patience():
    """As users have it."""


def misfit(p, y=Y):
    return jnp.sum((p[0] * jnp.exp(-p[1] * T.astype(p.dtype)) + p[2] - y) ** 2)


def of_a_tree(x, y):
    p = jnp.stack([x["height"], x["z"].real, x["z"].imag])
    return misfit(p, y), {"p": p, "data": y}


CASES = {
    "default": (misfit, START, {}),
    "bounds": (misfit, START, {"bounds": (0.0, [1.5, 3.0, 1.0]), "history": True, "max_steps": 99}),
    "differences": (misfit, START, {"grad": "differences", "method": "lbfgs"}),
    "tree": (of_a_tree, {"height": 1, "z": 2 + 0j}, {"has_aux": True, "gtol": 1e-7}),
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


def test_a_new_objective_compiles_only_its_gradient_and_hessian_product():
    cj.minimize(lambda p: misfit(p), START)
    with compilations() as names:
        assert cj.minimize(lambda p, y: misfit(p, y) + p[2] ** 2, START, (Y,)).success
    assert names == ["evaluate", "multiply"]


def test_a_large_turn_is_compiled_once_for_all_objectives_and_spares_the_users_arrays():
    x0 = jnp.zeros(30_000)
    with compilations() as names:
        for centre in (1.0, 2.0):
            result = cj.minimize(lambda x, c=centre: jnp.sum(jnp.cosh(x - c)), x0)
            np.testing.assert_allclose(result.x, centre, rtol=1e-7)
        solver = cj.Solver(lambda x: jnp.sum(jnp.cosh(x - 3)))
        state = solver.step(solver.init(x0))
        chex.assert_trees_all_equal(solver.run(state), solver.run(state))
    assert names.count("tell") == 1 and not any("slice" in name for name in names)
    assert not x0.any()


def test_repeated_calls_move_to_the_fused_loop_and_then_to_its_faster_form(monkeypatch):
    def fun(p, y):
        return misfit(p, y)

    first, compiled = cj.minimize(fun, START, (Y,)), []
    for call in range(100):
        if call == 80:
            monkeypatch.setattr("conicjax.solve.eager.IN_ONE_CALL", 0)
        with compilations() as names:
            np.testing.assert_allclose(cj.minimize(fun, START, (Y,)).x, first.x, rtol=1e-7)
        compiled += [call] * names.count("first_slice")
    assert len(compiled) == 2 and 3 < compiled[0] < 80 == compiled[1]


def test_a_long_solve_changes_loops_at_one_count_even_if_it_is_resumed(monkeypatch):
    monkeypatch.setattr(pace, "IN_ONE_CALL", 0.004)  # about ten turns
    solver = cj.Solver(lambda p: misfit(p))
    with compilations() as names:
        unbroken = solver.run(state := solver.init(START))
    assert names.count("next_slice") == 1
    for _ in range(int(solver.result(unbroken).num_steps)):
        state = solver.step(jax.tree.map(np.array, state))
    chex.assert_trees_all_equal(solver.run(state), unbroken)
    np.testing.assert_allclose(solver.result(unbroken).x, cj.minimize(misfit, START).x, rtol=1e-7)


def test_a_turn_that_numpy_cannot_take_gives_the_same_answer(monkeypatch):
    expected = cj.minimize(misfit, START, method="cg", gtol=1e-8)
    monkeypatch.setattr(light, "LONGEST", 0)
    found = cj.minimize(lambda p: misfit(p), START, method="cg", gtol=1e-8)
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-6)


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
            return cj.minimize(misfit, x0, method="cg").x

    assert jax.eval_shape(solve, START).shape == (3,)


def test_results_lie_where_the_inputs_do():
    device = jax.devices()[2]
    result = cj.minimize(misfit, START, (jax.device_put(Y, device),))
    assert {d for leaf in jax.tree.leaves(result) for d in leaf.devices()} == {device}
    assert cj.minimize(misfit, jax.device_put(START, device)).x.devices() == {device}
    assert not cj.minimize(misfit, START, (Y,)).x.committed


def slow(x, repeats):
    """Its value takes as long as one likes, and it is far from solved after a thousand turns."""
    wait = jax.lax.fori_loop(0, repeats, lambda _, v: jnp.cos(v), jax.lax.stop_gradient(x[0]))
    return jnp.sum(np.geomspace(1, 1e12, x.size) * x**2) * jnp.where(wait > 9, 2, 1)


@pytest.mark.parametrize("loop", ["host", "fused"])
def test_ctrl_c_ends_a_solve(loop):
    def solve(max_evals):
        return cj.minimize(slow, np.ones(50), (10**6,), "cg", loop=loop, max_evals=max_evals)

    assert solve(3).num_evals == 3
    with ctrl_c():
        solve(10**6)
    assert solve(3).num_evals == 3  # so nothing runs on behind


def test_ctrl_c_is_heard_while_the_compiler_works(monkeypatch):
    build, free = jax.stages.Lowered.compile, threading.Event()

    def held(lowered):
        assert threading.current_thread().daemon and free.wait(60)
        return build(lowered)

    def fun(p):
        return misfit(p)

    cj.minimize(misfit, START)
    monkeypatch.setattr(jax.stages.Lowered, "compile", held)
    with ctrl_c(after=1):
        cj.minimize(fun, START)
    free.set()
    assert cj.minimize(fun, START).success


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_on_a_terminal_is_one_line_drawn_over(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr("conicjax.engine.progress.REDRAW", 0)
    result = cj.minimize(misfit, START, progress=True, max_steps=8)
    frames = terminal.getvalue().split("\r")[1:]
    assert len(frames) == 8 and terminal.getvalue().count("\n") == 1
    assert frames[3].startswith("[########........] step 4  value ")
    steepest = float(abs(result.grad).max())
    assert f"value {result.value:.9g}  max|grad| {steepest:.3g}  MAX_STEPS" in frames[-1]


def test_an_error_in_a_callback_reaches_the_caller_as_it_is():
    with pytest.raises(ZeroDivisionError):
        cj.minimize(misfit, START, callback=lambda result: 1 / 0)


CACHED = """
import sys, jax, jax.numpy as jnp, conicjax as cj
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event))
assert cj.minimize(lambda x: jnp.sum((x - float(sys.argv[1])) ** 2), jnp.zeros(30_000)).success
print(sum(event.endswith("cache_misses") for event in hits))
"""


def test_the_persistent_cache_holds_a_compiled_turn_for_any_objective(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def misses(centre):
        command = [sys.executable, "-c", CACHED, centre]
        return int(subprocess.check_output(command, env=os.environ | settings))

    assert misses("1.5") > 1 and list(tmp_path.glob("jit_tell-*"))
    assert misses("2.5") == 1  # the new gradient
