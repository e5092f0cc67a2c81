"""The compiled polynomial and its NumPy twin, against the polynomial's closed form."""

import numpy as np
import oracle
import pytest
from numpy.polynomial import Chebyshev

from optpc.linalg import kernels
from optpc.linalg.dense import DenseOperator
from optpc.solvers.chebyshev import PanelOperator, Polynomial

LOW, HIGH = 0.3, 8.0


def closed_form(A, B, degree):
    values, vectors = np.linalg.eigh(A.toarray())
    T = Chebyshev.basis(degree, domain=[LOW, HIGH])
    return vectors * ((1 - T(values) / T(0)) / values) @ vectors.T @ B


@pytest.mark.parametrize("degree", [1, 2, 7])
@pytest.mark.parametrize("columns", [(), (1,), (5,), (17,), (41,)])
def test_every_path(rng, monkeypatch, degree, columns):
    A, B = oracle.laplacian(9, 7), rng.standard_normal((63, *columns))
    exact = closed_form(A, B, degree)
    twin = Polynomial(DenseOperator(A.toarray()), LOW, HIGH, degree, False)
    assert abs(twin(B) - exact).max() < 1e-12
    if kernels.native is None:
        return
    alone = PanelOperator(A)
    monkeypatch.setattr(kernels, "_ENTRIES_PER_THREAD", 10)
    monkeypatch.setattr(kernels, "thread_count", lambda: 3)
    for single, error in ((False, 1e-12), (True, 1e-5)):
        one, three = (
            Polynomial(M, LOW, HIGH, degree, single)(B) for M in (alone, PanelOperator(A))
        )
        assert abs(one - exact).max() < error
        assert np.array_equal(one, three)
