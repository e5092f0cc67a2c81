import numpy as np
import oracle
import pytest
import scipy.sparse as sp

from optpc.linalg import kernels
from optpc.linalg.cholesky import minimum_degree_order, sparse_inverse
from optpc.linalg.fill import FillForecast


def arrow(n):
    """A path and one more node that touches all: no fill if that node goes last."""
    A = sp.lil_array(oracle.laplacian(n) + sp.eye_array(n))
    A[0, 1:] = A[1:, 0] = 1 / n
    return sp.csr_array(A)


@pytest.mark.parametrize("shape", [(), (1,), (3,), (8,), (19,)])
@pytest.mark.parametrize("complex_entries", [False, True])
@pytest.mark.parametrize("ordered", [False, True])
def test_the_inverse_solves(rng, shape, complex_entries, ordered):
    A = oracle.sparse_positive_definite(rng, 60, complex_entries=complex_entries)
    rhs = rng.standard_normal((60, *shape))
    inverse = sparse_inverse(A, rng.permutation(60) if ordered else None)
    np.testing.assert_allclose(inverse.multiply(rhs), np.linalg.solve(A.toarray(), rhs), 1e-6)


def test_a_dense_row_is_eliminated_last(rng):
    A = arrow(4000)
    rhs = rng.standard_normal(4000)
    assert minimum_degree_order(A)[-1] == 0
    np.testing.assert_allclose(A @ sparse_inverse(A).multiply(rhs), rhs, atol=1e-10)


@pytest.mark.skipif(kernels.native is None, reason="installed without a C compiler")
def test_the_predicted_fill_is_that_of_a_dense_cholesky_factor():
    A = oracle.laplacian(6, 5, 4)
    order = minimum_degree_order(A)
    counts, work = np.empty(120, np.int32), np.empty(360, np.int32)
    arguments = (kernels.csr_arrays(A), np.argsort(order).astype(np.int32))
    assert kernels.native.count_fill(*arguments, 10**6, counts, work)
    factor = np.linalg.cholesky(A.toarray()[np.ix_(order, order)])
    np.testing.assert_array_equal(counts, np.count_nonzero(factor, axis=0) - 1)
    assert not kernels.native.count_fill(*arguments, int(counts.sum()) - 1, counts, work)


def test_a_line_is_factorised_and_a_cube_is_not():
    assert FillForecast(oracle.laplacian(27_000)).pays(200)
    assert not FillForecast(oracle.laplacian(30, 30, 30)).pays(200)
