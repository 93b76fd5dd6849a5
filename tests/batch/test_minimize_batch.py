import io
import sys
import threading

import chex
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conicjax as cj
from conicjax.batch import schedule, threads
from tests import quick
from tests.watching import compilations, ctrl_c

RNG = np.random.default_rng(0)
STARTS, SHIFTS = RNG.uniform(-2, 2, (23, 2)), RNG.uniform(0.5, 1.5, 23)
ANSWERS = np.stack([SHIFTS, SHIFTS**2], axis=1)
LIGHT = {"method": "cg", "certify": False}


def valley(x, shift):
    return 10 * (x[1] - x[0] ** 2) ** 2 + (shift - x[0]) ** 2, x[0] + shift


def bowl(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


def solve(starts=STARTS, limits=60, upper=9.0, **options):
    """One program, with refills and certificates, for most tests."""
    options = {"has_aux": True, "history": True, "lanes": 4} | options
    bounds = -9.0, np.broadcast_to(upper, (23, 1))
    limits = np.broadcast_to(limits, 23)
    return cj.minimize_batch(valley, starts, SHIFTS, max_steps=limits, bounds=bounds, **options)


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(schedule, "usable_cores", lambda: 3)


@pytest.mark.parametrize(
    "options",
    [{}, {"loop": "fused"}, {"loop": "fused", "lanes": 1}],
    ids=["as a kernel", "in lanes", "one after another"],
)
def test_each_result_is_that_of_its_own_solve(options):
    limits = np.where(np.arange(23) % 3, 60, np.arange(23) // 3)
    upper = np.linspace(0.7, 4, 23)[:, None]
    batch = jax.tree.map(np.asarray, solve(STARTS, limits, upper, **options))
    assert batch.state is None
    np.testing.assert_array_equal(batch.success, limits == 60)
    np.testing.assert_array_equal(batch.status[limits < 60], cj.Status.MAX_STEPS)
    assert np.any(batch.x[batch.success] == upper[batch.success])
    for i in range(23):
        own = {"max_steps": 60, "bounds": (-9.0, upper[i]), "has_aux": True, "history": True}
        alone = jax.tree.map(np.asarray, quick.minimize(valley, STARTS[i], SHIFTS[i], **own))
        steps = min(limits[i], alone.num_steps)
        assert batch.num_steps[i] == steps
        cut_short = alone.history.num_evals[steps]
        assert batch.num_evals[i] == (alone.num_evals if batch.success[i] else cut_short)
        path = alone.history.x[np.minimum(np.arange(61), steps)]
        np.testing.assert_allclose(batch.history.x[i], path, atol=1e-8)
        np.testing.assert_allclose(batch.x[i], path[-1], atol=1e-8)
        np.testing.assert_allclose(
            (batch.value[i], batch.aux[i]), valley(batch.x[i], SHIFTS[i]), atol=1e-12
        )


@hypothesis.settings(max_examples=10)
@hypothesis.given(st.sets(st.integers(0, 22), min_size=1))
def test_a_failing_problem_affects_no_other(failing):
    bad = np.isin(np.arange(23), list(failing))
    clean, mixed = jax.device_get((solve(), solve(np.where(bad[:, None], np.nan, STARTS))))
    np.testing.assert_array_equal(mixed.status[bad], cj.Status.NONFINITE)
    np.testing.assert_array_equal(mixed.num_evals[bad], 1)
    np.testing.assert_array_equal(mixed.num_evals[~bad], clean.num_evals[~bad])
    np.testing.assert_allclose(mixed.x[~bad], ANSWERS[~bad], atol=1e-7)


def test_a_second_call_compiles_nothing_whatever_loop_is_named():
    first = solve()
    with compilations() as names:
        moved, on_host = solve(STARTS + 1), solve(loop="host")
    assert names == []
    assert moved.success.all()
    chex.assert_trees_all_equal(on_host, first)


def test_a_printed_result_names_its_method():
    assert "auto" in repr(solve())


def test_the_host_loop_is_refused_with_a_mesh():
    with pytest.raises(ValueError, match="loop='host' does not work with a mesh"):
        cj.minimize_batch(bowl, STARTS, 1.0, loop="host", mesh=jax.make_mesh((4,), ("d",)))


def test_a_jitted_batch_in_float32():
    def run(starts, shifts):
        return cj.minimize_batch(valley, starts, shifts, has_aux=True, lanes=23)

    starts = np.where(np.arange(23)[:, None] == 5, np.nan, STARTS).astype(np.float32)
    with jax.enable_x64(False):
        result = jax.device_get(jax.jit(run)(starts, SHIFTS.astype(np.float32)))
    assert result.x.dtype == np.float32 and result.status[5] == cj.Status.NONFINITE
    np.testing.assert_array_equal(result.success, np.arange(23) != 5)
    np.testing.assert_allclose(result.x[result.success], ANSWERS[result.success], atol=1e-3)


def test_threads_run_at_once_under_grad_with_the_callers_settings(monkeypatch):
    meeting, run, x64 = threading.Barrier(3, timeout=60), jax.stages.Compiled.__call__, {}

    def meet_and_run(*args):
        if threading.get_ident() not in x64:  # at its first slice
            x64[threading.get_ident()] = jax.enable_x64.value
            meeting.wait()
        return run(*args)

    def total(weight):
        def fun(x, shift):
            return jnp.exp(x) - weight * shift * x

        # A copy, as JAX remembers the dtype that it gave a NumPy array under x64.
        options = {"lanes": 4, "gtol": 1e-4, "loop": "fused"}
        result = cj.minimize_batch(fun, 0.0, SHIFTS.copy(), **options, **LIGHT)
        return jnp.sum(result.x), result.x

    monkeypatch.setattr(jax.stages.Compiled, "__call__", meet_and_run)
    with jax.enable_x64(False):
        slope, x = jax.grad(total, has_aux=True)(2.0)
    assert list(x64.values()) == [False] * 3
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, np.log(2 * SHIFTS), atol=1e-3)
    np.testing.assert_allclose(slope, 23 / 2, rtol=1e-3)


@hypothesis.settings(max_examples=2)
@hypothesis.given(st.integers(1, 40), st.integers(1, 7))
@hypothesis.example(23, 3)
def test_assigning_and_collecting_restore_the_order(size, workers):
    @jax.jit
    def round_trip():
        slots, real = zip(
            *(threads.assign_slots(size, i, workers) for i in range(workers)), strict=True
        )
        return threads.collect(list(slots), size), sum(real)

    order, real = round_trip()
    assert (order.tolist(), real) == (list(range(size)), size)


def test_a_slow_problem_delays_no_other_and_progress_counts(capsys):
    evaluated = []

    def fun(x, number):
        jax.debug.callback(lambda n: evaluated.append((int(n), threading.current_thread())), number)
        return jnp.where(number == 0, valley(x, 1.0)[0], 0.0)

    for _ in range(2):
        evaluated.clear()
        args, axes = np.arange(5), (None, 0)
        result = cj.minimize_batch(
            fun, [-3.0, -3.0], args, in_axes=axes, lanes=2, progress=True, gtol=1e-8, **LIGHT
        )
        jax.effects_barrier()
        assert capsys.readouterr().err.splitlines() == [
            f"{count} of 5 problems finished" for count in range(1, 6)
        ]
    numbers = [number for number, _ in evaluated]
    # All the quick problems passed through the second lane while the slow one was still running.
    assert numbers[: numbers.index(4)].count(0) < result.num_evals[0]
    assert not any(thread.name.startswith("conicjax") for _, thread in evaluated)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def slow(x, repeats):
    """Its value takes as long as one likes, and it is far from solved after a thousand turns."""
    wait = jax.lax.fori_loop(0, repeats, lambda _, v: jnp.cos(v), jax.lax.stop_gradient(x[0]))
    return jnp.sum(np.geomspace(1, 1e12, x.size) * x**2) * jnp.where(wait > 9, 2, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"loop": "kernel"},
        {"loop": "kernel", "mesh": jax.make_mesh((4,), ("d",))},
        {"lanes": 1, "loop": "fused"},
        {"lanes": 2, "loop": "fused", "mesh": jax.make_mesh((4,), ("d",))},
    ],
    ids=["kernel", "kernels on a mesh", "threads", "mesh"],
)
def test_ctrl_c_ends_a_batch(options):
    def run(limit):
        starts = np.ones((8, 50))
        return cj.minimize_batch(slow, starts, (10**5,), max_evals=limit, **LIGHT, **options)

    assert (run(3).num_evals == 3).all()
    with ctrl_c():
        run(10**6)
    assert (run(3).num_evals == 3).all()


