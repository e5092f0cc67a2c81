"""The distributed operators against NumPy on the whole matrix."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc_support import WORLD, own, whole

from optpc.linalg.kernels import native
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
    for name in ("sweep", "relax"):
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
    assert len(set(calls)) == (0 if dtype == np.complex128 else 2)


def test_each_rank_draws_its_own_numbers():
    draws = WORLD.allgather(MpiRanks(WORLD).generator(np.random.default_rng(0)).random())
    assert len(set(draws)) == WORLD.size
