"""A clamped steel beam under its own weight, in FEniCSx 0.5. The program never imports optpc.

    python demos/fenicsx_elasticity.py -pc_type jacobi
    python demos/fenicsx_elasticity.py -pc_type python -pc_python_type optpc.petsc.AutoPC

Put ``mpiexec -n 2`` in front for two ranks. ``-cells`` is the number of cells across the beam,
and ``-degree`` that of the elements. docs/install.md has the packages to install.
"""

import sys
import time

import numpy as np
import petsc4py

petsc4py.init(sys.argv)
import ufl  # noqa: E402
from dolfinx import fem, mesh  # noqa: E402
from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402

LENGTH, WIDTH = 1.0, 0.1
YOUNG, POISSON, WEIGHT = 210e9, 0.3, 7850 * 9.81


def stress(u):
    mu = YOUNG / (2 * (1 + POISSON))
    lame = 2 * mu * POISSON / (1 - 2 * POISSON)
    return 2 * mu * ufl.sym(ufl.grad(u)) + lame * ufl.div(u) * ufl.Identity(3)


def assemble(cells, degree):
    corners = [np.zeros(3), np.array([LENGTH, WIDTH, WIDTH])]
    beam = mesh.create_box(MPI.COMM_WORLD, corners, [round(cells * LENGTH / WIDTH), cells, cells])
    space = fem.VectorFunctionSpace(beam, ("Lagrange", degree))
    wall = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    clamped = [fem.dirichletbc(np.zeros(3, PETSc.ScalarType), wall, space)]
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)

    A = fem.petsc.assemble_matrix(fem.form(ufl.inner(stress(u), ufl.grad(v)) * ufl.dx), clamped)
    A.assemble()
    b = fem.petsc.assemble_vector(fem.form(ufl.inner(ufl.as_vector([0, 0, -WEIGHT]), v) * ufl.dx))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    fem.petsc.set_bc(b, clamped)
    return A, b


def solve(A, b):
    """The displacement, CG's iterations, and the seconds for the set-up and the solve together."""
    ksp, x = PETSc.KSP().create(A.comm), A.createVecRight()
    ksp.setOperators(A)
    ksp.setType("cg")
    # Every preconditioner is then held to the same residual.
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-8)
    ksp.setFromOptions()
    start = time.perf_counter()
    ksp.solve(b, x)
    seconds = time.perf_counter() - start
    if ksp.getConvergedReason() <= 0:
        raise SystemExit(f"CG failed, with PETSc's reason {ksp.getConvergedReason()}")
    return x, ksp.getIterationNumber(), seconds


def main():
    options = PETSc.Options()
    A, b = assemble(options.getInt("cells", 4), options.getInt("degree", 2))
    x, iterations, seconds = solve(A, b)
    residual = (b - A * x).norm() / b.norm()
    sag, theory = x.norm(PETSc.NormType.INFINITY), 1.5 * WEIGHT * LENGTH**4 / (YOUNG * WIDTH**2)
    PETSc.Sys.Print(f"{A.size[0]} unknowns, {iterations} iterations, {seconds:.3g} s")
    PETSc.Sys.Print(f"true residual {residual:.1e}")
    PETSc.Sys.Print(f"the tip sags by {sag:.5e} m, and by {theory:.5e} m in beam theory")


if __name__ == "__main__":
    main()
