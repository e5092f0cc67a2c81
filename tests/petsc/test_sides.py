"""All four sides, shifts, caps and singular matrices, gathered or where they lie."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from petsc_support import (
    PETSc,
    applied,
    assert_solves,
    definite,
    general,
    make_ksp,
    refused,
    to_mat,
    to_shell,
    warns_on_first_rank,
    whole_scaling,
)

from optpc.petsc import scale_mat


@pytest.fixture
def _large(monkeypatch):
    """No matrix counts as small enough to gather."""
    monkeypatch.setattr(scale_mat, "GATHER_LIMIT", 0)


def assert_scales_the_side(side, make):
    A = general()
    ksp = make_ksp("gmres", make(A), pc_optpc_side=side, ksp_pc_side="symmetric")
    assert_solves(ksp, A)
    scaling = whole_scaling(ksp.pc)
    assert scaling.side == side
    oracle.assert_proven(A, scaling)
    np.testing.assert_allclose(applied(ksp.pc), scaling.row * scaling.col)
    np.testing.assert_allclose(applied(ksp.pc, "applySymmetricLeft"), scaling.row)
    np.testing.assert_allclose(applied(ksp.pc, "applySymmetricRight"), scaling.col)


@pytest.mark.usefixtures("_large")
@pytest.mark.parametrize("make", [to_mat, to_shell])
@pytest.mark.parametrize("side", ["left", "right"])
def test_one_side_is_never_gathered(side, make):
    assert_scales_the_side(side, make)


@pytest.mark.parametrize("make", [to_mat, to_shell])
def test_both_sides(make):
    assert_scales_the_side("both", make)


def test_minres_on_an_indefinite_matrix():
    A = general() + general().T
    A = sp.csr_array(A - 2 * sp.diags_array(A.diagonal() * (np.arange(20) % 2)))
    ksp = make_ksp("minres", to_mat(A), pc_optpc_side="both")
    assert_solves(ksp, A)
    scaling = whole_scaling(ksp.pc)
    assert (scaling.row == scaling.col).all()
    oracle.assert_proven(A, scaling)


def neumann(n=24):
    """A weighted graph's Laplacian, whose null space is the constants."""
    weights = abs(sp.triu(definite(n), 1)) ** 0.25
    weights = weights + weights.T
    return sp.csr_array(sp.diags_array(weights @ np.ones(n)) - weights)


def nonzero_cond(A, scaling, nullity=1):
    values = np.linalg.svd(scaling.row[:, None] * A.toarray() * scaling.col, compute_uv=False)
    return values[0] / values[-1 - nullity]


@pytest.mark.parametrize("make", [to_mat, to_shell])
@pytest.mark.parametrize("attached", ["constant", "vector", None])
@pytest.mark.parametrize("limit", [0, 2000])
def test_a_pure_neumann_problem(make, attached, limit, monkeypatch):
    monkeypatch.setattr(scale_mat, "GATHER_LIMIT", limit)
    A = neumann()
    mat = make(A)
    if attached:
        ones = mat.createVecRight()
        ones.set(24**-0.5)
        vectors = [ones] if attached == "vector" else []
        mat.setNullSpace(PETSc.NullSpace().create(attached == "constant", vectors))
    ksp = make_ksp("cg", mat)
    with warns_on_first_rank("rank-deficient"):
        assert_solves(ksp, A)
    scaling = whole_scaling(ksp.pc)
    assert scaling.cond <= scaling.cond_baseline
    assert scaling.cond == pytest.approx(nonzero_cond(A, scaling), rel=1e-2)
    assert (scaling.rank, scaling.converged) == (23, True)
    assert scaling.cond < 0.99 * scaling.cond_baseline