def test_in_axes_takes_prefixes_other_axes_and_anything_that_is_no_array():
    def fun(x, data, link, name, count):
        assert name == "cosh"
        return jnp.sum(link(x["v"] - data["centre"])[:count]) + (x["s"] - data["shared"][0]) ** 2

    x0 = {"v": np.zeros((2, 3), np.float32), "s": np.float32(0)}
    data = {"centre": STARTS[:3].T, "shared": np.array([4.0])}
    in_axes = (-1, {"centre": 1, "shared": None}, 0, 0, 0)
    result = cj.minimize_batch(fun, x0, (data, jnp.cosh, "cosh", 2), in_axes=in_axes, **LIGHT)
    assert result.x["v"].dtype == np.float32
    np.testing.assert_allclose(result.x["v"], STARTS[:3], atol=1e-4)
    np.testing.assert_allclose(result.x["s"], [4, 4, 4], atol=1e-4)


@pytest.mark.parametrize("size", [0, 1])
def test_the_smallest_batches(size):
    result = cj.minimize_batch(bowl, np.zeros((size, 2)), STARTS[:size], **LIGHT)
    np.testing.assert_allclose(result.x, STARTS[:size], atol=1e-7)
    assert (result.x.shape, result.status.shape) == ((size, 2), (size,))


