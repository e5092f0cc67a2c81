"""The options that `optpc compare` recommends, given to PETSc as they are."""

import numpy as np
import pytest
import scipy.sparse as sp

import optpc
from optpc import gallery
from optpc.cli.recipes import Recipes
from optpc.solvers.monitored_solve import MonitoredSolve

PETSc = pytest.importorskip("petsc4py.PETSc")


@pytest.mark.parametrize("row", ["none", "jacobi", "ruiz", "blocks", "optimal", "direct"])
@pytest.mark.parametrize(
    ("side", "solver"), [("symmetric", "cg"), ("symmetric", "minres"), ("both", "bicgstab")]
)
def test_they_solve_the_system(side, solver, row):
    dense = gallery.radial_basis(20) + np.eye(20)
    A = sp.csr_array(gallery.convection_diffusion(3) if side == "both" else dense)
    scaling = optpc.optimal_scaling(A, side)
    recipes = Recipes(MonitoredSolve(A, scaling, solver), scaling, {"maxiter": 99}, 50, 1e-6)
    words, options = recipes.petsc(row).split(), PETSc.Options("recommended_")
    pairs = {name[1:]: value for name, value in zip(words[::2], words[1::2], strict=True)}
    indices = (part.astype(PETSc.IntType) for part in (A.indptr, A.indices))
    mat = PETSc.Mat().createAIJ(A.shape, csr=(*indices, A.data), comm=PETSc.COMM_SELF)
    x, b = mat.createVecs()
    b.set(1)
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOptionsPrefix("recommended_")
    ksp.setOperators(mat)
    ksp.setTolerances(rtol=1e-10)
    try:
        for name, value in pairs.items():
            options[name] = value
        ksp.setFromOptions()
        ksp.solve(b, x)
    finally:
        for name in pairs:
            del options[name]
    assert (ksp.getType(), ksp.getPC().getType()) == (pairs["ksp_type"], pairs["pc_type"])
    np.testing.assert_allclose(A @ x.array, 1, rtol=1e-6)
