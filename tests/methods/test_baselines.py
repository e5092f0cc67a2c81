"""Each baseline has the property that defines it, on the user's own matrix."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import optpc
from optpc.matrices.sparse import SparseMatrix

BASELINES = ["jacobi", "ruiz", "sinkhorn", "frobenius"]


def scaled(A, side, method):
    scaling = optpc.optimal_scaling(A, side, method=method)
    return scaling.row[:, None] * oracle.dense(A) * scaling.col


def assert_level(values):
    assert values.max() <= 1.001 * values.min()


@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(1, 7), st.integers(1, 7)),
    side=st.sampled_from(["symmetric", "right", "left", "both"]),
    method=st.sampled_from(BASELINES),
    complex_entries=st.booleans(),
)
def test_cond_is_true_and_free_of_units(seed, shape, side, method, complex_entries):
    rng = np.random.default_rng(seed)
    if side == "symmetric":
        A = oracle.positive_definite(rng, shape[0], complex_entries=complex_entries)
    else:
        A = oracle.gaussian(rng, *shape, complex_entries=complex_entries)
    scaling = optpc.optimal_scaling(A, side, method=method)
    assert scaling.cond == pytest.approx(oracle.scaled_cond(A, scaling), rel=1e-3)
    assert (scaling.certificate, scaling.lower_bound) == (None, 1)
    huge = optpc.optimal_scaling(1e150 * A, side, method=method)
    assert huge.cond == pytest.approx(scaling.cond, rel=1e-2)


@pytest.mark.parametrize("method", ["jacobi", "ruiz"])
def test_jacobi_and_ruiz_give_a_unit_diagonal(rng, method):
    B = scaled(oracle.positive_definite(rng, 6), "symmetric", method)
    assert_level(B.diagonal())
    assert_level(np.abs(B).max(axis=1))


@pytest.mark.parametrize(("method", "order"), [("jacobi", 2), ("ruiz", np.inf), ("sinkhorn", 1)])
def test_left_gives_rows_of_equal_norms(rng, method, order):
    assert_level(np.linalg.norm(scaled(oracle.gaussian(rng, 9, 4), "left", method), order, axis=1))


@pytest.mark.parametrize("shape", [(6, 6), (9, 4), (4, 9)])
@pytest.mark.parametrize(("method", "order"), [("ruiz", np.inf), ("sinkhorn", 1)])
def test_two_sides_are_equilibrated(rng, method, order, shape):
    B = scaled(oracle.gaussian(rng, *shape, complex_entries=True), "both", method)
    for axis in (0, 1):
        assert_level(np.linalg.norm(B, order, axis=axis))


def test_ruiz_starts_from_the_matrix_as_it_was_given(rng):
    A = B = oracle.gaussian(rng, 7, 7)
    for _ in range(60):
        B = B / np.sqrt(np.outer(np.abs(B).max(axis=1), np.abs(B).max(axis=0)))
    assert np.linalg.cond(scaled(A, "both", "ruiz")) == pytest.approx(np.linalg.cond(B), rel=1e-2)


def test_sinkhorn_makes_a_symmetric_matrix_doubly_stochastic(rng):
    A = oracle.sparse_positive_definite(rng, 40)
    assert_level(np.abs(scaled(A, "symmetric", "sinkhorn")).sum(axis=1))


def test_sinkhorn_ends_where_no_equilibration_exists():
    A = np.array([[1.0, 0], [1, 0], [1, 0], [1, 1]])
    scaling = optpc.optimal_scaling(A, "both", method="sinkhorn")
    assert scaling.cond == pytest.approx(oracle.scaled_cond(A, scaling))


@pytest.mark.parametrize("side", ["symmetric", "right", "left", "both"])
def test_frobenius_solves_its_least_squares_problem(rng, side):
    A = oracle.gaussian(rng, 9, 5, complex_entries=True)
    M = A @ A.conj().T if side == "left" else A.conj().T @ A
    scaling = optpc.optimal_scaling(M if side == "symmetric" else A, side, method="frobenius")
    best = [np.linalg.lstsq(M[:, [j]], e, rcond=None)[0][0] for j, e in enumerate(np.eye(len(M)))]
    assert_level((scaling.row if side == "left" else scaling.col) ** 2 / np.real(best))


@pytest.mark.parametrize("method", BASELINES)
def test_a_sparse_matrix_stays_sparse(monkeypatch, method):
    monkeypatch.setattr(SparseMatrix, "to_dense", lambda _: pytest.fail("densified"))
    A = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(400, 400))
    assert optpc.optimal_scaling(A, method=method).cond == pytest.approx(3, rel=0.1)
