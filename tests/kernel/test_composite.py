"""The rules that are written in JAX give what XLA's primitives give."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.lax import linalg

from conicjax.kernel import compiled
from conicjax.kernel.native import Unsupported

SEEDS = st.integers(0, 2**32 - 1)
SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.5, np.inf, -np.inf, np.nan, -np.nan]
PROBLEMS = 5
# Each compiles once, so the two precisions share out the two ways to call a kernel.
both = pytest.mark.parametrize(("dtype", "batched"), [(np.float64, False), (np.float32, True)])


def for_all(function, draw, check, batched):
    """Call `check(arguments, result)` for the kernel of `function`, on drawn arguments."""
    kernel = jax.jit(jax.vmap(compiled(function)) if batched else compiled(function))

    @settings(max_examples=12 if batched else 30)
    @given(SEEDS)
    def run(seed):
        rng = np.random.default_rng(seed)
        problems = [draw(rng) for _ in range(PROBLEMS if batched else 1)]
        arguments = map(np.stack, zip(*problems, strict=True)) if batched else problems[0]
        results = jax.tree.map(np.asarray, kernel(*arguments))
        for i, problem in enumerate(problems):
            check(problem, jax.tree.map(lambda r, i=i: r[i], results) if batched else results)

    run()


def agrees(function, draw, batched, ulps=0, elementwise=False):
    """The kernel is within `ulps` of XLA, measured by each result's largest entry."""
    reference = jax.jit(function)

    def check(arguments, results):
        wanted = jax.tree.leaves(reference(*arguments))
        for got, want in zip(jax.tree.leaves(results), map(np.asarray, wanted), strict=True):
            assert (got.shape, got.dtype) == (want.shape, want.dtype)
            if ulps and np.issubdtype(want.dtype, np.inexact):
                rtol = ulps * np.finfo(want.dtype).eps
                size = 0 if elementwise else abs(want[np.isfinite(want)]).max(initial=0)
                np.testing.assert_allclose(got, want, rtol=rtol, atol=rtol * size)
            else:
                assert got.tobytes() == want.tobytes(), (got, want)

    for_all(function, draw, check, batched)


def normal(rng, shape, dtype):
    imaginary = 1j * rng.normal(size=shape) if np.issubdtype(dtype, np.complexfloating) else 0
    return (rng.normal(size=shape) + imaginary).astype(dtype)


def far_scale(rng, dtype):
    """1, or a factor whose square overflows or underflows."""
    return dtype(float(np.finfo(dtype).max) ** rng.choice([0, 0.7, -0.7]))


def awkward(rng, shape, dtype):
    """A matrix that may be of low rank, graded, sparse or zero, at any scale."""
    a = normal(rng, shape, dtype)
    kinds = [a, a[:, :1] * a[:1], np.ones(shape), a * (a > 0.5), np.eye(*shape), 0 * a]
    kinds.append(a * np.logspace(0, -6, shape[1]))
    return kinds[rng.integers(len(kinds))].astype(dtype) * far_scale(rng, dtype)


@pytest.mark.parametrize(
    ("dtype", "batched"), [(np.float64, False), (np.float32, True), (np.complex128, False)]
)
def test_cholesky_and_substitution(dtype, batched):
    def function(a, b):
        solve = partial(linalg.triangular_solve, a, b)
        return (
            linalg.cholesky(a, symmetrize_input=False),
            solve(left_side=True, lower=True),
            solve(left_side=True, lower=True, transpose_a=True, conjugate_a=True),
            solve(left_side=False, lower=False, unit_diagonal=True),
            linalg.triangular_solve(a[0], b[0, :1], lower=True),
            linalg.cholesky(a[:, :0, :0]),
        )

    def draw(rng):
        diagonal = rng.choice([9, 9, 9, 9, 9, -9], (2, 4, 1)) * np.eye(4)
        return (normal(rng, (2, 4, 4), dtype) + diagonal).astype(dtype), normal(
            rng, (2, 4, 4), dtype
        )

    agrees(function, draw, batched, 20)


