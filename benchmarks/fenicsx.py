"""The beam of demos/fenicsx_elasticity.py: CG on the clock, set-up included, beside Jacobi."""

from importlib import import_module

from demos.fenicsx_elasticity import PETSc, assemble, solve

PRECONDITIONERS = {
    "Jacobi": "-pc_type jacobi",
    "AutoPC": "-pc_type python -pc_python_type optpc.petsc.AutoPC",
    "a block for each node": "-pc_type pbjacobi",
    "GAMG, defaults": "-pc_type gamg",
}


def main():
    options, say = PETSc.Options(), PETSc.Sys.Print
    start = PETSc.Log.getTime()
    assert import_module("optpc.petsc").AutoPC
    say(f"Importing optpc takes {PETSc.Log.getTime() - start:.2f} s, once in a program.\n")
    say("| degree | unknowns | preconditioner | iterations | seconds | times faster than Jacobi |")
    say("| --- " * 6 + "|")
    for degree, cells in ((1, 10), (2, 4), (3, 2)):
        A, b = assemble(cells, degree)
        seconds = {}
        for name, chosen in PRECONDITIONERS.items():
            options.insertString(chosen)
            runs = [solve(A, b) for _ in range(options.getInt("repeats", 2))]
            x, iterations, seconds[name] = min(runs, key=lambda run: run[2])
            assert (b - A * x).norm() <= 1e-7 * b.norm()
            gain = seconds["Jacobi"] / seconds[name]
            row = f"{degree} | {A.size[0]:,} | {name} | {iterations} | {seconds[name]:.2f}"
            say(f"| {row} | {gain:.2f} |")


if __name__ == "__main__":
    main()
