"""Every type of Mat gives the same optimum, and is left as it was."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from petsc_support import (
    PETSc,
    Products,
    assert_solves,
    definite,
    general,
    make_ksp,
    own,
    refused,
    to_mat,
    to_shell,
    whole,
    whole_scaling,
)

from optpc.petsc import OptimalPC


def converted(kind):
    def make(A):
        mat = to_mat(A, block=2 if "baij" in kind else 1)
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return mat.convert(kind, PETSc.Mat())

    return make


def root(A):
    return np.linalg.cholesky(A.toarray()).T


def shifted_normal(A):
    shift = np.linalg.eigvalsh(A.toarray())[0] / 2
    mat = PETSc.Mat().createNormal(to_mat(root(A - shift * sp.identity(A.shape[0]))))
    mat.shift(shift)
    return mat


TYPES = {
    **{kind: converted(kind) for kind in ("aij", "baij", "sbaij", "dense")},
    "normal": lambda A: PETSc.Mat().createNormal(to_mat(root(A))),
    "shifted normal": shifted_normal,
    "normal of a shell": lambda A: PETSc.Mat().createNormal(to_shell(root(A))),
    "transpose": lambda A: PETSc.Mat().createTranspose(to_mat(A)),
    "transpose of a shell": lambda A: PETSc.Mat().createTranspose(to_shell(A)),
    "nest": lambda A: PETSc.Mat().createNest([[to_mat(A)]]),
    "shell": to_shell,
}


def image(mat):
    x, y = mat.createVecs()
    x.array[:] = np.cos(np.arange(*x.getOwnershipRange()))
    mat.mult(x, y)
    return whole(y.array_r).tolist()


@pytest.mark.parametrize("kind", TYPES)
def test_types(kind):
    A = definite()
    mat = TYPES[kind](A)
    before = mat.getType(), mat.stateGet(), image(mat)
    ksp = make_ksp("cg", mat)
    assert_solves(ksp, A)
    oracle.assert_proven(A, whole_scaling(ksp.pc))
    assert (mat.getType(), mat.stateGet(), image(mat)) == before


TALL_TYPES = {
    "dense": lambda A: to_mat(A).convert("dense", PETSc.Mat()),
    "transpose": lambda A: PETSc.Mat().createTranspose(to_mat(A.T)),
    "shell": to_shell,
}


@pytest.mark.parametrize("kind", TALL_TYPES)
def test_types_under_lsqr(kind):
    A = general(35)
    mat = TALL_TYPES[kind](A)
    ksp = make_ksp("lsqr", mat, PETSc.Mat().createNormal(mat))
    assert_solves(ksp, A)
    oracle.assert_proven(A, whole_scaling(ksp.pc))


def test_a_shell_is_asked_for_nothing_but_products():
    asked = []

    class Watched(Products):
        def getDiagonal(self, *_):
            asked.append("getDiagonal")

        def multTranspose(self, *_):
            asked.append("multTranspose")

    A = definite()
    assert_solves(make_ksp("cg", to_shell(A, Watched)), A)
    assert not asked


def test_a_shell_with_a_known_diagonal_has_jacobi_as_its_baseline(monkeypatch):
    monkeypatch.setattr("optpc.matrices.base.estimate_diagonal", None)
    A = definite()
    ksp = make_ksp("cg", to_shell(A), context=OptimalPC(diagonal=A.diagonal()[own(24)]))
    assert_solves(ksp, A)
    jacobi = A.toarray() / np.sqrt(np.outer(A.diagonal(), A.diagonal()))
    assert whole_scaling(ksp.pc).cond_baseline == pytest.approx(np.linalg.cond(jacobi), rel=1e-3)
    with refused("inverse= needs a matrix with entries"):
        make_ksp("cg", to_shell(A), context=OptimalPC(inverse=np.copy)).setUp()


def test_dirichlet_rows_need_not_be_symmetric():
    A, fixed = definite().toarray(), [0, 11, 12, 23]
    A[fixed] = np.eye(24)[fixed]
    ksp = make_ksp("gmres", to_mat(A))
    assert_solves(ksp, A)
    scaling = whole_scaling(ksp.pc)
    eigenvalues = np.abs(np.linalg.eigvals(scaling.col[:, None] ** 2 * A))
    assert eigenvalues.max() / eigenvalues.min() == pytest.approx(scaling.cond, rel=1e-3)
    assert scaling.converged


@pytest.mark.parametrize("factor", [1e-150, 1e150])
@pytest.mark.parametrize(("side", "make"), [("symmetric", definite), ("right", general)])
def test_units_do_not_matter(factor, side, make):
    A = make()
    ksp = make_ksp("gmres", to_mat(factor * A), pc_optpc_side=side)
    ksp.setUp()
    scaling = whole_scaling(ksp.pc)
    assert oracle.scaled_cond(factor * A, scaling) == pytest.approx(scaling.cond, rel=1e-3)
    assert scaling.converged
