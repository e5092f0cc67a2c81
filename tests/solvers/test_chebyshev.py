"""The compiled polynomial and its NumPy twin, against the polynomial's closed form."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from numpy.polynomial import Chebyshev

from optpc.linalg import kernels
from optpc.matrices.dense import DenseMatrix
from optpc.solvers.chebyshev import Polynomial, panel_operator

LOW, HIGH = 0.3, 8.0


def closed_form(A, B, degree):
    values, vectors = np.linalg.eigh(A.toarray())
    T = Chebyshev.basis(degree, domain=[LOW, HIGH])
    return vectors * ((1 - T(values) / T(0)) / values) @ vectors.conj().T @ B


@pytest.mark.parametrize("degree", [1, 2, 7])
@pytest.mark.parametrize("columns", [(), (1,), (5,), (17,), (41,)])
@pytest.mark.parametrize("complex_entries", [False, True])
def test_every_path(rng, monkeypatch, degree, columns, complex_entries):
    A, B = oracle.laplacian(9, 7), rng.standard_normal((63, *columns))
    if complex_entries:
        phases = sp.diags_array(np.exp(6j * rng.random(63)))
        A, B = sp.csr_array(phases @ A @ phases.conj()), B + 1j * B[::-1]
    exact = closed_form(A, B, degree)
    twin = Polynomial(DenseMatrix(A.toarray()), LOW, HIGH, degree, False)
    assert abs(twin(B) - exact).max() < 1e-12
    if kernels.native is None:
        return
    alone = panel_operator(A)
    monkeypatch.setattr("optpc.matrices.sparse._ENTRIES_PER_THREAD", 10)
    monkeypatch.setattr("optpc.matrices.sparse.thread_count", lambda: 3)
    for single, error in ((False, 1e-12), (True, 1e-5)):
        one, three = (
            Polynomial(M, LOW, HIGH, degree, single)(B) for M in (alone, panel_operator(A))
        )
        assert abs(one - exact).max() < error
        assert np.array_equal(one, three)
