"""What can be shown for a GPU or TPU without one: the programs that they would be given."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conicjax as cj
from conicjax.jaxtools.compiled import Interruptible
from tests import quick
from tests.exports import as_on_a_tpu, exported, uncounted_loops

every_jax, slow = pytest.mark.every_jax, pytest.mark.slow
FIT = cj.sum_of_squares(lambda x: jnp.sinh(x) - 1)


def bowl(x):
    return jnp.sum(jnp.cosh(x - 1))


def lowered(function, shape, x64=False, platforms=("cuda", "tpu")):
    with jax.enable_x64(x64):
        return exported(function, jax.ShapeDtypeStruct(shape, np.float32), platforms=platforms)


def faults(text):
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    found = {
        "float64": re.search(r"[<x]f64>", text),
        "host call": re.search(r"custom_call @\w*callback|stablehlo\.(send|outfeed)", text),
        "lapack": "lapack" in text,
        "lane by lane": re.search(r"cusolver_(or|un)[gm]qr", text),
        "rounded product": any("HIGHEST, HIGHEST" not in product for product in products),
    }
    return {fault for fault, present in found.items() if present}


@every_jax
def test_the_check_sees_faults():
    wide = lowered(lambda x: x @ x * np.float64(2), (3,), x64=True)
    assert faults(wide) == {"float64", "rounded product"}
    assert faults(lowered(jnp.linalg.cholesky, (3, 3), platforms=["cpu"])) == {"lapack"}
    assert faults(lowered(jnp.linalg.qr, (4, 3, 3))) == {"lane by lane"}
    with pytest.raises(NotImplementedError, match="callback"):
        lowered(lambda x: jax.pure_callback(np.sin, x, x), (3,))


@every_jax
@pytest.mark.parametrize("name", cj.METHODS)
def test_every_method_lowers_with_no_uncounted_loop_in_its_turn(name):
    fun, certify = FIT if name == "levenberg_marquardt" else bowl, name == "auto"
    text = lowered(lambda x0: cj.minimize(fun, x0, method=name, certify=certify).x, (6,))
    assert not faults(text)
    assert uncounted_loops(text) == 1 + certify  # the descent, and the rounds


@pytest.mark.parametrize(
    ("fun", "n", "options", "loops"),
    [
        pytest.param(bowl, 100_000, {"bounds": (0, 2)}, 3, marks=every_jax),
        (FIT, 5, {"bounds": (0, 2)}, 2),
        pytest.param(FIT, 20, {"bounds": (0, 2)}, 2, marks=slow),
        pytest.param(FIT, 300, {"method": "levenberg_marquardt"}, 3, marks=slow),
        pytest.param(bowl, 30, {"method": "newton", "bounds": (0, 2)}, 2, marks=slow),
        pytest.param(bowl, 200, {"grad": "differences"}, 2, marks=slow),
    ],
)
def test_only_conjugate_gradients_add_an_uncounted_loop(fun, n, options, loops):
    text = lowered(lambda x0: cj.minimize(fun, x0, **options).x, (n,), platforms=["cuda"])
    assert not faults(text)
    assert uncounted_loops(text) == loops


@pytest.mark.parametrize(
    ("fun", "constraints"),
    [(cj.equations(jnp.sinh), None), (bowl, cj.constraint(jnp.sum, upper=1))],
    ids=["root", "constrained"],
)
def test_equations_and_constraints_add_no_uncounted_loop(fun, constraints):
    options = {"constraints": constraints, "bounds": (0, 2)}
    text = lowered(lambda x0: cj.minimize(fun, x0, **options).x, (6,), platforms=["cuda"])
    assert not faults(text)
    assert uncounted_loops(text) == 2


@every_jax
def test_a_batch_is_refilled_within_its_one_loop():
    text = lowered(lambda x0: cj.minimize_batch(bowl, x0, (), "cg", lanes=128), (1000, 6))
    assert not faults(text)
    assert uncounted_loops(text) == 1


@every_jax
@pytest.mark.parametrize("n", [5, 20])
def test_a_batch_of_fits_calls_no_library(n):
    def errors(x0):
        fun = cj.sum_of_squares(lambda x: jnp.sinh(x) - 1, loss="huber")
        fits = cj.minimize_batch(fun, x0, lanes=16, certify=False)
        return jax.vmap(lambda fit: cj.covariance(fun, fit, absolute=True))(fits)

    assert not faults(lowered(errors, (16, n), platforms=["cpu", "cuda", "tpu"]))


def test_the_derivative_of_a_batch_factors_all_lanes_at_once():
    def total(centres):
        options = {"in_axes": (None, 0), "lanes": 16, "certify": False}
        fun = lambda x, centre: bowl(x - centre)  # noqa: E731
        return cj.minimize_batch(fun, jnp.zeros(6), (centres,), "cg", **options).x.sum()

    text = lowered(jax.grad(total), (16, 6), platforms=["cuda"])
    assert "cusolver_geqrf" in text and not faults(text)


def hard(x, weights):
    """By its weights: a valley, a saddle at the start, a plateau, a quartic and a kink."""
    a, b = x[0], x[1]
    parts = [
        10 * (b - a**2) ** 2 + (1 - a) ** 2,
        (a * b - 1) ** 2,
        (jnp.exp(-40 * (a + 1) ** 2) - 0.5) ** 2 + (b - 1) ** 2,
        (a - 1) ** 4 + (b - 1) ** 4,
        abs(a - 1) + (b - 2) ** 2,
    ]
    return weights @ jnp.stack(parts) + jnp.sum((x[2:] - a) ** 2)


def decays(x, weights):
    t = jnp.linspace(0, 3, 24)
    rates = x[len(x) // 2 :, None]
    return x[: len(x) // 2] @ jnp.exp(-rates * t) - weights[0] * jnp.cos(t) - weights[1:].sum()


@pytest.mark.parametrize("lanes", [None, 1, 2, 4])
def test_a_slice_leaves_each_donated_leaf_in_its_own_buffer(lanes, monkeypatch):
    """Where buffers change hands, a GPU can return one leaf's value for another."""
    program_for, kept = Interruptible.program_for, []

    def watched(program, fixed, old, *rest):
        def is_like(node):
            return type(node) is type(old)

        places = [leaf.unsafe_buffer_pointer() for leaf in jax.tree.leaves(old)]
        found = program(fixed, old, *rest)
        (new,) = filter(is_like, jax.tree.leaves(found, is_like))
        leaves = zip(jax.tree.leaves(old), jax.tree.leaves(new), places, strict=True)
        kept.extend(b.unsafe_buffer_pointer() == place for a, b, place in leaves if a.is_deleted())
        return found

    def spy(*args, **keywords):
        return functools.partial(watched, program_for(*args, **keywords))

    monkeypatch.setattr(Interruptible, "program_for", spy)
    if lanes is None:
        cj.minimize(bowl, np.zeros(2), certify=False, loop="fused")
    else:
        cj.minimize_batch(bowl, np.zeros((4, 2)), certify=False, lanes=lanes, loop="fused")
    assert kept and all(kept)


