"""The distributed operators against NumPy on the whole matrix."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc_support import WORLD, own, whole

from optpc import ScalingWarning
from optpc.linalg.kernels import native
from optpc.linalg.lanczos import HIGH, LOW, Lanczos
from optpc.linalg.pencil import Pencil
from optpc.optimize import optimize
from optpc.options import Options
from optpc.petsc.distributed import DistributedMatrix
from optpc.petsc.ranks import MpiRanks


def spread(A):
    ranges = np.array([0, *WORLD.allgather(own(A.shape[1]).stop)])
    return DistributedMatrix.of_rows(sp.csr_array(A)[own(len(A))], ranges, MpiRanks(WORLD))


@settings(max_examples=12)
@given(
    st.integers(1, 12),
    st.integers(1, 12),
    st.sampled_from([0, 0.2, 1]),
    st.booleans(),
    st.booleans(),
)
def test_products_and_column_norms(m, n, density, complex_entries, vector):
    rng = np.random.default_rng(m * n)
    A = oracle.gaussian(rng, m, n, complex_entries=complex_entries) * (rng.random((m, n)) < density)
    x, y = (rng.standard_normal(k if vector else (k, 3)).astype(A.dtype) for k in (n, m))
    matrix = spread(A)
    np.testing.assert_allclose(whole(matrix.column_norms()), np.linalg.norm(A, axis=0))
    for peaks, axis in zip(matrix.peaks(), (1, 0), strict=True):
        np.testing.assert_allclose(whole(peaks), np.abs(A).max(axis=axis))
    np.testing.assert_allclose(whole(matrix.magnitudes().multiply(x[own(n)])), np.abs(A) @ x)
    row, col = 1 + rng.random(m), 1 + rng.random(n)
    matrix = matrix.scaled(row[own(m)], col[own(n)])
    A = row[:, None] * A * col
    np.testing.assert_allclose(whole(matrix.multiply(x[own(n)])), A @ x)
    np.testing.assert_allclose(whole(matrix.multiply_adjoint(y[own(m)])), A.conj().T @ y)
    assert matrix.gram().energy(x[own(n)]) == pytest.approx(np.linalg.norm(A @ x) ** 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_sweep_and_relax(dtype, monkeypatch):
    rng, rows, calls = np.random.default_rng(0), own(40), []
    A = oracle.sparse_positive_definite(rng, 40, complex_entries=dtype == np.complex128).toarray()
    A /= np.sqrt(np.outer(A.diagonal(), A.diagonal()))
    source, old, rhs = rng.standard_normal((3, 40, 8)).astype(dtype)
    radii = (1 + rng.random(40)).astype(source.real.dtype)
    for name in ("sweeps", "relaxations"):
        kernel = getattr(native, name)
        monkeypatch.setattr(native, name, lambda *a, k=kernel: (calls.append(k), k(*a)))
    operator = spread(A)
    close = {"atol": 100 * np.finfo(dtype).eps, "rtol": 100 * np.finfo(dtype).eps}

    block, ahead = old[rows].copy(), np.empty_like(old[rows])
    norms = operator.sweep(source[rows], radii[rows], block, ahead, 0.5)
    lengths = np.linalg.norm(A @ source, axis=1)
    fresh = (radii / lengths)[:, None] * (A @ source)
    np.testing.assert_allclose(whole(norms), lengths, **close)
    np.testing.assert_allclose(whole(block), fresh, **close)
    np.testing.assert_allclose(whole(ahead), fresh + 0.5 * (fresh - old), **close)

    other = old[rows].copy()
    operator.relax(source[rows], rhs[rows], other, 1.5, 0.25)
    expected = 1.5 * source - 0.5 * old + 0.25 * (rhs - A @ source)
    np.testing.assert_allclose(whole(other), expected, **close)
    assert len(set(calls)) == 2


@pytest.mark.parametrize("complex_entries", [False, True])
def test_lanczos_finds_both_ends(complex_entries):
    rng, rows = np.random.default_rng(0), own(40)
    A = oracle.sparse_positive_definite(rng, 40, complex_entries=complex_entries).toarray()
    scale = rng.uniform(0.5, 2, 40) * A.diagonal().real ** -0.5
    lanczos = Lanczos(spread(A), scale[rows], MpiRanks(WORLD).generator(rng))
    lanczos.advance(150)
    ends = [lanczos.ritz_value(which) for which in (LOW, HIGH)]
    np.testing.assert_allclose(ends, np.linalg.eigvalsh(scale[:, None] * A * scale)[[0, -1]], 1e-6)


@pytest.mark.parametrize("fibres", [40, 1])
def test_blocks_or_rounded_entries_measure_the_low_end(monkeypatch, fibres):
    """Forty fibres need blocks. One fibre, held all along, is well conditioned."""
    monkeypatch.setattr("optpc.matrices.sparse._ENTRIES_BEYOND_CACHES", 0)
    rng = np.random.default_rng(0)
    A = oracle.stiff_fibres(rng, fibres=fibres).toarray()
    A += np.diag(A.diagonal()) * (fibres == 1)
    M = A / np.sqrt(np.outer(A.diagonal(), A.diagonal()))
    # The first rank has all the rows, so that the others have no blocks.
    ranges = np.array([0, *[len(M)] * WORLD.size])
    rows = sp.csr_array(M)[slice(*ranges[WORLD.rank :][:2])]
    for matrix in (DistributedMatrix.of_rows(rows, ranges, MpiRanks(WORLD)), spread(M)):
        pencil = Pencil(matrix, MpiRanks(WORLD).generator(rng))
        spectrum = pencil.measure(np.ones(matrix.rows), 1e-3)
        assert spectrum.converged
        assert spectrum.cond == pytest.approx(np.linalg.cond(M), rel=2e-3)
        # Three ranks would cut through fibres.
        if WORLD.size <= 2:
            assert (pencil.preconditioner is not None) == (fibres > 1)


def test_each_rank_draws_its_own_numbers():
    draws = WORLD.allgather(MpiRanks(WORLD).generator(np.random.default_rng(0)).random())
    assert len(set(draws)) == WORLD.size


@pytest.mark.parametrize("shape", [(40, 40), (50, 30), (30, 50), (2, 2), "hermitian"])
def test_two_sides_are_equilibrated_where_the_rows_lie(shape):
    rng, hermitian = np.random.default_rng(1), shape == "hermitian"
    m, n = (40, 40) if hermitian else shape
    A = oracle.gaussian(rng, m, n) * (np.eye(m, n) + (rng.random((m, n)) < 0.3))
    A = A + A.T if hermitian else A
    A[7:8], A[:, 7:8] = 0, 0
    with pytest.warns(ScalingWarning, match="not the optimum") as caught:
        scaling = optimize(spread(A), Options(side="both"))
    row, col = whole(scaling.row), whole(scaling.col)

    def cond(B):
        return np.linalg.cond(B[B.any(axis=1)][:, B.any(axis=0)])

    found = cond(row[:, None] * A * col)
    assert len(caught) == 1
    assert np.array_equal(row, col) == hermitian
    assert 0.9 * found <= scaling.cond <= found * (1 + 1e-9)
    assert found <= cond(A / np.maximum(np.linalg.norm(A, axis=0), 1e-300))
