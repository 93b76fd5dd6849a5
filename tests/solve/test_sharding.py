"""One large problem on several devices. No device may ever hold the whole of x or the data."""

import math
import re

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import conicjax as cj
from conicjax.core.sharded_layout import ShardedLayout

pytestmark = pytest.mark.slow

N = 4096
RAMP = np.linspace(-1, 1, N)


def mesh_with(kind):
    return jax.make_mesh((4,), ("d",), axis_types=(kind,))


def put(mesh, array, *axes):
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec(*axes)))


def distance(x, target):
    gaps = jax.tree.leaves(jax.tree.map(jnp.subtract, x, target))
    return sum(jnp.sum(jnp.cosh(gap) - 1) for gap in gaps)


def halved(v):
    return jax.tree.map(lambda leaf: leaf / 2, v)


def solve_and_measure(fun, x0, data, method, certify=False):
    """The result, and the longest axis and largest gathered array in one device's program."""
    options = {"gtol": 1e-9, "certify": certify}
    solve = jax.jit(lambda x0, data: cj.minimize(fun, x0, (data,), method, **options))
    program = solve.lower(x0, data).compile()

    def shapes(pattern):
        return [list(map(int, s.split(","))) for s in re.findall(pattern, program.as_text())]

    longest = max(map(max, shapes(r"f64\[([\d,]+)\]")))
    gathered = max(map(math.prod, shapes(r"\[([\d,]+)\]\S* all-gather")), default=0)
    return program(x0, data), longest, gathered


def test_a_sharded_vector_is_never_gathered_even_by_the_certificate():
    mesh = mesh_with(AxisType.Auto)
    x0, target = put(mesh, 0 * RAMP, "d"), put(mesh, RAMP, "d")
    result, longest, gathered = solve_and_measure(distance, x0, target, "auto", certify=True)
    np.testing.assert_allclose(result.x, RAMP, atol=1e-8)
    assert (longest, gathered) == (N // 4, 0)
    assert result.x.sharding.is_equivalent_to(x0.sharding, 1)


@pytest.mark.parametrize(
    ("method", "kind"),
    [(cj.lbfgs(initial=halved), AxisType.Auto), ("vson", AxisType.Explicit)],
    ids=["lbfgs", "vson"],
)
def test_a_sharded_pytree_is_never_gathered(method, kind):
    mesh = mesh_with(kind)
    axes = (None, "d") if kind == AxisType.Explicit else ("d",)
    target = [put(mesh, RAMP, "d"), put(mesh, RAMP.reshape(64, 64), *axes), put(mesh, RAMP[:3])]
    x0 = jax.tree.map(lambda leaf: 0 * leaf, target)
    result, longest, gathered = solve_and_measure(distance, x0, target, method)
    for found, wanted in zip(result.x, target, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-8)
    assert longest == 2 * N // 4 + 1
    assert gathered <= 4  # the leaf of three numbers, which every device holds
    assert result.x[1].sharding.is_equivalent_to(x0[1].sharding, 2)


@pytest.mark.parametrize(("kind", "axis"), [(AxisType.Auto, "d"), (AxisType.Explicit, None)])
def test_a_preconditioner_may_close_over_the_arrays_of_a_mesh(kind, axis):
    def fun(x, weights):
        return jnp.sum(weights * (x - 1) ** 2) / 2

    with jax.set_mesh(mesh := mesh_with(kind)):
        x0, weights = put(mesh, 0 * RAMP, axis), put(mesh, 100**RAMP, axis)
        method = cj.cg(lambda v: v / weights)
        result = cj.minimize(fun, x0, (weights,), method, gtol=1e-9, certify=False)
    assert result.success and result.num_steps <= 3
    np.testing.assert_allclose(result.x, 1, atol=1e-8)
    assert result.x.sharding.is_equivalent_to(x0.sharding, 1)


def test_the_sharded_data_of_a_fit_is_never_gathered():
    fun = cj.sum_of_squares(lambda x, rows: rows @ x - jnp.exp(rows[:, 1]))
    rows = np.stack([RAMP**0, RAMP, RAMP**2], axis=1)
    with jax.set_mesh(mesh := mesh_with(AxisType.Explicit)):
        data = put(mesh, rows, "d")
        result, longest, gathered = solve_and_measure(fun, np.zeros(3), data, "auto")
        errors = cj.covariance(fun, result, (data,))
    x, squares = np.linalg.lstsq(rows, np.exp(RAMP))[:2]
    np.testing.assert_allclose(result.x, x, atol=1e-7)
    expected = squares / (N - 3) * np.linalg.inv(rows.T @ rows)
    np.testing.assert_allclose(errors.matrix, expected, rtol=1e-6, atol=1e-16)
    assert (longest, gathered) == (N // 4, 0)


def test_explicit_types_reach_fun_and_survive_steps():
    def fun(x, target):
        gap = jax.sharding.reshard(x["u"] - target, PartitionSpec("d"))  # only valid if explicit
        return jnp.sum(gap**2) + 2 * jnp.sum((x["v"] - 1) ** 2), gap

    with jax.set_mesh(mesh := mesh_with(AxisType.Explicit)):
        x0, target = {"u": put(mesh, 0 * RAMP, "d"), "v": jnp.zeros(3)}, put(mesh, RAMP, "d")
        solver = cj.Solver(fun, cj.lbfgs(exact=True), has_aux=True, certify=False)
        state = solver.init(x0, target)
        state, _ = jax.lax.scan(lambda s, _: (solver.step(s, target), None), state, length=2)
        result = solver.result(state)
        newton_step = cj.inverse_hessian(result)({"u": 2 * target, "v": jnp.full(3, 4.0)})
    assert jax.typeof(result.aux).sharding.spec == PartitionSpec("d")
    # Two exact steps solve a quadratic with two curvatures, and learn both.
    for found in (result.x, newton_step):
        np.testing.assert_allclose(found["u"], RAMP, atol=1e-7)
        np.testing.assert_allclose(found["v"], 1, atol=1e-7)


@hypothesis.settings(max_examples=3)
@hypothesis.given(st.lists(st.integers(0, 5), max_size=3), st.integers(2, 4))
@hypothesis.example([3, 2, 5], 4)
def test_blocks_keep_every_number_and_every_length(shape, blocks):
    rng = np.random.default_rng(0)
    tree = [rng.normal(size=shape) + 1j * rng.normal(size=shape), rng.normal(size=7)]
    shapes, dtypes = zip(*((np.shape(leaf), leaf.dtype) for leaf in tree), strict=True)
    specs = tuple(PartitionSpec(*[None] * len(shape)) for shape in shapes)
    mesh = jax.sharding.get_abstract_mesh()
    layout = ShardedLayout(jax.tree.structure(tree), shapes, dtypes, mesh, specs, (), blocks)
    vector = jax.jit(layout.flatten)(tree)
    assert vector.shape == (layout.size,)
    np.testing.assert_allclose(np.sum(np.square(vector)), sum(np.sum(abs(a) ** 2) for a in tree))
    jax.tree.map(np.testing.assert_array_equal, jax.jit(layout.unflatten)(vector), tree)
