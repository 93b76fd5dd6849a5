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

N = 4096
RAMP = np.linspace(-1, 1, N)


def mesh_with(kind):
    return jax.make_mesh((4,), ("d",), axis_types=(kind,))


def put(mesh, array, *axes):
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec(*axes)))


def distance(x, target):
    gaps = jax.tree.leaves(jax.tree.map(jnp.subtract, x, target))
    return sum(jnp.sum(jnp.cosh(gap) - 1) for gap in gaps)


def solve_and_measure(fun, x0, data, method):
    """The result, and the longest axis and largest gathered array in one device's program."""
    solve = jax.jit(lambda x0, data: cj.minimize(fun, x0, (data,), method, gtol=1e-9))
    program = solve.lower(x0, data).compile()

    def shapes(pattern):
        return [list(map(int, s.split(","))) for s in re.findall(pattern, program.as_text())]

    longest = max(map(max, shapes(r"f64\[([\d,]+)\]")))
    gathered = max(map(math.prod, shapes(r"\[([\d,]+)\]\S* all-gather")), default=0)
    return program(x0, data), longest, gathered


@pytest.mark.parametrize(
    ("method", "kind"),
    [("auto", AxisType.Auto), ("lbfgs", AxisType.Explicit), ("vson", AxisType.Auto)],
)
def test_a_sharded_vector_is_never_gathered(method, kind):
    mesh = mesh_with(kind)
    x0, target = put(mesh, 0 * RAMP, "d"), put(mesh, RAMP, "d")
    result, longest, gathered = solve_and_measure(distance, x0, target, method)
    np.testing.assert_allclose(result.x, RAMP, atol=1e-8)
    assert (longest, gathered) == (N // 4, 0)
    assert result.x.sharding.is_equivalent_to(x0.sharding, 1)


@pytest.mark.parametrize(
    ("method", "kind"), [("lbfgs", AxisType.Auto), ("vson", AxisType.Explicit)]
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


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_data_is_never_gathered(kind):
    rows = np.stack([RAMP**0, RAMP, RAMP**2], axis=1)
    result, longest, gathered = solve_and_measure(
        lambda x, rows: jnp.mean((rows @ x - jnp.exp(rows[:, 1])) ** 2),
        np.zeros(3),
        put(mesh_with(kind), rows, "d"),
        "auto",
    )
    np.testing.assert_allclose(result.x, np.linalg.lstsq(rows, np.exp(RAMP))[0], atol=1e-7)
    assert (longest, gathered) == (N // 4, 0)


def test_explicit_types_reach_fun_and_survive_steps():
    def fun(x, target):
        gap = jax.sharding.reshard(x["u"] - target, PartitionSpec("d"))  # only valid if explicit
        return jnp.sum(gap**2) + 2 * jnp.sum((x["v"] - 1) ** 2), gap

    with jax.set_mesh(mesh := mesh_with(AxisType.Explicit)):
        x0, target = {"u": put(mesh, 0 * RAMP, "d"), "v": jnp.zeros(3)}, put(mesh, RAMP, "d")
        solver = cj.Solver(fun, cj.lbfgs(exact=True), has_aux=True)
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
