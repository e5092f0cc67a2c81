from dataclasses import replace

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, cg

import optpc
from optpc.certificate import Certificate
from optpc.reductions.posing import right


def effective_cond(A, row, col, rank):
    values = np.linalg.svd(row[:, None] * oracle.dense(A) * col, compute_uv=False)
    return values[0] / values[rank - 1]


def warned_once(A, side="symmetric", match="rank-deficient", **options):
    with pytest.warns(optpc.ScalingWarning, match=match) as caught:
        scaling = optpc.optimal_scaling(A, side, **options)
    assert len(caught) == 1
    return scaling


def deficient(rng, m, n, rank, **kind):
    return oracle.gaussian(rng, m, rank, **kind) @ rng.standard_normal((rank, n))


def neumann(*shape):
    A = oracle.laplacian(*shape)
    return sp.csr_array(A - sp.diags_array(A.sum(axis=1)))


@pytest.mark.parametrize("complex_entries", [False, True])
@pytest.mark.parametrize("shape", [(8, 8), (12, 7), (7, 12)])
@pytest.mark.parametrize("side", ["right", "left"])
def test_one_side_is_proven_over_the_nonzero_singular_values(rng, side, shape, complex_entries):
    A = deficient(rng, *shape, 4, complex_entries=complex_entries)
    scaling = warned_once(A, side)
    assert (scaling.rank, scaling.converged) == (4, True)
    assert scaling.cond == pytest.approx(effective_cond(A, scaling.row, scaling.col, 4))
    B = A if side == "left" else A.conj().T
    U, V = (np.linalg.pinv(B, 1e-12) @ B @ X for X in vars(scaling.certificate).values())
    least = min(np.linalg.norm(B @ V, axis=1) / np.linalg.norm(B @ U, axis=1))
    assert scaling.cond <= 1.01 * least * np.linalg.norm(U) / np.linalg.norm(V)
    assert optpc.verify(A, scaling)
    assert "rank" in repr(scaling)


def test_weight_outside_the_range_proves_nothing(rng):
    A = deficient(rng, 9, 6, 4)
    scaling = warned_once(A, "right")
    low, high = scaling.certificate.low, scaling.certificate.high
    outside = np.linalg.svd(A)[0][:, -1:] * 10 * np.linalg.norm(low)
    forged = replace(scaling, certificate=Certificate(low + outside, high))
    assert optpc.verify(A, forged).lower_bound == pytest.approx(scaling.lower_bound, rel=1e-3)
    assert not optpc.verify(A, replace(scaling, rank=3))


@pytest.mark.parametrize(("noise", "rank"), [(1e-13, 4), (1e-7, 5)])
def test_the_rank_is_decided_after_scaling(rng, noise, rank):
    A = rng.standard_normal((9, 4)) @ rng.standard_normal((4, 5))
    A = (A + noise * rng.standard_normal(A.shape)) * np.logspace(-20, 20, 5)
    scaling = warned_once(A, "right") if rank == 4 else optpc.optimal_scaling(A, "right")
    assert scaling.rank == rank
    assert scaling.cond == pytest.approx(effective_cond(A, scaling.row, scaling.col, rank))


def test_singular_and_ill_conditioned_is_still_proven(rng):
    U, _, V = np.linalg.svd(rng.standard_normal((12, 6)), full_matrices=False)
    A = U * [1, 1e-2, 1e-4, 1e-6, 1e-8, 0] @ V
    scaling = warned_once(A, "right")
    assert (scaling.rank, scaling.converged) == (5, True)
    assert optpc.verify(A, scaling).gap <= 0.01


@pytest.mark.parametrize("shape", [(9, 6), (6, 9)])
def test_both_sides_beat_either(rng, shape):
    A = deficient(rng, *shape, 4)
    scaling = warned_once(A, "both")
    assert scaling.cond == pytest.approx(effective_cond(A, scaling.row, scaling.col, 4))
    assert scaling.cond <= 1.01 * min(warned_once(A, side).cond for side in ("left", "right"))
    assert optpc.verify(A, scaling)


def test_both_sides_of_a_singular_hermitian_matrix_are_equal(rng):
    G = oracle.gaussian(rng, 4, 7)
    scaling = warned_once(G.T @ np.diag([1, -1, 1, -1]) @ G, "both")
    assert np.array_equal(scaling.row, scaling.col)
    assert scaling.cond <= scaling.cond_baseline


@pytest.mark.parametrize("complex_entries", [False, True])
def test_semidefinite_is_the_square_of_its_root(rng, complex_entries):
    G = oracle.gaussian(rng, 5, 9, complex_entries=complex_entries)
    A = G.conj().T @ G
    scaling = warned_once(A)
    assert (scaling.rank, scaling.converged) == (5, True)
    assert scaling.cond == pytest.approx(effective_cond(A, scaling.row, scaling.col, 5))
    assert scaling.cond == pytest.approx(optpc.optimal_scaling(G, "right").cond ** 2, rel=0.021)
    assert optpc.verify(A, scaling).gap <= 0.01


