"""The block optimum against CVXPY, and its bound and its kernel against dense truth."""

import block_oracle
import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import optpc
from optpc.block_problem import BlockProblem
from optpc.blocks import BlockDiagonal, Groups, diagonal_blocks
from optpc.blocks.algebra import adjoint_of, cholesky_of, inverse_of
from optpc.certificate import Certificate
from optpc.linalg import kernels
from optpc.matrices import from_entries
from optpc.methods.block_low_rank.rotations import Bases
from optpc.problem import OperatorProblem

SEEDS = st.integers(0, 10**6)


def random_groups(rng, n, count):
    return Groups(np.unique(rng.integers(0, count, n), return_inverse=True)[1])


def normal(rng, shape, is_complex):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("side", ["symmetric", "right", "left"])
def test_the_optimum_is_that_of_cvxpy(rng, side, is_complex):
    A = normal(rng, (13, 10), is_complex) * np.exp(rng.standard_normal(10))
    A = {"symmetric": A.conj().T @ A, "right": A, "left": A.T}[side]
    labels = np.array([7, 7, -2, 3, 3, 7, 3, 3, 9, 9])
    scaling = optpc.optimal_scaling(A, side, blocks=labels, rtol=1e-3)
    optimum = block_oracle.optimum_by_cvxpy(block_oracle.gram(A, side), labels)
    optimum **= 1 if side == "symmetric" else 0.5
    assert scaling.lower_bound <= optimum * (1 + 1e-5)
    assert optimum * (1 - 3e-4) <= scaling.cond <= optimum * (1 + 1e-3)
    assert optimum < 0.99 * optpc.optimal_scaling(A, side, blocks=labels, method="jacobi").cond
    block_oracle.assert_proven(A, scaling, 1e-3)


@given(SEEDS, st.integers(1, 40), st.integers(1, 12), st.booleans(), st.booleans())
def test_any_small_matrix_is_proven(seed, n, size, is_complex, sparse):
    make = oracle.sparse_positive_definite if sparse else oracle.positive_definite
    A = make(np.random.default_rng(seed), n, complex_entries=is_complex)
    scaling = optpc.optimal_scaling(A, blocks=size)
    block_oracle.assert_proven(A, scaling)
    assert np.bincount(scaling.blocks).max() <= size
    assert scaling.cond <= scaling.cond_baseline * 1.002


@given(SEEDS, st.integers(2, 14), st.integers(1, 6), st.booleans(), st.floats(0.3, 3))
def test_any_certificate_gives_a_true_bound(seed, n, count, is_complex, balance):
    rng = np.random.default_rng(seed)
    M = oracle.positive_definite(rng, n, complex_entries=is_complex)
    M /= np.sqrt(np.outer(M.diagonal(), M.diagonal()).real)
    groups, vectors = random_groups(rng, n, count), np.linalg.eigh(M)[1]
    low = vectors[:, :1] + 0.05 * normal(rng, (n, 2), is_complex)
    proof = Certificate(low, balance * vectors[:, -1:] + 0.05 * normal(rng, (n, 3), is_complex))
    diagonal = OperatorProblem(from_entries(M), "symmetric", rtol=0.01, rng=rng)
    exact = BlockProblem(diagonal, groups, cholesky_of(diagonal_blocks(M, groups)), rng).bound(
        proof
    )
    assert exact == pytest.approx(block_oracle.bound(M, groups.labels, proof.low, proof.high))
    assert BlockProblem(diagonal, groups, None, rng).bound(proof) <= exact * (1 + 1e-12)
    best = optpc.optimal_scaling(M, blocks=groups.labels)
    assert exact <= block_oracle.cond(M, best) * (1 + 1e-9)


