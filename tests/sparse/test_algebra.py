"""Colouring, probing and the factorisations, against dense NumPy."""

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from conicjax.sparse import probing, selected_inverse
from conicjax.sparse.factor import HostMatrix, NormalInverse, SparseJacobian, SquareInverse
from conicjax.sparse.pattern import read_pattern

seeds = st.integers(0, 2**16)


def random_matrix(seed, m=60, n=40, density=0.04):
    rng = np.random.default_rng(seed)
    return (np.eye(m, n) + (rng.random((m, n)) < density)) * rng.uniform(0.5, 2, (m, n))


def sparse(matrix):
    pattern = read_pattern(matrix)
    return SparseJacobian(pattern=pattern, entries=matrix[pattern.rows, pattern.columns])


def found_in(matrix):
    matrix, probes = scipy.sparse.csr_array(matrix), []

    def reached(columns):
        probes.append(columns)
        return matrix @ columns != 0

    return probing.find_pattern(reached, *matrix.shape), len(probes)


@given(seeds)
def test_no_two_columns_of_a_colour_share_a_row(seed):
    pattern = read_pattern(random_matrix(seed))
    pairs = set(zip(pattern.rows, pattern.colours[pattern.columns], strict=True))
    assert len(pairs) == len(pattern.rows)


@given(seeds, st.integers(40, 70))
def test_probes_find_every_entry(seed, n):
    matrix = random_matrix(seed, n=n, density=0.02)
    pattern = found_in(matrix)[0]
    np.testing.assert_array_equal([pattern.columns, pattern.rows], matrix.T.nonzero())


def test_a_band_takes_few_probes_and_few_colours():
    pattern, probes = found_in(
        scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(4096,) * 2)
    )
    assert pattern.num_colours == 3 and probes <= 2 * 3 * 12 + 3


def test_a_full_column_is_sparse_but_a_full_row_is_not():
    arrow = np.eye(400)
    arrow[:, 0] = 1
    assert found_in(arrow)[0].num_colours == 2
    assert found_in(arrow.T)[0] is None


def test_a_pattern_whose_factor_would_fill_in_is_left_alone():
    n, rng = 20_000, np.random.default_rng(0)
    places = np.repeat(np.arange(3 * n), 2), rng.integers(0, n, 6 * n)
    assert found_in(scipy.sparse.coo_array((np.ones(6 * n), places)))[0] is None


@given(seeds)
def test_the_diagonal_of_the_inverse(seed):
    # Whole numbers cancel in the factor, and SciPy drops those entries.
    matrix = np.sign(random_matrix(seed)) * np.random.default_rng(seed).choice([-1, 1], (60, 40))
    matrix = np.vstack([matrix, np.eye(40)])
    found = sparse(matrix)
    parts = (a.tobytes() for a in (found.pattern.rows, found.pattern.columns, found.entries))
    diagonal = selected_inverse._inverse_diagonal(HostMatrix(matrix.shape, matrix.dtype, *parts))
    np.testing.assert_allclose(diagonal, np.diag(np.linalg.inv(matrix.T @ matrix)), rtol=1e-10)


@pytest.mark.every_jax
def test_entries_from_products_and_solves_with_them():
    matrix, b, free = random_matrix(0, 40), np.cos(np.arange(40.0)), np.arange(40) % 7 > 0

    @jax.jit
    def solves(b):
        pattern = read_pattern(matrix)
        found = SparseJacobian(pattern=pattern, entries=pattern.entries(lambda v: matrix @ v, b))
        normal = NormalInverse.of(found, free).replace(damping=0.3 + 0 * b[0])
        square = (SquareInverse(jacobian=found, transposed=flag) for flag in (False, True))
        return [inverse.apply(b) for inverse in (normal, *square)]

    damped, plain, transposed = solves(b)
    normal = matrix[:, free].T @ matrix[:, free]
    np.testing.assert_allclose((normal + 0.3 * np.diag(np.diag(normal))) @ damped[free], b[free])
    assert not damped[~free].any()
    np.testing.assert_allclose([matrix @ plain, matrix.T @ transposed], [b, b])


def test_a_stored_zero_is_an_entry_and_the_users_matrix_is_left_as_it_is():
    given = scipy.sparse.csc_array(([1.0, 0.0, 2.0], [1, 0, 1], [0, 2, 3]), (2, 2))
    assert len(read_pattern(given).rows) == 3
    assert given.indices.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("sparsity", "message"),
    [
        (np.ones(3), "a row for each residual"),
        ("banded", "a row for each residual"),
        (np.zeros((3, 3)), "no entries"),
        (scipy.sparse.csr_array(np.ones((1, 20_000))), "row 0 has 20,000 entries"),
    ],
)
def test_a_pattern_that_cannot_serve(sparsity, message):
    with pytest.raises(ValueError, match=message):
        read_pattern(sparsity)
