"""Matchings, the block triangular form and sparse LU factors, against dense arithmetic."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from optpc.linalg import lu
from optpc.linalg.lu_plan import plan_lu
from optpc.linalg.matching import large_diagonal, maximum_matching
from optpc.linalg.triangular_form import triangular_form

SEEDS = st.integers(0, 2**32)


def shuffled(rng, A):
    return sp.csr_array(A)[rng.permutation(A.shape[0])][:, rng.permutation(A.shape[1])]


def nonsingular(rng, n, density, *, complex_entries=False):
    values = rng.uniform(-1, 1, (n, n)) * (rng.random((n, n)) < density) + 3 * np.eye(n)
    return shuffled(rng, values * np.exp(1j * rng.random((n, n))) if complex_entries else values)


@given(SEEDS, st.integers(1, 12), st.integers(1, 12), st.floats(0, 0.5))
def test_a_matching_is_as_large_as_the_rank_of_random_entries(seed, m, n, density):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < density)
    start = np.full(m, -1)
    on_diagonal = np.flatnonzero(A.diagonal())
    start[on_diagonal] = on_diagonal
    for column_of in (maximum_matching(sp.csr_array(A)), maximum_matching(sp.csr_array(A), start)):
        rows = np.flatnonzero(column_of >= 0)
        assert A[rows, column_of[rows]].all()
        assert len(rows) == len(set(column_of[rows])) == np.linalg.matrix_rank(A)


def test_a_shuffled_grid_with_holes_is_matched(rng):
    A = sp.csr_array(oracle.laplacian(100, 100))
    A.data = 1.0 * (rng.random(A.nnz) < 0.8)
    A = shuffled(rng, A + sp.eye_array(10_000))
    assert A[large_diagonal(A)].diagonal().all()


def test_large_entries_are_preferred_for_the_diagonal():
    A = sp.csr_array([[1e-6, 1, 0], [1, 1e-6, 0], [1, 1, 1e-9]])
    assert large_diagonal(A).tolist() == [1, 0, 2]
    assert large_diagonal(sp.csr_array([[1.0, 0], [1, 0]])) is None


@given(SEEDS, st.integers(1, 14), st.floats(0, 0.3))
def test_the_form_is_triangular_and_the_finest(seed, n, density):
    A = nonsingular(np.random.default_rng(seed), n, density)
    matched = large_diagonal(A)
    form, (rows, columns) = triangular_form(A, matched), A.nonzero()
    assert (form.of_row[rows] >= form.of_column[columns]).all()
    reaches = np.linalg.matrix_power(1.0 * (A[matched].toarray() != 0), n) > 0
    assert np.array_equal(reaches & reaches.T, form.of_column[:, None] == form.of_column)


@given(SEEDS, st.integers(1, 25), st.floats(0, 0.3), st.booleans())
def test_the_factors_solve_the_matrix_and_its_blocks(seed, n, density, complex_entries):
    rng = np.random.default_rng(seed)
    A = nonsingular(rng, n, density, complex_entries=complex_entries)
    row, col, block = rng.lognormal(size=n), rng.lognormal(size=n), rng.standard_normal((n, 3))
    factors = plan_lu(A).factorize(A).scaled(row, col)
    whole = row[:, None] * A.toarray() * col
    inside = whole * (factors.form.of_row[:, None] == factors.form.of_column)
    for inverse, matrix in ((factors.whole, whole), (factors.blocks, inside)):
        assert matrix @ inverse.solve(block) == pytest.approx(block, abs=1e-8)
        assert matrix.conj().T @ inverse.solve_adjoint(block) == pytest.approx(block, abs=1e-8)


def test_a_triangular_matrix_has_no_fill(rng):
    n = 3000
    places = np.sort(rng.integers(n, size=(2, 5 * n)), axis=0)
    A = shuffled(rng, sp.csr_array((np.full(5 * n, 1e-3), places), (n, n)) + sp.eye_array(n))
    assert plan_lu(A).fill == n


@pytest.mark.parametrize("diagonal", [0, 4])
def test_the_forecast_holds_also_where_entries_cancel(monkeypatch, diagonal):
    line = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(70, 70))
    A = sp.csr_array(sp.kronsum(line, line) + (diagonal + 1e-3) * sp.eye_array(4900))
    plan, made, superlu = plan_lu(A), [], lu.superlu
    monkeypatch.setattr(lu, "superlu", lambda *given: made.append(superlu(*given)) or made[-1])
    plan.factorize(A)
    assert plan.fill / 4 < made[0].nnz < 2 * plan.fill