@pytest.mark.parametrize("nullspace", [None, np.ones(30)])
def test_small_neumann_problem(nullspace):
    A = neumann(5, 6)
    scaling = warned_once(A, nullspace=nullspace)
    assert (scaling.rank, scaling.converged) == (29, True)
    assert scaling.cond == pytest.approx(effective_cond(A, scaling.row, scaling.col, 29))


@pytest.mark.parametrize("known", [False, True])
def test_large_neumann_problem_is_proven_at_its_true_cond(known):
    n = 2000
    A = neumann(n)
    scaling = warned_once(A, nullspace=np.ones(n) if known else None)
    assert (scaling.method, scaling.rank) == ("low-rank", n - 1)
    assert scaling.cond == pytest.approx(2 / (1 - np.cos(np.pi / (n - 1))), rel=3e-3)
    assert scaling.converged
    assert optpc.verify(A, scaling)


@pytest.mark.parametrize("n", [20, 2000])
def test_indefinite_stays_an_error(n):
    with pytest.raises(ValueError, match=r'not positive definite.*side="both"'):
        optpc.optimal_scaling(neumann(n) - 1e-6 * sp.eye_array(n))


def test_zero_rows_of_a_symmetric_matrix(rng):
    core = oracle.positive_definite(rng, 5)
    A = np.pad(core, (1, 0))
    scaling = warned_once(A, match="row 0")
    assert (scaling.col[0], scaling.rank, scaling.converged) == (1, 5, True)
    assert scaling.cond == pytest.approx(effective_cond(A, scaling.row, scaling.col, 5))
    assert optpc.verify(A, scaling)


@pytest.mark.filterwarnings("ignore::optpc.ScalingWarning")
@pytest.mark.parametrize("make", [optpc.OptimalPreconditioner, optpc.AutoPreconditioner])
@pytest.mark.parametrize("form", [sp.csr_array, oracle.dense, aslinearoperator])
@pytest.mark.parametrize("side", [6, 25])
def test_a_graph_with_an_isolated_node(rng, make, form, side):
    A = sp.block_diag([oracle.diffusion(rng, side, side), [[0.0]], neumann(3)], "csr")
    b = A @ rng.standard_normal(A.shape[0])
    x, info = cg(A, b, M=(M := make(form(A))), rtol=1e-9, maxiter=1000)
    assert info == 0
    assert np.linalg.norm(b - A @ x) <= 1e-8 * np.linalg.norm(b)
    if make is optpc.OptimalPreconditioner:
        assert (M.scaling.rank, M.scaling.converged) == (A.shape[0] - 3, True)


@pytest.mark.parametrize(
    ("nullspace", "message"),
    [(np.arange(6.0), "not in the null space"), (np.ones(5), "6 rows"), (np.zeros(6), "all zeros")],
)
def test_wrong_null_space(nullspace, message):
    with pytest.raises(ValueError, match=message):
        optpc.optimal_scaling(neumann(6), nullspace=nullspace)


@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
def test_too_large_for_the_dense_path_gives_the_baseline(rng, shape, monkeypatch):
    monkeypatch.setattr(right, "svd_is_affordable", lambda *_: False)
    monkeypatch.setattr("optpc.linalg.null_search.MOST_FLOPS", 0)
    A = rng.standard_normal((shape[0], 8)) @ rng.standard_normal((8, shape[1]))
    scaling = warned_once(A, "right")
    unit = 1 / np.linalg.norm(A, axis=0)
    assert scaling.cond == pytest.approx(effective_cond(A, scaling.row, unit, 8), rel=1e-6)
    assert (scaling.rank, scaling.converged, scaling.lower_bound) == (None, False, 1)
    assert "too large" in scaling.status


def test_a_method_that_needs_full_rank_names_one_that_does_not(rng):
    scaling = warned_once(deficient(rng, 8, 5, 3), "right", '"auto" can', method="subgradient")
    assert scaling.cond == scaling.cond_baseline


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("shift", [0.01, "auto"])
@pytest.mark.parametrize("side", ["symmetric", "right", "left"])
def test_shift(rng, side, shift, sparse):
    G = deficient(rng, 5, 8, 3)
    M = G @ G.T if side == "left" else G.T @ G
    A = M if side == "symmetric" else G
    scaling = optpc.optimal_scaling(sp.csr_array(A) if sparse else A, side, shift=shift)
    M = M + scaling.shift * np.eye(len(M))
    if shift == "auto":
        assert 0.999e8 < np.linalg.cond(M) <= 1e8
    else:
        assert scaling.shift == shift
    assert (len(scaling.row), len(scaling.col)) == A.shape
    scales = scaling.row if side == "left" else scaling.col
    cond = np.linalg.cond(scales[:, None] * M * scales)
    assert scaling.cond == pytest.approx(cond if side == "symmetric" else cond**0.5, rel=1e-4)
    assert "shifted matrix" in scaling.status
    assert optpc.verify(A, scaling)
    assert not optpc.verify(A, replace(scaling, shift=2 * scaling.shift))


def test_automatic_shift_leaves_a_mild_matrix_alone():
    assert optpc.optimal_scaling(oracle.laplacian(9), shift="auto").shift == 0
