"""`Solver` for whatever matrix a file holds."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.scaling import Scaling
from optpc.solvers.solution import Solution
from optpc.solvers.solver import Solver


def solve_as_suits(
    A: DenseOrSparse,
    B: Array,
    scaling: Scaling | str,
    least_squares: bool,
    damp: float,
    settings: dict[str, Any],
) -> tuple[str, Solution]:
    """The problem that was solved, in words, and its solution, timed with the set-up."""
    began, (m, n) = time.perf_counter(), A.shape
    if m == n and not (least_squares or damp):
        # A scaling of the columns alone would otherwise make it a least-squares problem.
        problem, solver = "A x = b", Solver(A, scaling, least_squares=False)
    else:
        problem = "damped least squares" if damp else "least squares" if m >= n else "shortest x"
        solver = Solver(A, scaling, least_squares=least_squares or None, damp=damp)
    return problem, replace(solver.solve(B, **settings), seconds=time.perf_counter() - began)
