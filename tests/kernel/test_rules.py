"""Each rule gives what XLA gives, alone and under `vmap`, and what has no rule is refused."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive, jaxpr_as_fun, primitives
from jax.extend.linear_util import wrap_init

from conicjax.jaxtools.tangents import UnknownTangent
from conicjax.kernel import Unsupported, compiled, native, translate
from conicjax.kernel.functions import FUNCTIONS

PROBLEMS = 5
MODES = ("clip", "fill", "promise_in_bounds")
INTEGERS = [f"{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8)]
WIDTHS = "i1", "u2", "i4", "u4", "i8", "u8"
FLOATS = [0.0, -0.0, 1, -1, 0.5, -0.5, 1.5, 2.5, -2.5, 255.9, -129, 2**31, 2**63, -(2**64)]
FLOATS += [np.inf, -np.inf, np.nan]


def edges(dtype, shape):
    """Values at which arithmetic has a special case, among ordinary ones."""
    dtype = np.dtype(dtype)

    def draw(rng):
        if dtype.kind == "f":
            special, usual = np.array(FLOATS, dtype), 10 * rng.normal(size=shape)
        else:
            limits = np.iinfo(dtype)
            near = np.array([0, 1, -1, limits.bits - 1, limits.bits]).astype(dtype)
            special = np.array([*near, limits.min, limits.max], dtype)
            usual = rng.integers(limits.min, limits.max, shape, dtype)
            usual = usual >> int(rng.integers(limits.bits))
        return np.where(rng.random(shape) < 0.7, rng.choice(special, shape), usual.astype(dtype))

    return draw


def small(dtype, shape, low=-4, high=5):
    """Whole numbers, whose sums and products are exact in any order."""

    def draw(rng):
        real, imag = rng.integers(low, high, (2, *shape))
        return np.asarray(real + 1j * imag if np.dtype(dtype).kind == "c" else real).astype(dtype)

    return draw


def flags(shape):
    return small(bool, shape, 0, 2)


def indices(dtype, shape):
    """Mostly near a short axis, and else at the limits of the dtype."""
    near, far = small(dtype, shape, -2, 7), edges(dtype, shape)
    return lambda rng: np.where(rng.random(shape) < 0.8, near(rng), far(rng))


def comparisons(x, y):
    return [f(x, y) for f in (lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge)]


def conversions(x):
    return [lax.convert_element_type(x, np.dtype(t)) for t in (*INTEGERS, "f4", "f8", bool)]


def on_floats(x, y, z):
    unary = lax.neg, lax.abs, lax.sign, lax.floor, lax.ceil, lax.is_finite, lax.sqrt, lax.square
    return {
        "unary": [f(x) for f in unary],
        "binary": [f(x, y) for f in (lax.add, lax.sub, lax.mul, lax.div, lax.rem)],
        "rounded": [lax.round(x, method) for method in lax.RoundingMethod],
        "compared": comparisons(x, y),
        "converted": conversions(x),
        "bits": lax.bitcast_convert_type(x, np.dtype(f"u{x.itemsize}")),
        "chosen": jnp.where(x < y, x, z),
        "guarded": [
            jnp.where(y > 0, x / jnp.where(y > 0, y, 1), z),
            jnp.where(y > 0, lax.sqrt(jnp.where(y > 0, x, z)), 0),
            jnp.where(y > 0, x / jnp.where(z > 0, y, 1), z),
            jnp.where(y > 0, z, x / jnp.where(y > 0, y, 1)),
        ],
        "by constants": [x / 4, x * 1, 0 - x, x / 0, x * 0, x / np.inf],
    }


def rounded_floats(x, y, z):
    """XLA may round these differently, or give a zero either sign."""
    return {
        "extremes": [lax.max(x, y), lax.min(x, y), lax.clamp(y, x, z), x.max(), y.min()],
        "powers": [lax.integer_pow(x, k) for k in (-2, -1, 0, 1, 3, 5)],
        "known powers": [x ** float(k) for k in (-1, 0, 1, 2, 3, 4)],
        "others": [lax.rsqrt(x), x / 3, x + 0, lax.exp(-abs(x) / 100), abs(x) * abs(y) + abs(z)],
    }


def on_integers(x, y, z):
    unary = lax.neg, lax.sign, lax.bitwise_not, lax.population_count, lax.clz, jnp.abs, jnp.square
    binary = lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min
    shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
    known = [np.array(k).astype(x.dtype) for k in (0, -1, 7)]
    return {
        "unary": [f(x) for f in unary],
        "binary": [f(x, y) for f in binary + shifts],
        "bitwise": [x & y, x | y, x ^ y, lax.clamp(y, x, z), x**3],
        "by constants": [f(x, k) for f in (lax.div, lax.rem) for k in known],
        "compared": comparisons(x, y),
        "converted": conversions(x),
        "reduced": [f(x, (0,)) for f in (lax.reduce_sum, lax.reduce_prod, lax.reduce_max)]
        + [f(x, (0,)) for f in (lax.reduce_min, lax.reduce_and, lax.reduce_or, lax.reduce_xor)],
    }


def on_flags(p, q, m):
    return {
        "logic": [p & q, p | q, p ^ q, ~p, lax.max(p, q), lax.min(p, q), lax.select(p, q, ~q)],
        "compared": comparisons(p, q),
        "converted": conversions(p),
        "reduced": [f(m, k) for f in (jnp.any, jnp.all, jnp.max, jnp.min) for k in (0, 1, None)],
        "parity": lax.reduce_xor(m, (1,)),
        "products": [m @ p, jnp.dot(p[:1], np.ones(1, bool)), jnp.dot(p[:1], np.zeros(1, bool))],
        "indexed": [p[m.sum(1)], p.at[m.sum(1)].max(q[:3]), jnp.pad(m, 1), m.T.reshape(-1)],
    }


def on_complex(z, w, x, k):
    return {
        "arithmetic": [z + w, z - w, -z, z.real, z.imag, lax.complex(x, x[::-1]), z + x],
        "converted": [z.astype("c8"), z.astype("c16"), k.astype("c8"), lax.stop_gradient(z)],
        "moved": [z.T, z[::-1, 1:], z.reshape(-1), jnp.concatenate([z, w]), jnp.pad(z, 1)],
        "stacked": [jnp.stack([z, w]), *jnp.unstack(z), *jnp.split(z, 3), jnp.tile(z, (2, 1))],
        "indexed": [z[k[0]], z.at[k].get(mode="fill", fill_value=2 - 1j), z.at[k].add(w[0])],
        "updated": [z.at[k[0]].set(w[0]), lax.dynamic_update_slice_in_dim(z, w[:1], k[1], 0)],
        "sums": [z.sum(0), z @ w.T, z @ x.T, jnp.convolve(z[0], w[0]), jnp.where(x > 0, z, w)],
        "loop": lax.scan(lambda c, row: (c + row, c), w[0], z),
        "branch": lax.cond(k[0] > 2, lambda: z, lambda: w - z),
    }


def moves(x, y):
    return {
        "transposed": [x.transpose(order) for order in itertools.permutations(range(3))],
        "reshaped": [x.reshape(6, 5), x.T.reshape(3, 10).T.reshape(-1), x[:, :1].reshape(1, -1)],
        "in order": lax.reshape(x, (15, 2), (2, 0, 1)),
        "sliced": [x[1:, ::2, 1::3], x[::-1, :, ::-2], x[1, 2, 3], x[:1, :1, :1].squeeze()],
        "spread": [x + y, x[:, :1] * x[:1], jnp.broadcast_to(y, (2, 1, 5)), jnp.tile(y, (2, 3))],
        "joined": [jnp.concatenate([x, x[:, :0], x[:, :1]], 1), jnp.stack([y, -y], 1)],
        "parted": [*jnp.split(x, [2, 2], 2), *jnp.unstack(x, axis=1)],
        "counted": [lax.broadcasted_iota(x.dtype, x.shape, 1) + x, jnp.tril(x), jnp.diag(y)],
        "unchanged": [
            jnp.copy(y),
            jax.device_put(y),
            checkpoint_name(y, "y"),
            lax.stop_gradient(y),
        ],
        "barrier": lax.optimization_barrier((x, y)),
        "unset": lax.empty((5,), y.dtype).at[:].set(y),
        "cases": lax.select_n(abs(y).astype("i4") % 3, y, -y, y * y),
    }


def pads(x, fill):
    rows = [(0, 0, 0), (1, 2, 0), (-1, 1, 2), (-2, -1, 1), (2, -3, 0), (-4, 3, 0), (3, -2, 3)]
    return [lax.pad(x, fill, pair) for pair in zip(rows, rows[1:] + rows[:1], strict=True)] + [
        lax.pad(x[:1], fill, [(2, 1, 1), (0, 0, 0)]),
        lax.pad(x[:1, :1], fill, [(0, 2, 0), (3, 0, 0)]),
        lax.pad(x[:0], fill, [(1, 1, 2), (0, 0, 0)]),
    ]


def empties(x, none):
    return {
        "reduced": [none.sum(0), none.prod(), none.max(0, initial=-3), (none > 0).all(0)],
        "products": [none.T @ none, none @ x, x[None, :1] @ x[:1, None]],
        "moved": [none, none.T, jnp.concatenate([none, x[None]]), x.at[:0].set(none[:, 0])],
        "indexed": [x[none[:, 0].astype(int)], x.at[none[:, 0].astype(int)].add(1)],
        "no passes": lax.scan(lambda c, row: (c + row, c), x, none),
        "no rows": lax.scan(lambda c, v: ((c[0] + v, c[1] * 2), c[1]), (x[0], none), x),
        "no results": lax.cond(x[0] > 0, lambda: (none, x), lambda: (-none, -x)),
    }


def slices(x, y, i, j):
    raw = {"allow_negative_indices": False}
    return [
        lax.dynamic_slice(x, (i, j), (2, 3)),
        lax.dynamic_slice(x, (i, j), (1, 1), **raw),
        lax.dynamic_slice(x, (i, j), (4, 2), **raw),
        lax.dynamic_slice(x[0, :1], (j,), (1,)),
        lax.dynamic_update_slice(x, y, (i, j)),
        lax.dynamic_update_slice(x, y[:1, :1], (j, i), **raw),
        lax.dynamic_update_slice(x, -x, (i, j)),
    ]


def gathers(x, k):
    windows = lax.GatherDimensionNumbers((0, 2), (), (1, 0))
    batched = lax.GatherDimensionNumbers((), (1,), (1,), (0,), (1,))
    return {
        mode: [
            x.at[k[0]].get(mode=mode),
            x.at[k[0, 0]].get(mode=mode),
            x.at[k[0], k[1]].get(mode=mode),
            x[0].at[k].get(mode=mode),
            x[:1].at[k[0]].get(mode=mode),
            jnp.arange(5.0).at[k].get(mode=mode),
            lax.gather(x, k[:, :2], windows, (2, 3), mode=mode),
            lax.gather(x, k[..., None], batched, (1, 1), mode=mode),
        ]
        for mode in MODES
    }


def scatters(x, k, y):
    windows = lax.ScatterDimensionNumbers((0, 2), (), (1, 0))
    batched = lax.ScatterDimensionNumbers((), (1,), (1,), (0,), (1,))
    blocks, same = jnp.broadcast_to(y[:2, :3, None], (2, 3, 3)), jnp.full(4, k[0, 0])
    combined = "add", "subtract", "multiply", "min", "max"
    return {
        mode: [
            x.at[k[0, 0]].set(y[0], mode=mode),
            x.at[k[0], k[1]].set(9, mode=mode),
            lax.scatter_add(x, k[:, :2], blocks, windows, mode=mode),
            lax.scatter_add(x, k[..., None], y[:3, :4], batched, mode=mode),
            x[0].at[same].add(y[0, :4], mode=mode),
            x[0, :1].at[k[0]].add(y[0, :4], mode=mode),
        ]
        for mode in MODES
    } | {
        "combined": [getattr(x.at[k[0]], name)(y) for name in combined],
        "known": [x.at[np.array([1, 1, 3, 1])].add(y), x[0].at[np.zeros(4, int)].add(y[:, 0])],
    }


def sum_and_max(p, q):
    return lax.add(p[0], q[0]), lax.max(p[1], q[1])


def products(a, b, m):
    return {
        "matrices": [a[0] @ b[0], a @ b, m @ m, m.T @ m[0], m[0] @ m[1], jnp.outer(m[0], m[1])],
        "general": [jnp.einsum(s, a, b) for s in ("bij,bjk->kib", "bij,bjk->ik", "bij,cjk->kcb")],
        "wider": lax.dot(m, m, preferred_element_type=np.dtype(f"{m.dtype.kind}8")),
        "exactly": jnp.dot(m, m, precision="highest"),
        "reduced": [a.sum(axes) for axes in (0, 1, 2, (0, 2), None)] + [a.prod(1), a.min((0, 1))],
        "several": lax.reduce((m, m), (m.dtype.type(0), m[0, 1]), sum_and_max, (0,)),
    }


def convolutions(x, w):
    convolve = lax.conv_general_dilated

    def strided(x, w):
        return convolve(x, w, (2, 1), ((1, 2), (-1, 2)), (1, 2), (2, 1), feature_group_count=2)

    return {
        "strided": strided(x, w),
        "gradients": jax.grad(lambda x, w: (strided(x, w) ** 2).sum(), (0, 1))(x, w),
        "batch groups": convolve(x[:, :2], w, (1, 1), "SAME", batch_group_count=2),
        "layout": convolve(x[..., :2], w.T, (1, 2), "VALID", None, None, ("NWHC", "HWIO", "CNHW")),
        "one axis": [jnp.convolve(x[0, 0, 0], w[0, 0, 0], mode) for mode in ("full", "valid")],
    }


def windows(x):
    forms = [((2, 3), (1, 2), "SAME"), ((3, 1), (2, 1), ((2, 0), (1, 1)), (2, 1), (1, 2))]
    ops = (0.0, lax.add), (-np.inf, lax.max), (np.inf, lax.min)
    return [lax.reduce_window(x, start, op, *form) for start, op in ops for form in forms]


@jax.custom_jvp
def doubled(x):
    return 2 * x


@jax.custom_vjp
def tripled(x):
    return 3 * x


@custom_vmap
def negated(x):
    return -x


doubled.defjvp(lambda x, t: (doubled(*x), 5 * t[0]))
tripled.defvjp(lambda x: (tripled(x), x), lambda x, t: (x * t,))
negated.def_vmap(lambda size, batched, x: (-x, batched[0]))


def closed(x):
    """No public function makes this call, which JAX 0.10 binds with a function as well."""
    jaxpr, params = jax.make_jaxpr(jnp.negative)(x), {}
    if primitives.closed_call_p.name == "closed_call":
        params["subfuns"] = (wrap_init(jaxpr_as_fun(jaxpr), debug_info=jaxpr.jaxpr.debug_info),)
    return primitives.closed_call_p.bind(x, call_jaxpr=jaxpr, **params)


def calls(x, k):
    def solved(b):
        return lax.custom_linear_solve(lambda v: 2 * v, b + x, lambda _, v: v / 2, symmetric=True)

    def counted(v):
        return lax.while_loop(lambda s: s[0] < k, lambda s: (s[0] + 1, s[1] + x[0]), (v, v))

    def loss(x):
        return (doubled(x) * tripled(x) + jax.checkpoint(lambda v: v * v)(x) + solved(x)).sum()

    grid = jnp.arange(5.0) * 2
    return {
        "calls": [doubled(x), tripled(x), negated(x), jax.checkpoint(doubled)(x), solved(x)],
        "gradient": jax.value_and_grad(loss)(x),
        "closed": closed(x),
        "unknown": UnknownTangent.of([x], x[0]).like(x),
        "branch": jax.grad(lambda v: lax.cond(k > 0, lambda: v @ v, lambda: (v * v * v).sum()))(x),
        "platform": lax.platform_dependent(x, cpu=jnp.negative, default=jnp.abs),
        "switch": lax.switch(k, [jnp.abs, jnp.negative, jnp.square], x),
        "while": [counted(x[0]), jax.vmap(counted)(x)],
        "scan": jax.grad(lambda v: lax.scan(lambda c, r: (c * r, c), v[0], v)[1].sum())(x),
        "tables": [jnp.interp(x, grid, x), jnp.searchsorted(grid, x), jnp.digitize(x, grid)],
        "fused": [
            getattr(lax, name)(x, x, x[0]) for name in ("fma", "fmuladd") if hasattr(lax, name)
        ],
        "native": [native.fma(x, x, x), native.subroutine(lambda v: v * v - 1)(x[0])],
        "rarely": [native.rarely(x > 3, -x, x), native.rarely(k > 1, x[0], k.astype(x.dtype))],
    }


# For each case a function, and how to draw each of its arguments.
CASES = {
    **{f"floats {t}": (on_floats, *[edges(t, (19,))] * 3) for t in ("f4", "f8")},
    **{f"rounded {t}": (rounded_floats, *[edges(t, (7,))] * 3) for t in ("f4", "f8")},
    **{f"integers {t}": (on_integers, *[edges(t, (19,))] * 3) for t in WIDTHS},
    "flags": (on_flags, flags((19,)), flags((19,)), flags((3, 19))),
    "complex": (on_complex, *[small("c8", (3, 4))] * 2, small("f4", (3, 4)), small("i4", (2,))),
    "moves": (moves, small("f4", (2, 3, 5)), small("f4", (5,))),
    "pads": (pads, small("f8", (4, 5)), small("f8", ())),
    "empties": (empties, small("f8", (3,)), small("f8", (0, 3))),
    **{
        f"slices {t}": (slices, small("f4", (4, 5)), small("f4", (2, 3)), *[indices(t, ())] * 2)
        for t in ("i1", "u4", "i8", "u8")
    },
    **{f"gathers {t}": (gathers, small("f8", (4, 5)), indices(t, (3, 4))) for t in ("i1", "u4")},
    # Before it fills, JAX drops the upper half of an int64. A kernel takes the whole index.
    "gathers i8": (gathers, small("f4", (4, 5)), small("i8", (3, 4), -7, 9)),
    **{
        f"scatters {t}": (scatters, small("f4", (4, 5)), indices(t, (3, 4)), small("f4", (4, 5)))
        for t in ("u1", "i8")
    },
    **{
        f"products {t}": (products, small(t, (2, 3, 9)), small(t, (2, 9, 5)), small(t, (11, 11)))
        for t in ("f4", "i2")
    },
    "convolutions": (convolutions, small("f8", (2, 4, 5, 4)), small("f8", (4, 2, 2, 3))),
    "windows": (windows, small("f8", (4, 7))),
    "calls": (calls, small("f8", (5,)), small("i4", ())),
}
EVERY_JAX = {"moves", "calls", "empties", "complex", "scatters i8"}


def assert_same(found, wanted, case, where):
    assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype), where
    if case.startswith("rounded"):
        np.testing.assert_allclose(found, wanted, 8 * np.finfo(found.dtype).eps, err_msg=where)
        return
    np.testing.assert_array_equal(found, wanted, where)
    if case.startswith("floats"):
        zeros = wanted == 0
        np.testing.assert_array_equal(np.signbit(found[zeros]), np.signbit(wanted[zeros]), where)


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.every_jax] * (c in EVERY_JAX)) for c in CASES]
)
def test_a_kernel_gives_what_xla_gives(case):
    function, *draws = CASES[case]
    kernel, reference, count = compiled(function), jax.jit(function), len(draws)
    # Alone, with only the first argument mapped, and with all but the first.
    forms = [(None,) * count, (0, *[None] * (count - 1)), (None, *[0] * (count - 1))]
    forms = {
        axes: jax.jit(jax.vmap(kernel, axes) if 0 in axes else kernel)
        for axes in (forms if case != "empties" else [(None, None), (0, 0)])
    }

    @settings(max_examples=6)
    @given(st.integers(0, 2**32 - 1))
    def check(seed):
        rng = np.random.default_rng(seed)
        batch = [np.stack([draw(rng) for _ in range(PROBLEMS)]) for draw in draws]
        for axes, run in forms.items():
            pairs = list(zip(batch, axes, strict=True))
            results = jax.tree.leaves_with_path(run(*(x if k == 0 else x[0] for x, k in pairs)))
            each = [
                jax.tree.leaves(reference(*(x[i if k == 0 else 0] for x, k in pairs)))
                for i in range(PROBLEMS if 0 in axes else 1)
            ]
            for (path, found), *wanted in zip(results, *each, strict=True):
                wanted = np.stack(wanted) if 0 in axes else np.asarray(wanted[0])
                assert_same(np.asarray(found), wanted, case, f"{jax.tree_util.keystr(path)} {axes}")

    check()


def test_each_rule_has_a_case(monkeypatch):
    met, apply = set(), translate._apply

    def watched(graph, equation, operands):
        met.add(equation.primitive.name)
        return apply(graph, equation, operands)

    monkeypatch.setattr(translate, "_apply", watched)
    rng = np.random.default_rng(0)
    for function, *draws in {case[0]: case for case in CASES.values()}.values():
        jax.eval_shape(compiled(function), *(draw(rng) for draw in draws))
    ours = {name for name, rule in translate.RULES.items() if ".rules." in rule.__module__}
    # Each release of JAX lacks a few of them.
    absent = {name for name in ("fma", "fmuladd") if not hasattr(lax, name)}
    absent |= {"call_hi_primitive"} if jax.__version_info__ < (0, 11) else set()
    absent |= {"closed_call", "eval_jaxpr"} - {primitives.closed_call_p.name}
    absent |= {"reshard"}  # which needs a mesh, as in tests/solve/test_routes.py
    assert ours - absent - (FUNCTIONS.keys() - {"rem", "pow"}) - met == set()


@pytest.mark.parametrize("shape", [(100_003,), (3, 40_001), (40_001, 3), (300, 301)])
@pytest.mark.parametrize("batched", [False, True])
def test_a_long_sum_is_accurate(shape, batched):
    """Adding these in turn would lose about 1,000 times the precision of a float32."""

    def sums(x):
        return x.sum(), jnp.vdot(x, x), x.sum(int(np.argmax(shape)))

    x = np.full(shape, 0.1, np.float32)
    found = jax.vmap(compiled(sums))(np.stack([x, x])) if batched else compiled(sums)(x)
    for total, exact in zip(found, sums(x.astype(float)), strict=True):
        assert np.abs(np.asarray(total) / exact - 1).max() < 32 * np.finfo(np.float32).eps


def bound(primitive, *xs, **params):
    """`primitive` with a parameter that a later JAX might add."""
    twin = Primitive(primitive.name)
    twin.def_abstract_eval(lambda x, *_, **__: x)
    return twin.bind(*xs, **params)


REFUSED = {
    "primitive": (lambda x: bound(Primitive("unheard_of"), x), "unheard_of.*no rule"),
    "parameter": (lambda x: bound(lax.neg_p, x, gently=True), "parameter gently"),
    "no parameter": (lambda x: bound(lax.rev_p, x), "parameter dimensions"),
    "parameter of a call": (lambda x: bound(primitives.jit_p, x, jaxpr=0, new=1), "parameter new"),
    "complex parameter": (lambda x: bound(lax.gather_p, x + 1j, x, new=1), "parameter"),
    "half precision": (lambda x: x.astype(jnp.float16).astype(x.dtype), "float16"),
    "bfloat16": (lambda x: x.astype(jnp.bfloat16), "bfloat16"),
    "random key": (lambda x: jax.random.normal(jax.random.key(0)) + x, "key"),
    "print": (lambda x: jax.debug.print("{}", x), "side effect"),
    "print in a branch": (
        lambda x: lax.cond(x[0] > 0, lambda: jax.debug.print("{}", x), lambda: None),
        "side effect",
    ),
    "callback": (lambda x: jax.pure_callback(np.sin, x, x), "pure_callback"),
    "reference": (lambda x: jax.new_ref(x)[...], "side effect|no rule"),
    "applied": (lambda x: x.at[jnp.arange(2)].apply(jnp.negative), "applying"),
    "reducer": (lambda x: lax.reduce(x, 0.0, lambda a, b: a + b + a * b, (0,)), "one operation"),
    "narrower bits": (lambda x: lax.bitcast_convert_type(x, np.int8), "different sizes"),
    "algorithm": (lambda x: jnp.dot(x, x, precision="BF16_BF16_F32"), "precision"),
}


@pytest.mark.every_jax
@pytest.mark.parametrize("name", REFUSED)
def test_what_is_unknown_is_refused(name):
    function, message = REFUSED[name]
    with pytest.raises(Unsupported, match=message):
        compiled(function)(np.ones(3))
