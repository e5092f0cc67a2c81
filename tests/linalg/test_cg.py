import gc
import weakref

import numpy as np
import oracle
import pytest
import scipy.linalg as sl
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import cg as scipy_cg

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.block_cg import block_cg
from optpc.linalg.cg import ConjugateGradients
from optpc.linalg.operators import ProductOperator
from optpc.linalg.semidefinite import nonzero_ritz_values
from optpc.linalg.stopping import StoppingCriterion
from optpc.solvers.vector_cg import VectorCG


def solve_vector(operator, rhs, criterion, steps, preconditioner=None):
    cg = VectorCG(operator, rhs, criterion, preconditioner)
    cg.run(steps // 10)
    cg.run(steps)
    return cg.solution, cg.steps


def by_products(A):
    return ProductOperator(A.__matmul__, np.ones(len(A)), A.dtype)


def system(rng, complex_entries):
    """A matrix of size 24, the inverse of its 4 x 4 diagonal blocks, and three right-hand sides."""
    F, B = rng.standard_normal((24, 40)), rng.standard_normal((24, 3))
    if complex_entries:
        F, B = F + 1j * rng.standard_normal(F.shape), B + 1j * rng.standard_normal(B.shape)
    A = F @ F.conj().T
    return A, sl.block_diag(*(sl.inv(A[k : k + 4, k : k + 4]) for k in range(0, 24, 4))), B


def plain_norm(rows, tolerances):
    return StoppingCriterion(np.ones((1, rows)), np.array([tolerances]) ** 2)


def take_steps(cg, steps):
    for _ in range(steps):
        cg.precondition()
        cg.new_direction()
        cg.advance()


@given(st.integers(0, 1000), st.booleans(), st.booleans(), st.booleans(), st.booleans())
def test_the_iterates_are_scipys(seed, complex_entries, preconditioned, flexible, as_vector):
    A, M, B = system(np.random.default_rng(seed), complex_entries)
    M = M if preconditioned else None
    rhs = B[:, 0] if as_vector else B
    preconditioner = M.__matmul__ if preconditioned else None
    cg = ConjugateGradients(by_products(A), rhs, preconditioner, flexible=flexible)
    take_steps(cg, 6)
    for x, b in zip(cg.solution.reshape(24, -1).T, B.T, strict=False):
        assert_allclose(x, scipy_cg(A, b, M=M, rtol=0, maxiter=6)[0], atol=1e-12)
    assert_allclose(cg.residual, rhs - A @ cg.solution, atol=1e-12)


def test_a_finished_column_stays_where_it_is(rng):
    A, _, B = system(rng, False)
    cg = ConjugateGradients(by_products(A), B)
    take_steps(cg, 2)
    cg.running[1], before = False, cg.solution[:, 1].copy()
    take_steps(cg, 40)
    assert np.array_equal(cg.solution[:, 1], before)
    assert_allclose(cg.solution[:, ::2], sl.solve(A, B[:, ::2]), atol=1e-10)


def test_a_process_may_have_no_rows():
    cg = ConjugateGradients(by_products(np.eye(0)), np.empty(0))
    assert cg.precondition() == cg.new_direction() == 0


def test_the_operator_is_freed_without_the_garbage_collector():
    """A PETSc matrix must be destroyed at the same time on every rank."""
    operator = by_products(np.eye(2))
    alive = weakref.ref(operator)
    gc.disable()
    try:
        take_steps(ConjugateGradients(operator, np.ones((2, 2))), 1)
        del operator
        assert alive() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("complex_entries", [False, True])
def test_both_solvers_take_a_block_jacobi_preconditioner(rng, complex_entries):
    A, M, B = system(rng, complex_entries)
    operator, truth = by_products(A), sl.solve(A, B)
    x, steps = solve_vector(operator, B[:, 0], plain_norm(24, [1e-10]), 100, M.__matmul__)
    criterion = plain_norm(24, [1e-10] * 3)
    X, counts = block_cg(operator, B, criterion, 100, M.__matmul__, sl.norm(A, 2))
    assert_allclose(x, truth[:, 0], atol=1e-10)
    assert_allclose(X, truth, atol=1e-10)
    assert counts.max() <= 24 / 3 + 2 < steps


@pytest.mark.parametrize(
    ("entry", "error", "text"),
    [(-5.0, NotPositiveDefiniteError, "not positive definite"), (np.nan, ValueError, "NaN")],
)
def test_a_breakdown_is_named(entry, error, text):
    with pytest.raises(error, match=text):
        solve_vector(by_products(np.diag([1, 2, entry])), np.ones(3), plain_norm(3, [1e-8]), 10)


def test_the_coefficients_give_the_nonzero_eigenvalues(rng):
    A = oracle.laplacian(30).toarray()
    A[0, 0] = A[-1, -1] = 1
    values = nonzero_ritz_values(by_products(A), rng, 100, 1e-8)
    assert_allclose(values, sl.eigvalsh(A)[[1, -1]], rtol=1e-8)
