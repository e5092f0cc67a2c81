"""Arrays of other libraries, and operators at the edges of what products allow."""

import tracemalloc

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import optpc


class Table:
    """Like a data frame, it converts to an array but has no dtype."""

    def __init__(self, values):
        self.values, self.shape = values, values.shape

    def __array__(self, dtype=None, copy=None):
        return self.values


class Tensor(Table):
    dtype = "its own float32"


@pytest.mark.parametrize("kind", [Table, Tensor])
def test_a_foreign_array_is_allowed_the_rounding_of_its_precision(kind):
    A = np.float32([[4, 1], [1 + 2e-7, 1]])
    scaling = optpc.optimal_scaling(kind(A))
    assert_allclose(scaling.cond, 3, 1e-5)
    assert optpc.verify(kind(A), scaling)


def test_half_precision_does_not_excuse_an_indefinite_matrix():
    with pytest.raises(ValueError, match="not positive definite"):
        optpc.optimal_scaling(np.float16([[1, 1.1], [1.1, 1]]))


def test_a_nested_list_ignores_no_keyword():
    with pytest.raises(ValueError, match="inverse= is for"):
        optpc.optimal_scaling([[1, 2, 3], [4, 5, 7]], "right", inverse=np.eye(3))


@pytest.mark.parametrize("sample", [None, 500])
def test_an_hdf5_dataset_is_read_a_block_at_a_time(rng, tmp_path, monkeypatch, sample):
    h5py = pytest.importorskip("h5py")
    monkeypatch.setattr("optpc.linalg.arrays._ENTRIES_IN_A_ROW_BLOCK", 20_000)
    A = rng.random((250_000, 4)) * [1, 10, 100, 1000]
    expected = optpc.optimal_scaling(A, "right", sample=sample)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        dataset = file.create_dataset("A", data=A)
        tracemalloc.start()
        scaling = optpc.optimal_scaling(dataset, "right", sample=sample)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert_allclose(optpc.verify(dataset, scaling).cond, np.linalg.cond(A * scaling.col))
    assert_allclose(scaling.col, expected.col)
    assert peak < A.nbytes / 2


@pytest.mark.parametrize("method", ["ruiz", "sinkhorn"])
def test_equilibration_takes_row_blocks(rng, method, monkeypatch):
    monkeypatch.setattr("optpc.linalg.arrays._ENTRIES_IN_A_ROW_BLOCK", 200)
    A = rng.standard_normal((400, 5)) @ rng.random((5, 5))
    blocks = optpc.optimal_scaling(iter(np.split(A, 8)), "right", method=method)
    assert_allclose(blocks.col, optpc.optimal_scaling(A, "right", method=method).col, 1e-6)


@pytest.mark.parametrize("unit", [1e-170, 1e170])
@pytest.mark.parametrize("side", ["right", "left"])
def test_the_units_of_an_operator_do_not_matter(rng, monkeypatch, unit, side):
    monkeypatch.setattr("optpc.matrices.operator._MOST_COLUMNS_READ", 0)
    A = oracle.gaussian(rng, 40, 8)
    A = A if side == "right" else A.T
    scaling = optpc.optimal_scaling(aslinearoperator(unit * A), side)
    scaled = scaling.row[:, None] * (unit * A) * scaling.col
    assert scaling.converged
    assert_allclose([np.linalg.cond(scaled), np.linalg.norm(scaled, 2)], [scaling.cond, 1], 3e-3)
    assert optpc.verify(aslinearoperator(unit * A), scaling)


@pytest.mark.parametrize("given", [False, True])
def test_a_wide_operator_with_dependent_rows_serves_least_squares(rng, monkeypatch, given):
    monkeypatch.setattr("optpc.matrices.operator._MOST_COLUMNS_READ", 0)
    A = sp.csr_array(rng.standard_normal((9, 30))[[*range(9), 0]])
    keywords = {"diagonal": (A * A).sum(axis=1)} if given else {}
    b = rng.standard_normal(10)
    with pytest.warns(optpc.ScalingWarning, match="no longer the shortest"):
        M = optpc.LeastSquaresPreconditioner(aslinearoperator(A), **keywords)
    x = optpc.lsqr(aslinearoperator(A), b, atol=1e-10, btol=1e-10, M=M)[0]
    assert_allclose(A @ x, A @ np.linalg.pinv(A.toarray()) @ b, atol=1e-7)


def test_an_ill_conditioned_operator_is_read_once_products_have_cost_more(rng):
    basis = np.linalg.qr(rng.standard_normal((90, 90)))[0]
    A = basis * np.logspace(0, -6, 90) @ basis.T
    calls = []
    operator = LinearOperator(A.shape, lambda x: calls.append(0) or A @ x, A.T.dot, dtype=float)
    scaling = optpc.optimal_scaling(operator, "right", diagonal=(A * A).sum(axis=0), rtol=0.1)
    assert len(calls) < 3000
    assert scaling.converged
    assert_allclose(scaling.cond, np.linalg.cond(A * scaling.col), 1e-3)


def test_verify_does_not_hold_a_rough_diagonal_against_an_operator(rng):
    A = oracle.gaussian(rng, 30, 6)
    rough = (A * A).sum(axis=0) * rng.uniform(0.3, 3, 6)
    scaling = optpc.optimal_scaling(aslinearoperator(A), "right", diagonal=rough)
    assert optpc.verify(aslinearoperator(A), scaling)
    assert not optpc.verify(aslinearoperator(A[:, ::-1]), scaling)


def test_a_complex_diagonal_entry_is_named_as_such():
    with pytest.raises(ValueError, match=r"A\[1, 1\] is 1\+1j which is not real"):
        optpc.optimal_scaling(np.diag([1, 1 + 1j]))