def outcome(result):
    return result.status, result.num_steps, result.num_evals, result.x


DECAYS = cj.sum_of_squares(decays)


@pytest.mark.parametrize(
    ("fun", "x0", "options"),
    [
        (hard, np.zeros(2), {}),
        pytest.param(hard, np.zeros(300), {"bounds": (-1, 0.9)}, marks=slow),
        pytest.param(hard, np.zeros(2), {"grad": "differences"}, marks=slow),
        pytest.param(DECAYS, np.linspace(0.5, 2, 12), {"bounds": (0, 3)}, marks=slow),
    ],
    ids=["auto", "large", "differences", "fit"],
)
def test_the_accelerators_form_has_the_cpus_limits_counts_and_results(fun, x0, options):
    def solve(x0, weights, max_steps, max_evals):
        limits = {"max_steps": max_steps, "max_evals": max_evals, "loop": "fused"}
        return outcome(cj.minimize(fun, x0, (weights,), **limits, **options))

    def agreed(*rest):
        expected = jax.device_get(on_cpu(x0, *rest))
        for new, old in zip(elsewhere(x0, *rest), expected, strict=True):
            np.testing.assert_array_equal(new, old)
        return expected

    forms, statuses = (solve, as_on_a_tpu(solve, x0, np.ones(5), 1, 1)), set()
    on_cpu, elsewhere = (jax.jit(form, compiler_options=quick.PLAINLY) for form in forms)
    for weights in np.eye(5):
        status, _, evals, _ = agreed(weights, 300, 3000)
        statuses |= {int(status), *(int(agreed(weights, k, 3000)[0]) for k in range(1, 7))}
        # These limits fall on every turn between two tests, and within the last certificate.
        limits = [*range(1, 7), *range(max(evals - 16, 1), evals)]
        statuses |= {int(agreed(weights, 300, k)[0]) for k in limits}
    assert statuses > {cj.Status.MAX_STEPS, cj.Status.MAX_EVALS}


@slow
def test_a_step_in_that_form_is_one_step():
    solver = cj.Solver(hard, "cg", certify=False)

    def two_steps(x0, weights):
        state = jax.lax.fori_loop(
            0, 2, lambda _, s: solver.step(s, weights), solver.init(x0, weights)
        )
        return outcome(solver.result(state))

    inputs = np.zeros(2), np.eye(5)[0]
    expected = quick.minimize(hard, inputs[0], inputs[1:], "cg", certify=False, max_steps=2)
    _, steps, evals, x = as_on_a_tpu(two_steps, *inputs)(*inputs)
    assert (steps, evals) == (2, expected.num_evals)
    np.testing.assert_allclose(x, expected.x, rtol=1e-12)
