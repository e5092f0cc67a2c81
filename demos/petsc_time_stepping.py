"""A time step that is too long makes the preconditioner fail. TS cuts the step and goes on.

    python demos/petsc_time_stepping.py
    python demos/petsc_time_stepping.py -pc_optpc_on_failure raise
    mpiexec -n 2 python demos/petsc_time_stepping.py -pc_python_type optpc.petsc.OptimalPC

A row of tanks drains through holes, and neighbours exchange water: u' = -sqrt|u| - L u. The
derivative of the root is written for positive levels. With a long step Newton's method overshoots
to negative ones, and the Jacobian has NaN.
"""

import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

TANKS, END = 40, 1.9


def exchange():
    """The Laplacian of a chain whose pipes are wide and narrow in turn."""
    L = PETSc.Mat().createAIJ(TANKS, nnz=3)
    for i in range(*L.getOwnershipRange()):
        for j in {i - 1, i + 1} & set(range(TANKS)):
            width = 1.0 if min(i, j) % 2 else 100.0
            L.setValues([i], [i, j], [width, -width], addv=True)
    L.assemble()
    return L


def residual(ts, time, u, rate, f):
    L.mult(u, f)
    f.array[:] += rate.array_r + np.sqrt(np.abs(u.array_r))


def jacobian(ts, time, u, rate, shift, J, P):
    slope = u.duplicate()
    with np.errstate(invalid="ignore"):
        slope.array[:] = shift + 0.5 / np.sqrt(u.array_r.real)
    L.copy(P)
    P.setDiagonal(slope, addv=True)
    slope.destroy()


options = PETSc.Options()
for name, value in {
    "ksp_type": "cg",
    "pc_type": "python",
    "pc_python_type": "optpc.petsc.AutoPC",
    "pc_optpc_on_failure": "diverge",
    "snes_linesearch_type": "basic",
    "ts_adapt_type": "basic",
    "ts_rtol": 1e-5,
    "ts_atol": 1e-5,
}.items():
    if not options.hasName(name):
        options[name] = value

L = exchange()
u, f = L.createVecs()
u.set(1)
ts = PETSc.TS().create()
ts.setType("arkimex")
ts.setIFunction(residual, f)
ts.setIJacobian(jacobian, L.duplicate(copy=True))
ts.setTimeStep(50)
ts.setMaxTime(END)
ts.setExactFinalTime(PETSc.TS.ExactFinalTime.INTERPOLATE)
ts.setMaxSNESFailures(100)
ts.setFromOptions()
ts.solve(u)

# Equal levels exchange nothing, so each falls as (1 - t / 2)².
u.shift(-((1 - END / 2) ** 2))
PETSc.Sys.Print(
    f"{ts.getStepNumber()} steps, {ts.getSNESFailures()} cut after a failed solve, "
    f"error {u.norm(PETSc.NormType.INFINITY):.1e}"
)
