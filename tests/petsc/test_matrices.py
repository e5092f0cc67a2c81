"""Every type of Mat gives the same optimum, and is left as it was."""

import numpy as np
import oracle
import pytest
from petsc_support import (
    STORED_TYPES,
    PETSc,
    Products,
    WithDiagonal,
    assert_solves,
    definite,
    general,
    make_ksp,
    own,
    refused,
    root,
    to_mat,
    to_shell,
    whole,
    whole_scaling,
)

from optpc.petsc import OptimalPC

TYPES = {
    **STORED_TYPES,
    "normal of a shell": lambda A: PETSc.Mat().createNormal(to_shell(root(A))),
    "transpose of a shell": lambda A: PETSc.Mat().createTranspose(to_shell(A)),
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


@pytest.mark.parametrize("diagonal", ["missing", "zero", "raises"])
def test_a_shell_needs_nothing_but_its_product(diagonal):
    class Bare(Products):
        multTranspose = None

    def raises(*_):
        raise NotImplementedError

    Bare.getDiagonal = {"missing": None, "zero": lambda *_: None, "raises": raises}[diagonal]
    A = definite()
    ksp = make_ksp("cg", to_shell(A, Bare))
    assert_solves(ksp, A)
    oracle.assert_proven(A, whole_scaling(ksp.pc))


@pytest.mark.parametrize("known", ["as a keyword", "to the shell"])
def test_a_shell_with_a_known_diagonal_has_jacobi_as_its_baseline(known, monkeypatch):
    monkeypatch.setattr("optpc.matrices.base.estimate_diagonal", None)
    A = definite()
    if known == "to the shell":
        ksp = make_ksp("cg", to_shell(A, WithDiagonal))
    else:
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