@both
def test_lu_and_qr_have_the_pivots_and_signs_of_lapack(dtype, batched):
    def function(a):
        packed, taus = jnp.linalg.qr(a, mode="raw")
        return (
            linalg.lu(a),
            linalg.lu(a.T),
            linalg.qr(a),
            linalg.qr(a.T, full_matrices=False),
            linalg.householder_product(packed.T, taus),
            linalg.lu_pivots_to_permutation(linalg.lu(a)[1], 7),
        )

    def draw(rng):
        a = normal(rng, (5, 3), dtype) * far_scale(rng, dtype)
        a[:, rng.integers(3)] *= rng.integers(2)
        return (np.triu(a) if rng.random() < 0.2 else a,)

    agrees(function, draw, batched, 500)


@both
def test_tridiagonal_solve_pivots_and_reports_a_singular_matrix(dtype, batched):
    def draw(rng):
        dl, d, du = rng.choice([0, 1, -1, 2, 4], (3, 4)).astype(dtype)
        return dl, d, du, normal(rng, (4, 2), dtype)

    agrees(linalg.tridiagonal_solve, draw, batched, 200)


def assert_factors(a, left, values, right, wanted):
    """`a` is left · diag(values) · right, with orthonormal factors and the wanted values."""
    close = partial(np.testing.assert_allclose, rtol=0, atol=30 * np.finfo(a.dtype).eps)
    size, k = abs(wanted).max() or 1, len(values)
    close(values / size, wanted / size)
    close(left[:, :k] * (values / size) @ right[:k], a / size)
    close(left.T @ left, np.eye(left.shape[1]))
    close(right @ right.T, np.eye(len(right)))


@both
@pytest.mark.parametrize(("n", "lower"), [(2, False), (12, True)])
def test_eigh(n, lower, dtype, batched):
    def check(arguments, result):
        half = np.tril(arguments[0] if lower else arguments[0].T)
        a, (vectors, values) = half + np.tril(half, -1).T, result
        assert_factors(a, vectors, values, vectors.T, np.linalg.eigvalsh(a.astype(float)))

    function = partial(linalg.eigh, lower=lower, symmetrize_input=False)
    for_all(function, lambda rng: (awkward(rng, (n, n), dtype),), check, batched)


@pytest.mark.parametrize(
    ("shape", "full", "dtype", "batched"),
    [((4, 7), True, np.float32, True), ((13, 3), False, np.float64, False)],
)
def test_svd(shape, full, dtype, batched):
    def function(a):
        return linalg.svd(a, full_matrices=full), linalg.svd(a, compute_uv=False)

    def check(arguments, result):
        (a,), ((u, s, vt), alone) = arguments, result
        assert [x.shape for x in (u, s, vt)] == [x.shape for x in np.linalg.svd(a, full)]
        for values in (s, alone):
            assert_factors(a, u, values, vt, np.linalg.svd(a.astype(float), compute_uv=False))

    for_all(function, lambda rng: (awkward(rng, shape, dtype),), check, batched)


def test_eigh_and_svd_give_nan_on_a_matrix_that_is_not_finite():
    kernel = jax.jit(compiled(lambda a: (linalg.eigh(a), linalg.svd(a, compute_uv=False))))
    for bad in (np.nan, np.inf):
        results = kernel(jnp.ones((3, 3)).at[2, 1].set(bad))
        assert all(np.isnan(x).all() for x in jax.tree.leaves(results))