def test_bounds_differ_between_problems_and_carry_derivatives():
    lower, upper = np.array([-1.0, -np.inf]), np.linspace(-0.5, 1.5, 23)[:, None]

    def total(upper):
        options = {"bounds": (lower, upper), "lanes": 4, "certify": False}
        result = cj.minimize_batch(bowl, 0 * STARTS, STARTS, "lbfgs", **options)
        return jnp.sum(jnp.where(result.success[:, None], result.x, 0)), result

    upper[5] = -2.0  # crossed, which traced bounds can only report by a status
    slopes, result = jax.jit(jax.grad(total, has_aux=True))(upper)
    good, held = np.arange(23) != 5, upper < STARTS
    np.testing.assert_array_equal(result.success, good)
    np.testing.assert_allclose(result.x[good], np.clip(STARTS, lower, upper)[good], atol=1e-7)
    assert np.all(np.asarray(result.x == upper)[held & good[:, None]])
    np.testing.assert_allclose(slopes[:, 0], good * held.sum(axis=1), atol=1e-9)


def test_unrolled_derivatives_are_those_of_the_steps():
    def total(shifts):
        options = {"differentiate": "unrolled", "max_steps": 1, "lanes": 2, "certify": False}
        return cj.minimize_batch(bowl, np.ones(3), shifts, cj.bfgs(initial=0.5), **options).x

    # One step from x = 1 ends at 1 − sinh(1 − shift)/2.
    x, slopes = jax.jvp(total, (SHIFTS[:3],), (np.ones(3),))
    np.testing.assert_allclose(x, 1 - np.sinh(1 - SHIFTS[:3]) / 2)
    np.testing.assert_allclose(slopes, np.cosh(1 - SHIFTS[:3]) / 2)


def test_a_callback_stops_only_its_own_problem_and_a_terminal_gets_a_bar(monkeypatch):
    def stop_on_the_right(result):
        return result.x[0] > 0

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    centres = np.array([[3.0, 1.0], [-3.0, 1.0]])
    options = {"callback": stop_on_the_right, "progress": True, "certify": False}
    result = cj.minimize_batch(bowl, 0 * centres, centres, cj.cg(lambda v: v / 2), **options)
    assert (result.status[0], result.num_steps[0]) == (cj.Status.STOPPED, 1)
    np.testing.assert_allclose(result.x[1], centres[1], atol=1e-7)
    assert terminal.getvalue().endswith(f"\r[{16 * '#'}] 2 of 2 problems finished\n")
    assert terminal.getvalue().count("\n") == 1


def test_memory_beyond_inputs_and_results_is_set_by_the_lanes():
    def extra_bytes(size):
        def loss(penalties):
            def fun(x, rows, penalty):
                return jnp.sum(jnp.cosh(rows @ x - 1)) + penalty * x @ x

            args, axes = (np.ones((500, 2)), penalties), (None, None, 0)
            return cj.minimize_batch(fun, np.zeros(2), args, in_axes=axes, lanes=8, **LIGHT).x.sum()

        program = jax.jit(jax.grad(loss)).lower(jax.ShapeDtypeStruct((size,), float)).compile()
        return program.memory_analysis().temp_size_in_bytes

    # One evaluation holds 500 numbers or more for each problem, and a result holds about 8.
    assert extra_bytes(100_000) < 100_000 * 8 * 20


def attempt(x0=STARTS, args=(STARTS,), **options):
    return lambda: cj.minimize_batch(bowl, x0, args, **options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (attempt(args=(STARTS[0],)), ValueError, r"23 in x0, 2 in args\[0\]"),
        (attempt(in_axes=None), ValueError, "call minimize"),
        (attempt(in_axes=(0, 0, 0)), ValueError, "each of the 1 args"),
        (attempt(in_axes=(0, 2)), ValueError, r"axis 2 of args\[0\]"),
        (attempt(in_axes=(0, "0")), TypeError, "integers and None"),
        (attempt(gtol=np.ones(5)), ValueError, r"gtol has shape \(5,\)"),
        (attempt(bounds=(np.zeros((5, 2)), None)), ValueError, r"bound has shape \(5, 2\)"),
        (attempt(method=cj.broyden(np.ones(5))), ValueError, r"theta has shape \(5,\)"),
        (attempt(lanes=0), ValueError, "lanes must be at least 1"),
        (attempt(gtoll=1.0), TypeError, "Did you mean 'gtol'"),
    ],
)
def test_wrong_use_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
