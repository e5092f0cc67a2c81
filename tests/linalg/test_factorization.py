import threading
import weakref

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import optpc
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg import cholesky, fill, kernels, memory
from optpc.linalg.cholesky import minimum_degree_order, sparse_inverse
from optpc.linalg.fill import FillForecast
from optpc.linalg.supernodal import Elimination

compiled = pytest.mark.skipif(kernels.native is None, reason="installed without a C compiler")


@pytest.fixture
def superlu(monkeypatch):
    """An install without the kernels."""
    monkeypatch.setattr(kernels, "native", None)


def arrow(n):
    """A path and one more node that touches all: no fill if that node goes last."""
    A = sp.lil_array(oracle.laplacian(n) + sp.eye_array(n))
    A[0, 1:] = A[1:, 0] = 1 / n
    return sp.csr_array(A)


@pytest.mark.parametrize("shape", [(), (1,), (3,), (8,), (19,)])
@pytest.mark.parametrize("complex_entries", [False, True])
@pytest.mark.parametrize("native", [kernels.native, None])
def test_the_inverse_solves(rng, monkeypatch, shape, complex_entries, native):
    monkeypatch.setattr(kernels, "native", native)
    A = oracle.sparse_positive_definite(rng, 60, complex_entries=complex_entries)
    rhs = rng.standard_normal((60, *shape))
    inverse = sparse_inverse(A)
    np.testing.assert_allclose(inverse.multiply(rhs), np.linalg.solve(A.toarray(), rhs), 1e-6)


@settings(max_examples=120)
@given(
    st.integers(1, 260),
    st.sampled_from([0, 0.005, 0.02, 0.1, 1]),
    st.integers(1, 3),
    st.integers(0, 3),
    st.integers(0, 10**6),
)
def test_any_pattern_is_factorised(n, density, copies, full_rows, seed):
    """With unknowns that share their neighbours, full rows, and zeros stored on one side only."""
    rng = np.random.default_rng(seed)
    nodes = -(-n // copies)
    pattern = np.kron(rng.random((nodes, nodes)) < density, np.ones((copies, copies)))[:n, :n]
    pattern[rng.integers(0, n, full_rows)] = 1
    B = pattern * rng.standard_normal((n, n))
    dense = B + B.T + np.diag(abs(B + B.T).sum(axis=1) + 0.1)
    i, j = np.nonzero((dense != 0) | (rng.random((n, n)) < 0.01))
    rhs = rng.standard_normal((n, 5))
    solution = sparse_inverse(sp.csr_array((dense[i, j], (i, j)))).multiply(rhs)
    np.testing.assert_allclose(dense @ solution, rhs, atol=1e-11)


@compiled
@pytest.mark.parametrize("edges", [(40, 40), (11, 12, 13)])
def test_the_order_is_as_good_as_minimum_degree_and_its_cost_is_known(edges):
    A = oracle.laplacian(*edges)
    found = Elimination.of(A)
    ours, theirs = (
        np.count_nonzero(np.linalg.cholesky(A.toarray()[np.ix_(order, order)]), axis=0)
        for order in (found.order, minimum_degree_order(A))
    )
    assert ours.sum() < 1.05 * theirs.sum()
    assert ours.sum() <= found.entries < 1.7 * ours.sum()
    assert found.operations == pytest.approx(ours @ ours, rel=0.3)
    assert Elimination.of(A, most_entries=ours.sum() / 2) is None


@compiled
def test_a_factorisation_in_stages_is_the_same(rng, monkeypatch):
    A, rhs = oracle.laplacian(9, 9, 9), rng.standard_normal(729)
    whole = sparse_inverse(A).multiply(rhs)
    monkeypatch.setattr("optpc.linalg.supernodal._OPERATIONS_AT_ONCE", 1e4)
    np.testing.assert_array_equal(sparse_inverse(A).multiply(rhs), whole)


@pytest.mark.parametrize("native", [kernels.native, None])
def test_a_dense_row_is_eliminated_last(rng, monkeypatch, native):
    monkeypatch.setattr(kernels, "native", native)
    A = arrow(4000)
    rhs = rng.standard_normal(4000)
    assert (Elimination.of(A).order if native else minimum_degree_order(A))[-1] == 0
    np.testing.assert_allclose(A @ sparse_inverse(A).multiply(rhs), rhs, atol=1e-10)


@compiled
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
    monkeypatch, superlu, error, n, phase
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


@compiled
def test_without_memory_for_the_factor_iteration_takes_over(monkeypatch):
    attempts = []

    def fail(*_):
        attempts.append(1)
        raise MemoryError

    monkeypatch.setattr("optpc.linalg.supernodal.aligned_block", fail)
    scaling = optpc.optimal_scaling(oracle.laplacian(300), method="jacobi")
    assert scaling.cond == pytest.approx(np.tan(np.pi / 602) ** -2, rel=2e-3)
    assert len(attempts) == 1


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
def test_a_useless_factor_is_freed_on_the_thread_that_made_it(monkeypatch, superlu, failure):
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


def test_more_entries_than_superlu_can_count_are_not_tried(monkeypatch, superlu):
    monkeypatch.setattr(fill, "_MOST_ENTRIES", 100)
    assert FillForecast(oracle.laplacian(30)).pays(200)
    assert not FillForecast(oracle.laplacian(40)).pays(200)


@compiled
def test_the_fill_is_counted_where_memory_may_be_short(monkeypatch):
    """On a cube the estimate from the envelope is too low."""
    grid = oracle.laplacian(12, 12, 12)
    needed = Elimination.of(grid).nbytes
    for share, pays in [(0.9, False), (1.1, True)]:
        monkeypatch.setattr(memory, "_installed_bytes", lambda s=share: s * needed / 0.75)
        assert FillForecast(grid).pays(1e5) == pays
