"""Which solves are kernels, and that they end as XLA's do."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conicjax as cj
from conicjax.jaxtools.placement import tracing_for
from tests import quick

STARTS = np.array([[-1.0, 0.5, 2.0], [0.0, 0.0, 0.0], [2.0, 3.0, -1.0], [np.nan, 0.0, 0.0]])
T = np.linspace(0, 2, 11)


def residuals(x):
    return jnp.append(jnp.sinh(x - 1), 0.5 * (x[0] - x[2]))


def bowl(x):
    return jnp.sum(residuals(x) ** 2)


def text_of(function, *args):
    return jax.jit(function).lower(*args).as_text()


def is_one_kernel(text):
    return text.count("@conicjax_kernel_1(") == 1 and "stablehlo.while" not in text


@pytest.mark.parametrize("name", cj.METHODS)
def test_every_method_takes_xlas_steps_in_both_precisions(name):
    fun = cj.sum_of_squares(residuals) if name == "levenberg_marquardt" else bowl

    def solve(x0, loop="kernel"):
        result = cj.minimize(fun, x0, (), name, certify=False, gtol=1e-2, loop=loop)
        return result.x, result.status, result.num_evals

    by_xla = jax.jit(functools.partial(solve, loop="fused"), compiler_options=quick.PLAINLY)
    for dtype, tolerance in ((np.float64, 1e-7), (np.float32, 2e-3)):
        starts = STARTS.astype(dtype)
        with tracing_for(jax.devices()):
            x, *counts = map(np.stack, zip(*map(by_xla, starts), strict=True))
        found = jax.jit(jax.vmap(solve))(starts)
        np.testing.assert_allclose(found[0], x, atol=tolerance)
        np.testing.assert_array_equal(found[1:], counts)


@pytest.mark.every_jax
def test_every_entry_point_is_a_kernel():
    solver, fit = cj.Solver(bowl, "cg", certify=False), cj.sum_of_squares(residuals)
    light = {"method": "cg", "certify": False}
    state, result = solver.init(STARTS[0]), cj.minimize(fit, STARTS[0], certify=False)
    assert "loop       kernel" in repr(result)
    calls = [
        (jax.vmap(jax.vmap(lambda x0: cj.minimize(bowl, x0, **light))), STARTS[None]),
        (lambda x0: cj.minimize_batch(bowl, x0, **light), STARTS),
        (lambda a: cj.sweep(lambda x, a: bowl(a * x), STARTS[0], {"a": a}, **light), T),
        (solver.run, state),
        (lambda result: cj.covariance(fit, result), result),
    ]
    for function, given in calls:
        assert is_one_kernel(text_of(function, given))


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (cj.sum_of_squares(residuals), {"bounds": (0, 0.9), "history": True, "max_steps": 30}),
        (cj.equations(lambda x: jnp.sinh(x - 0.9)), {}),
        (bowl, {"constraints": cj.constraint(jnp.sum, upper=2.7)}),
    ],
    ids=["bounded fit", "root", "constrained"],
)
def test_each_kind_of_problem_gives_the_same_bits_at_a_prompt_and_under_jit(fun, options):
    def solve(x0):
        return cj.minimize(fun, x0, loop="kernel", **options)

    eager, jitted = solve(STARTS[0]), jax.jit(solve)(STARTS[0])
    assert eager.success and eager.num_evals == jitted.num_evals
    np.testing.assert_array_equal(eager.x, jitted.x)
    np.testing.assert_allclose(eager.x, 0.9, atol=1e-7)


@pytest.mark.parametrize("n", [3, 13], ids=["a column at a time", "all at once"])
def test_a_kernels_jacobian_gives_the_errors_of_a_polynomial(n):
    t = np.cos(np.linspace(0, np.pi, 40))
    basis, y = np.polynomial.chebyshev.chebvander(t, n - 1), np.exp(t)
    fit = cj.sum_of_squares(lambda p: sum(c * b for c, b in zip(p, basis.T, strict=True)) - y)
    found = cj.covariance(fit, cj.minimize(fit, np.zeros(n), gtol=1e-9), absolute=True)
    np.testing.assert_allclose(found.matrix, np.linalg.inv(basis.T @ basis), atol=1e-14)


def noisy(x):
    return bowl(x + 0 * jax.random.normal(jax.random.key(0)))  # no rule serves a random key


@pytest.mark.every_jax
def test_what_has_no_rule_goes_to_xla_or_is_named():
    assert "conicjax_kernel" not in text_of(lambda x: cj.minimize(noisy, x, (), "cg").x, STARTS[0])
    line = noisy.__code__.co_firstlineno + 1
    with pytest.raises(ValueError, match=rf"random_\w+ at .*test_routes.py:{line}: "):
        cj.minimize(noisy, STARTS[0], loop="kernel")


@pytest.mark.parametrize(
    ("x0", "options", "cause"),
    [
        (np.zeros(3), {"callback": print}, "calls the host"),
        (np.zeros(3), {"differentiate": "unrolled", "max_steps": 3}, "unrolled"),
        (np.zeros(40_000), {}, "40,000 variables"),
        (np.zeros(40), {"method": "newton", "certify": False}, "eigh of size 40"),
    ],
)
def test_insisting_on_a_kernel_names_what_prevents_it(x0, options, cause):
    with pytest.raises(ValueError, match=f"loop='kernel' cannot .*{cause}"):
        cj.minimize(bowl, x0, loop="kernel", **options)


def test_an_export_takes_xlas_route_or_refuses():
    def solve(loop):
        return jax.jit(lambda x0: cj.minimize(bowl, x0, (), "cg", certify=False, loop=loop).x)

    assert "stablehlo.while" in jax.export.export(solve("auto"))(STARTS[0]).mlir_module()
    with pytest.raises(ValueError, match=r"loop='kernel' cannot .*exported"):
        jax.export.export(solve("kernel"))(STARTS[0])


def test_results_of_two_loops_can_be_stacked_and_each_names_its_own():
    results = [
        cj.minimize(bowl, STARTS[0], (), "cg", certify=False, loop=k) for k in ("auto", "host")
    ]
    assert [repr(result).split("loop")[1].split()[0] for result in results] == ["kernel", "host"]
    assert jax.tree.map(lambda *leaves: np.stack(leaves), *results).x.shape == (2, 3)


def test_a_solve_inside_an_objective_is_part_of_its_kernel():
    def outer(a):
        inner = cj.minimize_batch(
            lambda x, t: jnp.exp(x) - (t + a**2) * x, 0.0, T[1:], "cg", certify=False, gtol=1e-12
        )
        return (jnp.exp(inner.x).mean() - 5.1) ** 2

    result = cj.minimize(outer, 1.0, (), "cg", certify=False, gtol=1e-8, loop="kernel")
    np.testing.assert_allclose(abs(result.x), 2, rtol=1e-7)


def test_a_kernel_counts_the_problems_of_a_batch(capsys):
    result = cj.minimize_batch(bowl, STARTS, (), "cg", certify=False, progress=True, loop="kernel")
    assert result.success.tolist() == [True, True, True, False]
    assert capsys.readouterr().err.splitlines()[-1] == "4 of 4 problems finished"


@pytest.mark.every_jax
def test_each_device_of_a_mesh_runs_a_kernel():
    options, mesh = {"certify": False, "loop": "kernel"}, jax.make_mesh((4,), ("d",))
    starts = np.random.default_rng(0).normal(size=(12, 3))
    result = cj.minimize_batch(bowl, starts, (), "cg", mesh=mesh, **options)
    np.testing.assert_allclose(result.x, 1, atol=1e-7)
    solve = jax.vmap(lambda x0: cj.minimize(bowl, x0, (), "cg", **options).x)
    own = jax.shard_map(
        solve, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"), check_vma=False
    )
    spread = jax.device_put(starts, jax.NamedSharding(mesh, jax.P("d")))
    np.testing.assert_allclose(jax.jit(own)(spread), 1, atol=1e-7)
