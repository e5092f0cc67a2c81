"""A program whose shell fails on the last rank. It catches the error, and must then end."""

import gc
import sys

from petsc4py import PETSc

from optpc.petsc import OptimalPC


class Failing:
    def mult(self, shell, x, y):
        x.copy(y)
        if shell.comm.rank == shell.comm.size - 1:
            raise RuntimeError("out of luck")


def main():
    shell = PETSc.Mat().createPython((8, 8), Failing())
    shell.setUp()
    ksp = PETSc.KSP().create()
    ksp.setOperators(shell)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(OptimalPC())
    try:
        ksp.setUp()
    except (PETSc.Error, ValueError) as error:
        sys.stdout.write(f"{error.__cause__ if isinstance(error, PETSc.Error) else error}\n")


main()
gc.collect()
