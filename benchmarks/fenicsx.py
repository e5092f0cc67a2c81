"""The beam of demos/fenicsx_elasticity.py: CG on the clock, set-up included, beside Jacobi."""

import time
from importlib import import_module

from demos.fenicsx_elasticity import PETSc, assemble, solve

PRECONDITIONERS = {
    "Jacobi": "-pc_type jacobi",
    "AutoPC": "-pc_type python -pc_python_type optpc.petsc.AutoPC",
    "GAMG, defaults": "-pc_type gamg",
}
DEGREES_AND_CELLS = (1, 13), (2, 6), (3, 3)


def least_seconds(A, b, repeats):
    """Each preconditioner's seconds and iterations. They take turns, so that drift hits all."""
    runs = {name: [] for name in PRECONDITIONERS}
    for name in [*runs] * repeats:
        PETSc.Options().insertString(PRECONDITIONERS[name])
        x, iterations, seconds = solve(A, b)
        assert (b - A * x).norm() <= 1e-7 * b.norm()
        runs[name].append((seconds, iterations))
    return {name: min(each) for name, each in runs.items()}


def main():
    start, say = time.perf_counter(), PETSc.Sys.Print
    assert import_module("optpc.petsc").AutoPC
    say(f"Importing optpc takes {time.perf_counter() - start:.2f} s, once in a program.\n")
    say("| degree | unknowns | preconditioner | iterations | seconds | times faster than Jacobi |")
    say("| --- " * 6 + "|")
    for degree, cells in DEGREES_AND_CELLS:
        A, b = assemble(cells, degree)
        results = least_seconds(A, b, PETSc.Options().getInt("repeats", 2))
        for name, (seconds, iterations) in results.items():
            row = f"{degree} | {A.size[0]:,} | {name} | {iterations} | {seconds:.2f}"
            say(f"| {row} | {results['Jacobi'][0] / seconds:.2f} |")


if __name__ == "__main__":
    main()
