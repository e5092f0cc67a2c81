"""The preconditioned low end: the descent, its check, and the choice of blocks."""

import numpy as np
import oracle
import pytest
import scipy.linalg as sl
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import optpc
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.descent import Descent
from optpc.linalg.pencil import Pencil
from optpc.matrices.sparse import SparseMatrix


@pytest.fixture
def no_factor(monkeypatch):
    monkeypatch.setattr(SparseMatrix, "factorization_pays", lambda *_: False)


def unit_diagonal(A):
    jacobi = sp.diags_array(A.diagonal().real ** -0.5)
    return sp.csr_array(jacobi @ A @ jacobi)


def finished(M, diagonal, preconditioner, start, rng, margin=1e-3):
    descent = Descent(SparseMatrix(M), diagonal, preconditioner, start, rng)
    descent.advance(20_000, margin)
    assert descent.margin == margin
    return descent


@given(seed=st.integers(0, 1000), complex_entries=st.booleans(), n=st.integers(2, 80))
def test_the_lowest_eigenvalue_lies_within_the_margin(seed, complex_entries, n):
    rng = np.random.default_rng(seed)
    M = unit_diagonal(
        sp.csr_array(oracle.positive_definite(rng, n, complex_entries=complex_entries))
    )
    diagonal, rough = rng.uniform(0.3, 3, n), np.linalg.inv(M.toarray() + 0.1 * np.eye(n))
    descent = finished(M, diagonal, rough.__matmul__, SparseMatrix(M).random(rng), rng)
    lowest = sl.eigvalsh(M.toarray(), np.diag(diagonal))[0]
    assert lowest * (1 - 1e-9) <= descent.smallest <= lowest * (1 + 1e-3)


@given(seed=st.integers(0, 1000), distance=st.floats(2e-3, 0.9))
def test_the_check_finds_an_eigenvector_that_the_start_lacks(seed, distance):
    values = np.concatenate([[1 - distance], np.linspace(1, 30, 500)])
    M, start = sp.csr_array(sp.diags_array(values)), np.r_[0, np.ones(500)]
    descent = finished(
        M, np.ones(501), lambda r: r / values**0.5, start, np.random.default_rng(seed)
    )
    assert descent.smallest == pytest.approx(values[0], rel=1e-3)


def test_a_start_that_is_the_eigenvector_only_needs_the_check(rng):
    M = sp.csr_array(sp.diags_array(np.arange(1.0, 51)))
    descent = finished(M, np.ones(50), np.copy, np.eye(50)[0], rng)
    assert (descent.smallest, descent.steps) == (1, descent.steps_to_check)


@pytest.mark.parametrize("bad", [np.negative, np.zeros_like])
def test_a_preconditioner_that_is_not_definite_is_named(rng, bad):
    with pytest.raises(ValueError, match="inverse= is not positive definite"):
        finished(oracle.laplacian(30), np.ones(30), bad, rng.standard_normal(30), rng)


@pytest.mark.usefixtures("no_factor")
@pytest.mark.parametrize("complex_entries", [False, True])
def test_blocks_cut_the_steps_where_no_factor_pays(rng, monkeypatch, complex_entries):
    M = unit_diagonal(oracle.stiff_fibres(rng, complex_entries=complex_entries))
    steps = []
    for has_blocks in (True, False):
        if not has_blocks:
            monkeypatch.setattr(SparseMatrix, "block_inverse", lambda _: None)
        pencil = Pencil(SparseMatrix(M), rng)
        for scale in (np.ones(M.shape[0]), rng.uniform(0.5, 2, M.shape[0])):
            spectrum = pencil.measure(scale, 1e-3)
            truth = np.linalg.eigvalsh(scale[:, None] * M.toarray() * scale)
            assert spectrum.converged
            assert spectrum.cond == pytest.approx(truth[-1] / truth[0], rel=2e-3)
        assert (pencil.preconditioner is not None) == has_blocks
        steps.append(pencil._steps)
    assert steps[0] < steps[1] / 10


@pytest.mark.usefixtures("no_factor")
def test_blocks_that_do_not_help_lose_the_race(rng, monkeypatch):
    tried = []
    monkeypatch.setattr(SparseMatrix, "block_inverse", lambda _: tried.append(1) or np.copy)
    pencil = Pencil(SparseMatrix(oracle.laplacian(2500)), rng)
    cond = pencil.measure(np.ones(2500), 1e-3).cond
    assert cond == pytest.approx(np.tan(np.pi / 5002) ** -2, rel=2e-3)
    assert (tried, pencil.preconditioner) == ([1], None)


@pytest.mark.usefixtures("no_factor")
def test_a_check_that_never_ends_is_overtaken(rng, monkeypatch):
    monkeypatch.setattr(Descent, "_check", lambda _: iter(lambda: None, 0))
    M = unit_diagonal(oracle.stiff_fibres(rng))
    pencil = Pencil(SparseMatrix(M), rng)
    spectrum = pencil.measure(np.ones(M.shape[0]), 1e-3)
    assert spectrum.converged
    assert spectrum.cond == pytest.approx(np.linalg.cond(M.toarray()), rel=2e-3)
    assert pencil.preconditioner is None


@pytest.mark.usefixtures("no_factor")
def test_a_negative_eigenvalue_is_an_error_with_blocks_too(rng):
    M = unit_diagonal(oracle.stiff_fibres(rng))
    M = M - 1.01 * np.linalg.eigvalsh(M.toarray())[0] * sp.eye_array(M.shape[0])
    with pytest.raises(NotPositiveDefiniteError):
        Pencil(SparseMatrix(sp.csr_array(M)), rng).measure(np.ones(M.shape[0]), 1e-3)


@pytest.mark.usefixtures("no_factor")
@pytest.mark.parametrize("held", [True, False])
@pytest.mark.filterwarnings("ignore:A is rank-deficient")
def test_the_optimum_is_proven_with_blocks(rng, monkeypatch, held):
    descents, begin = [], Descent.__init__
    monkeypatch.setattr(Descent, "__init__", lambda *given: descents.append(1) or begin(*given))
    A = oracle.stiff_fibres(rng, held=held)
    scaling = optpc.optimal_scaling(A, rtol=0.05, method="low-rank")
    values = np.linalg.eigvalsh(scaling.row[:, None] * A.toarray() * scaling.col)
    assert descents
    assert scaling.converged
    assert scaling.cond == pytest.approx(values[-1] / values[0 if held else 1], rel=2e-3)