@pytest.mark.parametrize("compiled", [True, False])
@given(SEEDS, st.integers(1, 30), st.integers(2, 9), st.booleans(), st.sampled_from([32, 40]))
def test_rotations_give_the_polar_factor(compiled, seed, n, count, is_complex, width):
    rng = np.random.default_rng(seed)
    groups = random_groups(rng, n, count)
    T = BlockDiagonal(groups, normal(rng, groups.offsets[-1], is_complex))
    bases = Bases(groups, T.values.copy(), adjoint_of(inverse_of(T)).values)
    source, old = normal(rng, (2, n, width), is_complex)
    polar, ahead = old.copy(), np.empty_like(old)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "native", kernels.native if compiled else None)
        norms = bases.rotate(source, 1e-12, polar=polar, extrapolated=ahead, momentum=0.5)
    before, after, dual = (
        m.tocsr().toarray() for m in (T, bases.matrix(), bases.swapped().matrix())
    )
    np.testing.assert_allclose(after.conj().T @ dual, np.eye(n), atol=1e-8)
    np.testing.assert_allclose(np.linalg.norm(after @ source, axis=1), norms)
    for label in range(groups.count):
        rows = groups.labels == label
        block = before[rows][:, rows]
        left, _, right = np.linalg.svd(block @ source[rows], full_matrices=False)
        np.testing.assert_allclose(polar[rows], block.conj().T @ left @ right, atol=1e-7)
    np.testing.assert_allclose(ahead, 1.5 * polar - 0.5 * old, atol=1e-12)


@pytest.mark.parametrize("is_complex", [False, True])
def test_without_the_compiled_kernels(rng, monkeypatch, is_complex):
    monkeypatch.setattr(kernels, "native", None)
    A = oracle.sparse_positive_definite(rng, 60, complex_entries=is_complex)
    block_oracle.assert_proven(A, optpc.optimal_scaling(A, blocks=11))


def test_blocks_of_one_give_the_diagonal_optimum(rng):
    A = oracle.sparse_positive_definite(rng, 50)
    blocks, diagonal = optpc.optimal_scaling(A, blocks=1), optpc.optimal_scaling(A)
    assert diagonal.lower_bound <= blocks.cond * 1.002
    assert blocks.lower_bound <= diagonal.cond * 1.002
    assert blocks.blocks.tolist() == list(range(50))


def test_block_jacobi_is_optimal_for_two_blocks(rng):
    # Eisenstat, Lewis and Schultz proved this, and the canonical correlation gives its cond.
    A, labels = oracle.positive_definite(rng, 70), np.arange(70) // 55
    first, second = (np.linalg.cholesky(A[labels == k][:, labels == k]) for k in (0, 1))
    coupling = np.linalg.norm(np.linalg.solve(second, np.linalg.solve(first, A[:55, 55:]).T), 2)
    scaling = optpc.optimal_scaling(A, blocks=labels)
    assert scaling.cond == pytest.approx((1 + coupling) / (1 - coupling), rel=0.01)
    block_oracle.assert_proven(A, scaling)


def test_one_block_is_the_inverse(rng):
    A = oracle.positive_definite(rng, 9, complex_entries=True)
    scaling = optpc.optimal_scaling(A, blocks=100)
    np.testing.assert_allclose((scaling.left @ A @ scaling.right), np.eye(9), atol=1e-8)
    assert len(scaling.certificate.low) == 9
    assert scaling.converged


def test_nearly_dependent_columns_keep_their_digits(rng):
    A = rng.standard_normal((40, 12))
    A[:, 1::2] = A[:, ::2] + 1e-8 * A[:, 1::2]
    scaling = optpc.optimal_scaling(A, "right", blocks=2)
    assert scaling.cond == pytest.approx(np.linalg.cond(A @ scaling.right), rel=2e-3)
    assert scaling.cond < 5 < 1e8 < scaling.cond_baseline
    assert scaling.converged
    assert optpc.verify(A, scaling)


def test_a_mesh_that_is_too_large_to_factor(monkeypatch):
    monkeypatch.setattr("optpc.matrices.sparse.SparseMatrix.factorization_pays", lambda *_: False)
    A = sp.csr_array(sp.kron(oracle.laplacian(9, 9), [[2, 1.9], [1.9, 2]]) + 0.01 * sp.eye(162))
    block_oracle.assert_proven(A, optpc.optimal_scaling(A, blocks=6))


@pytest.mark.parametrize(
    ("name", "side"),
    [
        ("bcsstk06", "symmetric"),
        ("mesh3e1", "symmetric"),
        ("mhdb416", "symmetric"),
        ("lp_e226", "left"),
    ],
)
@pytest.mark.parametrize("size", [3, 8])
def test_suitesparse(suitesparse, name, side, size):
    A = suitesparse(name)
    block_oracle.assert_proven(A, optpc.optimal_scaling(A, side, blocks=size))
