"""The linear solve behind implicit derivatives, against NumPy's pseudo-inverse."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conicjax.autodiff import linear_solve

SMALL, LARGE = 6, linear_solve.DIRECT_LIMIT + 1
both_sizes = pytest.mark.parametrize("n", [SMALL, LARGE], ids=["direct", "matrix-free"])
seeds = st.integers(0, 2**16)


@jax.jit
def solve(h, b, push, m):
    system = linear_solve.LinearSystem(
        x=jnp.zeros_like(b),
        linearise=lambda x: (h @ x, lambda v: h @ v),
        eps=float(jnp.finfo(b.dtype).eps),
        precondition=functools.partial(jnp.matmul, m),
    )
    return linear_solve.solve(system, b, push)


def with_spectrum(values, rng):
    q = np.linalg.qr(rng.normal(size=(len(values), len(values))))[0]
    return (q * values) @ q.T, q


@given(seeds, st.integers(1, SMALL))
def test_direct_solve_is_the_pseudo_inverse_at_any_rank(seed, rank):
    rng = np.random.default_rng(seed)
    h, _ = with_spectrum(np.r_[rng.uniform(0.1, 10, rank), np.zeros(SMALL - rank)], rng)
    b, push = rng.normal(size=SMALL), h @ rng.normal(size=SMALL)
    wanted = np.linalg.pinv(h, rcond=1e-10) @ b
    np.testing.assert_allclose(solve(h, b, push, np.eye(SMALL)), wanted, atol=1e-10)


@given(seeds, st.sampled_from([1e-2, 1e-10, -1.0]))
def test_direct_solve_is_free_of_each_variables_units(seed, weakest):
    rng = np.random.default_rng(seed)
    h, _ = with_spectrum(np.r_[weakest, rng.uniform(1, 2, SMALL - 1)], rng)
    b, units = rng.normal(size=SMALL), 10 ** rng.uniform(-12, 12, SMALL)
    z = solve(h / np.outer(units, units), b / units, b / units, np.eye(SMALL))
    wanted = np.linalg.solve(h, b)
    np.testing.assert_allclose(z / units, wanted, atol=1e-13 / abs(weakest) * abs(wanted).max())


@both_sizes
def test_singular_systems_have_least_norm_or_no_answer(n):
    rng = np.random.default_rng(0)
    h, q = with_spectrum(np.r_[0, 0, rng.uniform(1, 100, n - 2)], rng)
    inside, outside = h @ rng.normal(size=n), rng.normal(size=n)
    m = np.diag(rng.uniform(1, 5, n))  # it mixes the range with the null space
    for b in (inside, outside, q[:, 0]):
        wanted = np.linalg.pinv(h, rcond=1e-10) @ b
        np.testing.assert_allclose(solve(h, b, inside, m), wanted, atol=1e-9)
    # Parameters that push along the null space spoil only the answers that depend on that.
    assert np.isnan(solve(h, outside, outside, m)).all()
    assert np.isfinite(solve(h, inside, outside, m)).all()
    assert np.isnan(solve(0 * h, outside, outside, m)).all()


@both_sizes
def test_a_failed_solve_is_nan_unless_nothing_was_asked(n):
    h, b = np.eye(n), np.ones(n)
    h[0, 1] = h[1, 0] = np.nan
    assert np.isnan(solve(h, b, b, np.eye(n))).any()
    np.testing.assert_array_equal(solve(h, 0 * b, b, np.eye(n)), 0)


def test_a_good_preconditioner_rescues_bad_units_and_a_bad_one_does_no_harm():
    rng = np.random.default_rng(1)
    h, _ = with_spectrum(rng.uniform(1, 100, LARGE), rng)
    b, units = rng.normal(size=LARGE), np.logspace(-5, 5, LARGE)
    wanted = np.linalg.solve(h, b)
    scaled = (h / np.outer(units, units), b / units, b / units)
    np.testing.assert_allclose(solve(*scaled, np.diag(units**2)) / units, wanted, atol=1e-10)

    lopsided = np.eye(LARGE) + np.triu(rng.normal(size=h.shape))
    indefinite, singular = np.diag(rng.choice([-1.0, 1.0], LARGE)), np.diag(np.arange(LARGE) % 2.0)
    for m in (lopsided, indefinite, singular):
        np.testing.assert_allclose(solve(h, b, b, m), wanted, atol=1e-10)