@both
def test_ordering_with_ties_and_special_values(dtype, batched):
    def function(x, tags):
        return (
            lax.sort((x, tags), dimension=1),
            lax.sort((tags > 1, x, tags), dimension=0, num_keys=2),
            lax.top_k(x[0, :9], 4),
            [f(y, axis) for f in (jnp.argmax, jnp.argmin) for y, axis in ((x, 0), (tags > 0, 1))],
            jnp.searchsorted(jnp.sort(x[0, :5]), x[1], method="compare_all"),
            jnp.searchsorted(jnp.sort(x[0, :5]), x[1], method="compare_all", side="right"),
            jnp.sort(x[:, :0]),
        )

    def draw(rng):
        return rng.choice(SPECIAL, (3, 45)).astype(dtype), rng.integers(4, size=(3, 45))

    agrees(function, draw, batched)


@both
def test_running_totals(dtype, batched):
    def function(x):
        rules = (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin, lax.cumlogsumexp)
        along_both = [f(x, axis, reverse=axis == 1) for f in rules for axis in (0, 1)]
        return along_both, jnp.cumsum(x > 1)

    def draw(rng):
        x = rng.uniform(0.5, 1.5, (3, 70)).astype(dtype)
        x[rng.integers(3), rng.integers(70)] = rng.choice(SPECIAL)
        return (x,)

    agrees(function, draw, batched, 30)


def test_a_long_cumsum_is_accurate():
    x = np.full(20_000, 0.1, np.float32)
    np.testing.assert_allclose(compiled(jnp.cumsum)(x), np.cumsum(x, dtype=float), rtol=2e-6)


@both
def test_fft_and_polynomials(dtype, batched):
    def function(x):
        spectrum, slope = jnp.fft.rfft2(x), jax.grad(lambda x: jnp.arcsin(x / 9).sum())(x)
        inverses = jnp.fft.irfft2(1j * spectrum), jnp.fft.ifft(spectrum)
        return spectrum, inverses, jnp.fft.fft(x), jnp.polyval(x[0], x), slope

    agrees(function, lambda rng: (normal(rng, (3, 6), dtype),), batched, 30)


@both
def test_incomplete_gamma(dtype, batched):
    def draw(rng):
        a, x = (10 ** rng.uniform(-1, 1.5, (2, 8))).astype(dtype)
        x[0], a[1] = rng.choice(SPECIAL), rng.choice([-1, np.nan])
        return a, x

    agrees(lambda a, x: (lax.igamma(a, x), lax.igammac(a, x)), draw, batched, 500)


@pytest.mark.parametrize(("dtype", "batched"), [(np.complex128, False), (np.complex64, True)])
def test_complex_functions(dtype, batched):
    names = "abs sign conj square exp expm1 log log1p sqrt rsqrt sin cos tan sinh cosh tanh"

    def function(z, w):
        unary = [getattr(lax, name)(z) for name in [*names.split(), "logistic"]]
        binary = [lax.mul(z, w[0]), lax.div(w[0], z), z**w, z == z[0], z != w]
        return unary, binary, z**-3, z**0, jnp.prod(z)

    def draw(rng):
        z, w = normal(rng, (2, 6), dtype)
        z[:2] = complex(-2.5, 0.0), complex(-2.5, -0.0)  # the two sides of the cut
        return z, w

    agrees(function, draw, batched, 100, elementwise=True)


def test_complex_functions_do_not_overflow_needlessly():
    def function(z):
        return abs(z), z / z[::-1].conj() * 1j, jnp.sqrt(z), jnp.log(z), jnp.tanh(z.real + 1j)

    def draw(rng):
        return (normal(rng, 4, np.complex64) * far_scale(rng, np.float32),)

    agrees(function, draw, False, 20)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: linalg.cholesky(x * jnp.eye(200)),
        lambda x: linalg.eigh(1j * x * jnp.eye(2)),
        lambda x: linalg.qr(x * jnp.eye(2), pivoting=True),
        lambda x: jnp.fft.fft(x * jnp.ones(1024)),
    ],
)
def test_what_no_rule_serves_is_refused(function):
    with pytest.raises(Unsupported):
        compiled(function)(jnp.ones(()))
