"""One set-up, many right-hand sides, with petsc4py.

    python demos/petsc_many_rhs.py
    mpiexec -n 2 python demos/petsc_many_rhs.py -n 60 -rhs 20 -optimal_pc_optpc_monitor

The matrix is that of quadratic finite elements for a reaction-diffusion equation on a square
with n x n cells. Each rank assembles only its own rows.
"""

import sys

import numpy as np
import petsc4py
import scipy.sparse as sp

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402


def on_a_line(element, cells):
    """Assemble a 3 x 3 element matrix along a line."""
    nodes = 2 * np.arange(cells)[:, None] + np.arange(3)
    rows, columns = np.repeat(nodes, 3, axis=1).ravel(), np.tile(nodes, 3).ravel()
    return sp.csr_array((np.tile(np.ravel(element), cells), (rows, columns)))


def assemble(cells):
    stiffness = on_a_line([[7, -8, 1], [-8, 16, -8], [1, -8, 7]], cells) * (cells / 3)
    mass = on_a_line([[4, 2, -1], [2, 16, 2], [-1, 2, 4]], cells) / (30 * cells)
    side, comm = 2 * cells + 1, PETSc.COMM_WORLD
    lines = slice(side * comm.rank // comm.size, side * (comm.rank + 1) // comm.size)
    own = sp.csr_array(
        sp.kron(stiffness[lines] + 100 * mass[lines], mass) + sp.kron(mass[lines], stiffness)
    )
    layout = (own.shape[0], side**2)
    indices = (array.astype(PETSc.IntType) for array in (own.indptr, own.indices))
    return PETSc.Mat().createAIJ((layout, layout), csr=(*indices, own.data))


def solve_many(A, name, count):
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(f"{name}_")
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-8)
    if name == "optimal":
        ksp.pc.setType("python")
        ksp.pc.setPythonType("optpc.petsc.OptimalPC")
    else:
        ksp.pc.setType("jacobi")
    ksp.setFromOptions()

    x, b = A.createVecs()
    rng = np.random.default_rng(A.comm.rank)
    iterations, worst = 0, 0.0
    for _ in range(count):
        b.array[:] = rng.standard_normal(b.getLocalSize())
        ksp.solve(b, x)
        iterations += ksp.getIterationNumber()
        worst = max(worst, (b - A * x).norm() / b.norm())
    PETSc.Sys.Print(
        f"{name:8} {iterations / count:6.1f} iterations a solve, true residual at most {worst:.1e}"
    )
    return ksp


options = PETSc.Options()
A, count = assemble(options.getInt("n", 30)), options.getInt("rhs", 100)
PETSc.Sys.Print(f"{A.getSize()[0]} unknowns, {count} right-hand sides, {A.comm.size} rank(s)")
solve_many(A, "jacobi", count)
solve_many(A, "optimal", count).pc.view()
