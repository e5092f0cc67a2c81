"""Optimal symmetric scaling as an SDP, max t with t M <= D <= M, for each solver that takes it.

M has a unit diagonal and the condition number `jacobi`, so the objective `jacobi * t` is about 1.
A solver is a function (folder, M, jacobi, gap) that writes its input and returns a `Job`.
"""

import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks import harness


class Answer(NamedTuple):
    diagonal: np.ndarray
    seconds: float | None = None
    """The solver's own time, where that of its process would count Python's start."""
    memory: float | None = None
    """Likewise, how far the solver raised the resident memory."""


class Job(NamedTuple):
    command: list[str]
    read: Callable[[], Answer]


def write_problem(folder, M, jacobi):
    """SDPA's sparse format: min cᵀy with Σ yₖ Fₖ - F₀ >= 0. Here y is (D, t), in two blocks."""
    n, upper = M.shape[0], sp.triu(M, format="coo")
    entries = list(zip(upper.row + 1, upper.col + 1, upper.data, strict=True))
    with (folder / "problem.dat-s").open("w") as file:
        print(n + 1, 2, f"{n} {n}", sep="\n", file=file)
        print(*[0] * n, f"{-jacobi:.17g}", file=file)
        file.writelines(f"0 1 {i} {j} {-value:.17g}\n" for i, j, value in entries)
        for k in range(1, n + 1):
            file.writelines(
                f"{k} {block} {k} {k} {sign}\n" for block, sign in enumerate([-1, 1], 1)
            )
        file.writelines(f"{n + 1} 2 {i} {j} {-value:.17g}\n" for i, j, value in entries)


def read_solution(folder):
    """CSDP and DSDP write y on the first line of numbers."""
    with (folder / "solution").open() as file:
        return Answer(np.array(file.readline().split(), float)[:-1])


def csdp(folder, M, jacobi, gap):
    write_problem(folder, M, jacobi)
    # It reads these by position, and divides its gap by 1 + |primal| + |dual|, which is about 3.
    parameters = {
        "axtol": max(gap / 1000, 1e-8),
        "atytol": 1e-8,
        "objtol": gap / 3,
        "pinftol": 1e8,
        "dinftol": 1e8,
        "maxiter": 100,
        "minstepfrac": 0.9,
        "maxstepfrac": 0.97,
        "minstepp": 1e-8,
        "minstepd": 1e-8,
        "usexzgap": 1,
        "tweakgap": 0,
        "affine": 0,
        "printlevel": 0,
        "perturbobj": 0,
        "fastmode": 0,
    }
    (folder / "param.csdp").write_text("".join(f"{k}={v}\n" for k, v in parameters.items()))
    return Job(["csdp", "problem.dat-s", "solution"], lambda: read_solution(folder))


def dsdp(folder, M, jacobi, gap):
    write_problem(folder, M, jacobi)
    command = ["dsdp5", "problem.dat-s", "-gaptol", f"{gap / 3:g}", "-save", "solution"]
    return Job(command, lambda: read_solution(folder))


def sdpa(folder, M, jacobi, gap):
    write_problem(folder, M, jacobi)
    # Its defaults, but for the gap, the feasibility tolerance, and printing y alone and in full.
    feasibility = max(gap / 1000, 1e-7)
    parameters = [100, gap, 1e2, 2.0, -1e5, 1e5, 0.1, 0.2, 0.9, feasibility]
    formats = ["%+.16e", "NOPRINT", "NOPRINT", "%+.16e"]
    (folder / "param.sdpa").write_text("".join(f"{line} -\n" for line in parameters + formats))

    def read():
        found = re.search(r"xVec =\s*\{(.*?)\}", (folder / "solution").read_text(), re.DOTALL)
        return Answer(np.array(found[1].split(",") if found else [], float)[:-1])

    files = ["-ds", "problem.dat-s", "-o", "solution", "-p", "param.sdpa"]
    return Job(["sdpa", *files, "-numThreads", "1"], read)


def in_python(name):
    """A solver that runs this module in a new process, which can be measured and stopped."""

    def prepare(folder, M, jacobi, gap):
        sp.save_npz(folder / "matrix.npz", M)

        def read():
            with np.load(folder / "answer.npz") as saved:
                return Answer(saved["diagonal"], float(saved["seconds"]), float(saved["memory"]))

        return Job([sys.executable, "-m", "benchmarks.sdp", name, str(jacobi), str(gap)], read)

    return prepare


def scs_solver(jacobi, gap):
    import cvxpy as cp

    def solve(M):
        # D is about 1 / jacobi at the optimum. A first-order method needs variables near 1.
        d, t = cp.Variable(M.shape[0]), cp.Variable()
        problem = cp.Problem(
            cp.Maximize(t), [M - cp.diag(d) / jacobi >> 0, cp.diag(d) - t * M >> 0]
        )
        problem.solve(solver="SCS", eps_abs=gap / 3, eps_rel=gap / 3)
        return np.array([]) if d.value is None else d.value

    return solve


def optpc_solver(_, gap):
    from optpc import optimal_scaling

    return lambda A: optimal_scaling(A, rtol=gap).col ** -2


def main():
    name, jacobi, gap = sys.argv[1:]
    solve = {"scs": scs_solver, "optpc": optpc_solver}[name](float(jacobi), float(gap))
    M = sp.load_npz("matrix.npz")
    Path("started").touch()
    (diagonal, seconds), memory = harness.with_peak_memory(lambda: harness.timed(lambda: solve(M)))
    if seconds < 1:
        # The first call also pays for imports.
        seconds = harness.timed(lambda: solve(M), repeats=3)[1]
    np.savez("answer.npz", diagonal=diagonal, seconds=seconds, memory=memory)


if __name__ == "__main__":
    main()
