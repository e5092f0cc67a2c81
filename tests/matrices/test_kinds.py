"""Every kind of matrix gives the answers of NumPy on the dense array."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

import optpc
from optpc.matrices import Matrix, as_matrix


class Bare:
    """The least that SciPy takes for an operator. It is not a LinearOperator, and has no dtype."""

    def __init__(self, A):
        self.shape, self.matvec, self.rmatvec = A.shape, A.dot, A.conj().T.dot


KINDS = [np.asarray, np.asfortranarray, sp.csr_array, sp.coo_matrix, aslinearoperator, Bare]


def entries_of(matrix):
    forward = matrix.multiply(np.eye(matrix.shape[1]))
    backward = matrix.multiply_adjoint(np.eye(matrix.shape[0]))
    np.testing.assert_allclose(backward, forward.conj().T, atol=1e-9)
    return forward


@given(st.sampled_from(KINDS), st.integers(2, 6), st.integers(2, 6), st.booleans())
def test_each_derived_matrix_is_what_numpy_makes(kind, m, n, complex_entries):
    rng = np.random.default_rng(10 * m + n)
    A = oracle.gaussian(rng, m, n, complex_entries=complex_entries)
    A[0], A[:, -1] = 0, 0
    matrix, row, col = as_matrix(kind(A)), 1 + rng.random(m), 1 + rng.random(n)
    rows, columns = A.any(axis=1), A.any(axis=0)
    gram = A.conj().T @ A
    for derived, expected in (
        (matrix, A),
        (matrix.adjoint, A.conj().T),
        (matrix.scaled(row, col), row[:, None] * A * col),
        (matrix.restricted(rows, columns), A[1:, :-1]),
        (matrix.damped(0.5), np.vstack([A, 0.5 * np.eye(n)])),
        (matrix.gram().shifted(2.0), gram + 2 * np.eye(n)),
    ):
        np.testing.assert_allclose(entries_of(derived), expected, atol=1e-9)
    np.testing.assert_allclose(matrix.column_norms(), np.linalg.norm(A, axis=0))
    np.testing.assert_allclose(matrix.gram().diagonal(), gram.diagonal())
    np.testing.assert_array_equal(matrix.nonempty_rows(rng), rows)
    x = rng.standard_normal(n) + 1j * rng.standard_normal(n)
    np.testing.assert_allclose(matrix.multiply(x), A @ x)


N = 600
CHAIN = sp.diags_array([-1.0, np.linspace(2.1, 9, N), -1.0], offsets=[-1, 0, 1], shape=(N, N))


def flat(x):
    """For a column of the shape (n, 1) this broadcasts to a square, with no error."""
    return CHAIN.diagonal() * x - np.roll(x, 1) * (np.arange(N) > 0) - np.append(x[1:], 0)


class Subclass(LinearOperator):
    def __init__(self):
        super().__init__(float, (N, N))

    def _matvec(self, x):
        return flat(x)


def unfit(X):
    raise RuntimeError("no blocks, please")


FLAT = LinearOperator((N, N), flat, flat, dtype=float)
OPERATORS = {
    "flat": FLAT,
    "subclass": Subclass(),
    "bare": Bare(CHAIN),
    "multiple": 0.5 * (2 * FLAT),
    "sum": 0.25 * FLAT + aslinearoperator(0.75 * CHAIN),
    "product": aslinearoperator(sp.eye_array(N)) @ FLAT,
    "power": FLAT**1,
    "adjoint": FLAT.H,
    "transpose": FLAT.T,
    "failing matmat": LinearOperator((N, N), flat, matmat=unfit, dtype=float),
    "wrong matmat": LinearOperator((N, N), flat, matmat=lambda X: 2 * X, dtype=float),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator_that_cg_takes_serves_every_caller(name, rng):
    A, B = OPERATORS[name], rng.standard_normal((N, 5))
    assert cg(A, B[:, 0])[1] == 0
    np.testing.assert_allclose(CHAIN @ optpc.Solver(A).solve(B).x, B, atol=1e-6)
    np.testing.assert_allclose(CHAIN @ optpc.Solver(A).solve(1j * B[:, 0]).x, 1j * B[:, 0], 0, 1e-6)
    scaling = optpc.optimal_scaling(A)
    oracle.assert_proven(CHAIN, scaling)
    assert optpc.verify(A, scaling)


def test_a_flat_operator_serves_least_squares(rng):
    B = rng.standard_normal((N, 4))
    x = optpc.Solver(3 * FLAT, least_squares=True).solve(B, rtol=1e-10).x
    np.testing.assert_allclose(3 * CHAIN @ x, B, atol=1e-6)
    x = optpc.lsqr(FLAT, B[:, 0], atol=0, btol=1e-9, M=optpc.LeastSquaresPreconditioner(FLAT))[0]
    np.testing.assert_allclose(CHAIN @ x, B[:, 0], atol=1e-6)


def test_a_new_kind_needs_only_its_two_products():
    class Triangle(Matrix):
        def multiply(self, block):
            return entries @ block

        def multiply_adjoint(self, block):
            return entries.T @ block

    entries = np.tril(np.arange(1.0, 37).reshape(6, 6))
    A = Triangle((6, 6), float)
    for side in ("right", "left"):
        scaling = optpc.optimal_scaling(A, side)
        oracle.assert_proven(entries, scaling)
        assert optpc.verify(A, scaling)
    with pytest.raises(ValueError, match="needs the entries"):
        optpc.optimal_scaling(A, "both")


def test_an_operator_may_be_as_inexact_whether_or_not_its_entries_are_read(rng):
    S = oracle.positive_definite(rng, 6)
    A = aslinearoperator(S + 1e-8 * np.triu(S))
    for diagonal in (None, S.diagonal()):
        assert optpc.verify(A, optpc.optimal_scaling(A, diagonal=diagonal))
