"""Each KSP gets the operator that it expects, alone and as a part of other PCs."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from petsc_support import (
    OURS,
    PETSc,
    applied,
    assert_solves,
    database,
    definite,
    general,
    layout,
    make_ksp,
    own,
    refused,
    solve,
    to_mat,
    warns_on_first_rank,
    whole,
    whole_scaling,
)


@pytest.mark.parametrize("kind", ["cg", "minres", "gmres", "bcgs", "bicg"])
def test_square_solvers_get_the_inverse(kind):
    A = definite()
    ksp = make_ksp(kind, to_mat(A))
    assert_solves(ksp, A)
    scaling = whole_scaling(ksp.pc)
    oracle.assert_proven(A, scaling)
    assert scaling.cond < 0.98 * scaling.cond_baseline
    np.testing.assert_allclose(applied(ksp.pc), scaling.col**2)
    np.testing.assert_allclose(applied(ksp.pc, "applyTranspose"), scaling.col**2)


def test_cg_sees_the_reported_condition_number():
    A = definite()
    ksp = make_ksp("cg", to_mat(A))
    ksp.setComputeSingularValues(True)
    assert_solves(ksp, A)
    largest, smallest = ksp.computeExtremeSingularValues()
    assert largest / smallest == pytest.approx(whole_scaling(ksp.pc).cond, rel=1e-2)


def test_chebyshev_runs_on_the_reported_spectrum():
    A = definite()
    ksp = make_ksp("chebyshev", to_mat(A), ksp_chebyshev_esteig="0.9,0,0,1.1")
    assert_solves(ksp, A)


def test_symmetric_gmres_gets_the_halves():
    A = definite()
    ksp = make_ksp("gmres", to_mat(A), ksp_pc_side="symmetric")
    assert_solves(ksp, A)
    col = whole_scaling(ksp.pc).col
    np.testing.assert_allclose(applied(ksp.pc, "applySymmetricLeft"), col)
    np.testing.assert_allclose(applied(ksp.pc, "applySymmetricRight"), col)


NORMAL_FORMS = {
    "normal": lambda mat: PETSc.Mat().createNormal(mat),
    "normal hermitian": lambda mat: PETSc.Mat().createNormalHermitian(mat),
    "explicit": lambda mat: mat.transposeMatMult(mat),
}


@pytest.mark.parametrize("form", NORMAL_FORMS)
@pytest.mark.parametrize("rows", [20, 35])
def test_lsqr_gets_the_squared_column_scales(form, rows):
    A, b = general(rows), np.sin(np.arange(rows))
    mat = to_mat(A)
    ksp = make_ksp("lsqr", mat, NORMAL_FORMS[form](mat))
    np.testing.assert_allclose(solve(ksp, b), np.linalg.lstsq(A.toarray(), b, rcond=None)[0], 1e-6)
    scaling = whole_scaling(ksp.pc)
    assert scaling.side == "right"
    oracle.assert_proven(A, scaling)
    np.testing.assert_allclose(applied(ksp.pc), scaling.col**2)


@pytest.mark.parametrize("make", [general, definite])
@pytest.mark.parametrize(("kind", "power"), [("lsqr", 2), ("cgne", 1)])
def test_normal_equations_of_a_square_pmat_get_column_scales(make, kind, power):
    A = make()
    ksp = make_ksp(kind, to_mat(A))
    assert_solves(ksp, A)
    scaling = whole_scaling(ksp.pc)
    assert scaling.side == "right"
    oracle.assert_proven(A, scaling)
    np.testing.assert_allclose(applied(ksp.pc), scaling.col**power)
    np.testing.assert_allclose(applied(ksp.pc, "applyTranspose"), scaling.col**power)


def test_lsqr_can_scale_a_pmat_of_the_users():
    A = general(35)
    gram = sp.csr_array(A.T @ A + sp.identity(20))
    ksp = make_ksp("lsqr", to_mat(A), to_mat(gram), pc_optpc_side="symmetric")
    assert_solves(ksp, A)
    oracle.assert_proven(gram, whole_scaling(ksp.pc))


def test_an_empty_column_keeps_a_scale_of_one():
    A = general(35).toarray()
    A[:, 13] = 0
    mat = to_mat(A)
    ksp = make_ksp("lsqr", mat, PETSc.Mat().createNormal(mat))
    with warns_on_first_rank("", optional=True):
        assert_solves(ksp, A)
    scaling = whole_scaling(ksp.pc)
    assert scaling.col[13] == 1
    cond = np.linalg.cond(np.delete(A * scaling.col, 13, axis=1))
    assert cond == pytest.approx(scaling.cond, rel=1e-3)
    assert scaling.converged


@pytest.mark.parametrize(
    ("kind", "A", "side", "words"),
    [
        ("lsqr", general(35), "right", "createNormalHermitian"),
        ("lsqr", definite(), "symmetric", "Pmat is A itself"),
        ("cgne", definite(), "symmetric", "Use -pc_optpc_side right"),
        ("cg", definite(), "right", "Use -pc_optpc_side symmetric"),
    ],
)
def test_a_wrong_operator_is_refused(kind, A, side, words):
    ksp = make_ksp(kind, to_mat(A), pc_optpc_side=side)
    with refused(words):
        solve(ksp, np.ones(A.shape[0]))


def test_cgls_is_told_that_it_applies_no_pc():
    A = general(35)
    with warns_on_first_rank("CGLS never applies"):
        assert_solves(make_ksp("cgls", to_mat(A)), A)


@pytest.mark.parametrize("kind", ["cg", "preonly"] if hasattr(PETSc.KSP, "matSolve") else [None])
def test_a_block_of_right_hand_sides(kind):
    A, B = definite(), np.random.default_rng(0).standard_normal((24, 3))
    ksp = make_ksp(kind or "preonly", to_mat(A))
    rhs, X = (PETSc.Mat().createDense(layout(B.shape)).setUp() for _ in range(2))
    rhs.getDenseArray()[...] = B[own(24)]
    rhs.assemble()
    X.assemble()
    (ksp.matSolve if kind else ksp.pc.matApply)(rhs, X)
    exact = np.linalg.solve(A.toarray(), B) if kind == "cg" else applied(ksp.pc)[:, None] * B
    np.testing.assert_allclose(whole(X.getDenseArray()), exact, 1e-5)


def under(prefix):
    return {prefix + name: value for name, value in {**OURS, "pc_optpc_rtol": 1e-3}.items()}


@pytest.mark.parametrize("outer", ["asm", *["bjacobi"] * hasattr(PETSc.PC, "getBJacobiSubKSP")])
def test_as_the_pc_of_blocks(outer):
    A = definite()
    ksp = make_ksp("gmres", to_mat(A), pc_type=outer, pc_asm_overlap=0)
    with database(under("sub_")):
        assert_solves(ksp, A)
    (block,) = ksp.pc.getBJacobiSubKSP() if outer == "bjacobi" else ksp.pc.getASMSubKSP()
    rows = own(24)
    if rows.stop > rows.start:
        oracle.assert_proven(A[rows, rows], block.pc.getPythonContext().scaling, 1e-3)


@pytest.mark.parametrize("split", ["additive", "schur"])
def test_as_the_pc_of_fields(split):
    A = definite()
    ksp = make_ksp("fgmres", to_mat(A, block=2), pc_type="fieldsplit", pc_fieldsplit_type=split)
    with database({**under("fieldsplit_0_"), **under("fieldsplit_1_")}):
        assert_solves(ksp, A)
    for field, inner in enumerate(ksp.pc.getFieldSplitSubKSP()):
        oracle.assert_proven(A[field::2, field::2], whole_scaling(inner.pc), 1e-3)


def test_as_the_pc_of_a_chebyshev_smoother():
    A = oracle.laplacian(12, 12)
    ksp = make_ksp("cg", to_mat(A), pc_type="gamg", pc_gamg_coarse_eq_limit=30)
    with database({**under("mg_levels_"), "mg_levels_ksp_type": "chebyshev"}):
        assert_solves(ksp, A)
    assert ksp.getIterationNumber() < 20
    smoother = ksp.pc.getMGSmoother(ksp.pc.getMGLevels() - 1)
    assert smoother.getType() == "chebyshev"
    oracle.assert_proven(A, whole_scaling(smoother.pc), 1e-3)