@pytest.mark.parametrize(("make", "attached"), [(to_mat, True), (to_shell, False)])
def test_a_null_space_of_several_dimensions_is_proven_where_it_lies(make, attached, monkeypatch):
    monkeypatch.setattr(scale_mat, "GATHER_LIMIT", 0)
    monkeypatch.setattr("optpc.reductions.deflate._QUICK_RANK", 0)
    A = sp.block_diag([neumann(n) for n in (24, 13, 17)], "csr")
    mat = make(A)
    if attached:
        mat.setNullSpace(PETSc.NullSpace().create(constant=True))
    ksp = make_ksp("cg", mat)
    with warns_on_first_rank("rank-deficient"):
        assert_solves(ksp, A)
    scaling = whole_scaling(ksp.pc)
    assert (scaling.rank, scaling.method, scaling.converged) == (51, "low-rank", True)
    assert scaling.cond == pytest.approx(nonzero_cond(A, scaling, 3), rel=2e-3)
    U, V = scaling.certificate.low, scaling.certificate.high
    least = min(np.linalg.norm(A @ V, axis=1) / np.linalg.norm(A @ U, axis=1))
    bound = least**2 * np.vdot(U, A @ U).real / np.vdot(V, A @ V).real
    assert scaling.lower_bound <= bound * (1 + 1e-8)


def test_a_null_space_that_is_none_is_refused():
    mat = to_mat(definite())
    mat.setNullSpace(PETSc.NullSpace().create(constant=True))
    with refused("not in the null space"):
        make_ksp("cg", mat).setUp()


@pytest.mark.usefixtures("_large")
def test_an_empty_row_and_column():
    A = definite().toarray()
    A[17] = A[:, 17] = 0
    ksp = make_ksp("cg", to_mat(A))
    with warns_on_first_rank("rank 23 of 24"):
        assert_solves(ksp, A)
    scaling = whole_scaling(ksp.pc)
    assert scaling.converged
    assert scaling.cond == pytest.approx(nonzero_cond(sp.csr_array(A), scaling), rel=1e-3)


@pytest.mark.usefixtures("_large")
def test_lsqr_with_dependent_columns():
    A = general(35).toarray()
    A[:, 19] = A[:, 0] + A[:, 1]
    mat = to_mat(A)
    ksp = make_ksp("lsqr", mat, PETSc.Mat().createNormal(mat))
    with warns_on_first_rank("rank-deficient"):
        assert_solves(ksp, A)


@pytest.mark.parametrize("make", [to_mat, to_shell])
@pytest.mark.parametrize("side", ["symmetric", "right", "left"])
def test_a_shift(side, make):
    A = neumann().toarray() if side == "symmetric" else general().toarray()
    ksp = make_ksp("gmres", make(A), pc_optpc_side=side, pc_optpc_shift=0.25)
    assert_solves(ksp, A)
    scaling = whole_scaling(ksp.pc)
    M = {"symmetric": A, "right": A.T @ A, "left": A @ A.T}[side] + 0.25 * np.eye(len(A))
    scales = scaling.row if side == "left" else scaling.col
    cond = np.linalg.cond(scales[:, None] * M * scales) ** (1 if side == "symmetric" else 0.5)
    assert scaling.cond == pytest.approx(cond, rel=1e-3)
    assert scaling.converged
    assert "shifted matrix" in scaling.status


def test_an_automatic_shift():
    A = neumann(8)
    ksp = make_ksp("cg", to_mat(A), pc_optpc_shift="auto", pc_optpc_rtol=10)
    ksp.setUp()
    shift = whole_scaling(ksp.pc).shift
    assert np.linalg.cond(A.toarray() + shift * np.eye(8)) == pytest.approx(1e8, rel=1e-2)


@pytest.mark.parametrize("limit", [0, 2000])
def test_a_cap_on_the_spread(limit, monkeypatch):
    monkeypatch.setattr(scale_mat, "GATHER_LIMIT", limit)
    A = definite()
    ksp = make_ksp("cg", to_mat(A), pc_optpc_max_spread=3)
    with warns_on_first_rank("max_spread binds"):
        assert_solves(ksp, A)
    scaling = whole_scaling(ksp.pc)
    assert 2.9 < scaling.col.max() / scaling.col.min() <= 3
    assert scaling.cond == pytest.approx(oracle.scaled_cond(A, scaling), rel=1e-3)
