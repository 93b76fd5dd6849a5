"""Kernels inside XLA's programs: threads, slow problems, the life of their code, other machines."""

import gc
import os
import signal
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

from conicjax.kernel import Unsupported, compiled, cpu, ffi, llvm, primitive, watched
from conicjax.kernel.program import Level, Translated
from conicjax.kernel.runtime import runtime
from tests.watching import ctrl_c

pytestmark = pytest.mark.every_jax


def wander(x, steps):
    """Chaotic, so that one rounding would show."""

    def step(state):
        return state[0] + 1, 3.9 * state[1] * (1 - state[1]) + 1e-3 * jnp.sin(state[1].sum())

    return lax.while_loop(lambda state: state[0] < steps, step, (0, x))


def uneven(size):
    rng = np.random.default_rng(size)
    return rng.uniform(0.2, 0.8, (size, 3)), np.where(rng.random(size) < 0.1, 900, 5)


def test_a_problems_bits_depend_on_neither_threads_nor_neighbours(monkeypatch):
    def run(x, steps, threads):
        monkeypatch.setattr(primitive, "usable_cores", lambda: threads)
        return jax.jit(jax.vmap(compiled(lambda *args: wander(*args))))(x, steps)

    x, steps = uneven(2003)
    counts, found = run(x, steps, 1)
    np.testing.assert_array_equal(counts, steps)
    np.testing.assert_array_equal(run(x, steps, 5)[1], found)
    order = np.argsort(steps)  # then no problem is dropped and begun again
    np.testing.assert_array_equal(run(x[order], steps[order], 2)[1], found[order])


def test_a_slow_problem_runs_beside_other_slow_ones(monkeypatch):
    """The passes of the loop are counted into the ticket, with those of the groups."""
    again = cpu._Thread.again

    def counting(thread, running):
        thread.code.emit("atomicrmw add ptr %finished, i64 1 monotonic")
        return again(thread, running)

    monkeypatch.setattr(cpu._Thread, "again", counting)
    x, steps = uneven(4000)
    lanes = cpu.target_for(llvm.host()[2], 8, len(x)).lanes
    with runtime().ticket() as (number, ticket):
        run = jax.vmap(compiled(lambda *args: wander(*args), ticket=np.int32(number)))
        np.testing.assert_array_equal(jax.jit(run)(x, steps)[0], steps)
        passes = ticket.finished - ticket.groups
    in_order = steps.reshape(-1, lanes).max(axis=1).sum()
    assert steps.sum() / lanes <= passes < 0.6 * in_order


def test_every_thread_flushes_denormal_numbers_as_xla_does():
    x = np.full(100_000, 1e-200)
    square = jax.jit(jax.vmap(compiled(lambda x: x * x * 1e90)))
    np.testing.assert_array_equal(square(x * 1e45), jax.jit(lambda x: x * x)(x * 1e45))


def test_many_callers_share_one_program():
    x, steps = uneven(300)
    run, found = jax.jit(jax.vmap(compiled(wander))), []
    expected = run(x, steps)[1]
    callers = [
        threading.Thread(target=lambda: found.extend(run(x, steps)[1] for _ in range(20)))
        for _ in range(6)
    ]
    for action in ("start", "join"):
        for caller in callers:
            getattr(caller, action)()
    np.testing.assert_array_equal(found, [expected] * 120)


def test_a_batch_inside_xlas_own_loop():
    x, steps = uneven(50)
    inner = jax.vmap(compiled(wander))
    twice = jax.jit(lambda x: lax.fori_loop(0, 2, lambda _, x: inner(x, steps)[1], x))
    np.testing.assert_array_equal(twice(x), jax.jit(inner)(x, 2 * steps)[1])


def test_a_watcher_hears_how_much_is_done_and_can_stop_it():
    def run(ticket, steps):
        return jax.vmap(compiled(wander, ticket=ticket))(np.full((64, 3), 0.3), steps)

    def give_up(share):
        shares.append(share)
        if share > 0:
            raise KeyboardInterrupt

    shares, steps = [], np.where(np.arange(64) < 32, 1, 2**62)
    program = jax.jit(run).lower(np.int32(0), steps).compile()
    with pytest.raises(KeyboardInterrupt):
        watched(lambda ticket: program(ticket, steps), give_up)
    assert 0 < shares[-1] <= 0.5


def test_machine_code_lives_as_long_as_its_program():
    def program(k):
        return jax.jit(compiled(lambda x: x * k)).lower(1.0).compile()

    gc.collect()
    before, kept = runtime().kernels_held(), program(0.5)
    for k in range(2, 120):
        assert program(k)(1.5) == 1.5 * k
    gc.collect()
    assert runtime().kernels_held() <= before + 20
    assert kept(3.0) == 1.5


