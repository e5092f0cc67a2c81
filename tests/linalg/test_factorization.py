import threading
import weakref

import numpy as np
import oracle
import pytest
import scipy.sparse as sp

import optpc
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg import cholesky, fill, kernels, memory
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


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"),
        SystemError("gstrf was called with invalid arguments"),
    ],
)
@pytest.mark.parametrize(("n", "phase"), [(60, 1), (60, 1j), (3100, 1)])
def test_a_failed_factorisation_is_tried_once_and_iteration_takes_over(
    monkeypatch, error, n, phase
):
    attempts = []

    def fail(*_, **__):
        attempts.append(error)
        raise error

    monkeypatch.setattr(cholesky, "splu", fail)
    monkeypatch.setattr(cholesky, "spilu", fail)
    A = sp.diags_array([-phase, 2.002, -np.conj(phase)], offsets=[-1, 0, 1], shape=(n, n))
    scaling = optpc.optimal_scaling(A, method="jacobi")
    reach = 2 * np.cos(np.pi / (n + 1))
    assert scaling.cond == pytest.approx((2.002 + reach) / (2.002 - reach), rel=3e-3)
    assert len(attempts) == 1
    assert minimum_degree_order(oracle.laplacian(n)) is None


def test_a_failed_dense_factorisation_falls_back_too(monkeypatch):
    attempts = []

    def fail(*_, **__):
        attempts.append(1)
        raise MemoryError

    A = oracle.laplacian(300).toarray()
    monkeypatch.setattr("scipy.linalg.cholesky", fail)
    scaling = optpc.optimal_scaling(A, method="jacobi")
    assert attempts
    assert scaling.cond == pytest.approx(np.linalg.cond(A), rel=3e-3)


@pytest.mark.parametrize("entries", [[[1.0, 1], [1, 1]], [[1.0, 2], [2, 1]]])
def test_a_singular_or_indefinite_matrix_is_still_an_error(entries):
    with pytest.raises(NotPositiveDefiniteError):
        sparse_inverse(sp.csr_array(entries))


@pytest.mark.parametrize("failure", [MemoryError, NotPositiveDefiniteError])
def test_a_useless_factor_is_freed_on_the_thread_that_made_it(monkeypatch, failure):
    events = []

    class Factor:
        perm_r = perm_c = np.arange(4000)

        def __init__(self, *_, **__):
            events.append(threading.get_ident())
            weakref.finalize(self, lambda: events.append(threading.get_ident()))

        @property
        def U(self):
            if failure is MemoryError:
                raise MemoryError
            return -sp.eye_array(4000)

    monkeypatch.setattr(cholesky, "splu", Factor)
    if failure is MemoryError:
        assert sparse_inverse(oracle.laplacian(4000)) is None
    else:
        with pytest.raises(failure):
            sparse_inverse(oracle.laplacian(4000))
    made, freed = events
    assert made == freed


def test_more_entries_than_superlu_can_count_are_not_tried(monkeypatch):
    monkeypatch.setattr(fill, "_MOST_ENTRIES", 100)
    assert FillForecast(oracle.laplacian(30)).pays(200)
    assert not FillForecast(oracle.laplacian(40)).pays(200)


@pytest.mark.skipif(kernels.native is None, reason="installed without a C compiler")
def test_the_fill_is_counted_where_memory_may_be_short(monkeypatch):
    """On a cube the estimate from the envelope is too low."""
    grid = oracle.laplacian(12, 12, 12)
    order = minimum_degree_order(grid)
    entries = np.count_nonzero(np.linalg.cholesky(grid.toarray()[np.ix_(order, order)]))
    for share, pays in [(0.9, False), (1.1, True)]:
        monkeypatch.setattr(memory, "_installed_bytes", lambda s=share: s * 60 * entries / 0.75)
        assert FillForecast(grid).pays(1e5) == pays