def test_jax_is_left_no_trace_to_keep_for_a_function_that_lives_on():
    def double(x):
        traces.append(x.shape)
        return 2 * x

    traces = []
    for _ in range(2):
        jax.eval_shape(lambda x: compiled(double)(x), np.ones(3))
    assert traces == [(3,), (3,)]


SCRIPT = """
import sys, jax, numpy as np
from conicjax.kernel import compiled
assert "llvmlite" not in sys.modules
jax.monitoring.register_event_listener(lambda name, **_: "cache_hits" in name and print("hit"))
print(jax.jit(jax.vmap(compiled(lambda x: jax.lax.exp(x).sum())))(np.zeros((9, 4))).tolist()[-1])
"""


def test_a_later_process_finds_the_program_in_the_persistent_cache(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_PLATFORMS": "cpu",
    }

    def printed():
        command = [sys.executable, "-c", SCRIPT]
        return subprocess.check_output(command, env=os.environ | settings, text=True).split()

    assert (printed(), printed()) == (["4.0"], ["hit", "4.0"])


def test_a_kernel_that_fails_to_compile_is_an_error_and_no_crash(monkeypatch):
    monkeypatch.setattr(cpu, "kernel_for", lambda *_: cpu.Kernel("nonsense", 1, 0))
    with pytest.raises(jax.errors.JaxRuntimeError, match="A kernel failed to compile"):
        jax.jit(compiled(lambda x: -x))(1.0)


def test_ctrl_c_while_a_kernel_compiles_arrives_as_itself(monkeypatch):
    build, program = llvm.MachineCode, jax.jit(compiled(lambda x: x * 0.125))

    def interrupted(*args):
        os.kill(os.getpid(), signal.SIGINT)
        return build(*args)

    runtime()
    with monkeypatch.context() as patch, ctrl_c(after=600):
        patch.setattr(llvm, "MachineCode", interrupted)
        program(1.0)
        time.sleep(10)
    assert program(16.0) == 2


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("#define XLA_FFI_API_MAJOR 0", "#define XLA_FFI_API_MAJOR 1"),
        ("  XLA_FFI_Task* task;", "  XLA_FFI_Task* task;\n  int priority;"),
        ("  void* data;\n  int64_t rank;", "  XLA_FFI_Storage data;\n  int64_t rank;"),
    ],
)
def test_an_interface_that_has_changed_is_refused(old, new):
    header = ffi.header()
    assert old in header
    with pytest.raises(Unsupported, match="XLA's"):
        ffi.Interface(header.replace(old, new))


@pytest.mark.parametrize(
    ("triple", "name", "features", "sign"),
    [
        ("x86_64-unknown-linux-gnu", "x86-64-v4", "+avx512f,+avx512vl,+avx512dq", "zmm"),
        ("x86_64-unknown-linux-gnu", "x86-64-v3", "", "ymm"),
        ("x86_64-unknown-linux-gnu", "x86-64", "", "mulpd"),
        ("aarch64-unknown-linux-gnu", "neoverse-n1", "", ".2d"),
    ],
)
def test_other_processors_get_vector_code(triple, name, features, sign):
    jaxpr = jax.make_jaxpr(wander)(np.ones(9), 1)
    kernel = cpu.kernel_for(Translated(jaxpr.jaxpr), [Level(100, (True, True))], features)
    machine = llvm.machine(triple, name, features)
    assert sign in machine.emit_assembly(llvm.parsed(kernel.text, machine))


def test_what_has_no_rule_of_its_own_is_differentiated_and_exported_by_xla():
    def f(x):
        return jnp.interp(x, jnp.arange(4.0), jnp.arange(4.0) ** 2) * jnp.exp(x)

    x, native = np.array([0.5, 1.5, 2.5]), jax.vmap(compiled(f))
    slopes = jax.jit(jax.grad(lambda x: native(x).sum()))(x)
    np.testing.assert_allclose(slopes, jax.vmap(jax.grad(f))(x))
    exported = jax.export.export(jax.jit(native))(x)
    assert "conicjax_kernel_1" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(x), f(x))


def test_checkify_sees_inside_a_kernel():
    checked = checkify.checkify(
        jax.jit(compiled(lambda x: (jnp.log(x) > 0).sum())), checkify.nan_checks
    )
    assert checked(np.array([2.0, 3.0]))[0].get() is None
    assert "log" in checked(np.array([2.0, -3.0]))[0].get()
