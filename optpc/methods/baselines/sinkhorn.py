"""The Sinkhorn-Knopp baseline: equal 1-norms of all rows, and of all columns.

Sinkhorn and Knopp, Pacific J. Math. 21 (1967).
"""

from __future__ import annotations

import numpy as np

from optpc.methods.baselines.magnitudes import (
    TOLERANCE,
    distance_from_one,
    hermitian_magnitudes,
    magnitudes,
    scales_to_user,
    sweeps,
)
from optpc.methods.support.run import Candidate, Run
from optpc.problem import OperatorProblem, Problem

# Where no equilibration exists, some scales drift apart without end.
_MOST_DRIFT = 1e30


def solve(problem: Problem, run: Run) -> Candidate:
    if isinstance(problem, OperatorProblem):
        return _symmetric(problem, run)
    absolute = magnitudes(problem)
    if problem.side == "left":
        ones = np.ones(problem.size)
        return Candidate(1 / absolute.multiply(ones), ones)
    (m, n), (row, col) = absolute.global_shape, scales_to_user(problem, run)
    first = col
    for _ in sweeps(run):
        row = 1 / absolute.multiply(col)
        sums = col * absolute.multiply_adjoint(row) * (n / m)
        col = col / sums
        least, most = problem.processes.extremes(col / first)
        if distance_from_one(problem, sums) <= TOLERANCE or most > _MOST_DRIFT * least:
            break
    return Candidate(row, col)


def _symmetric(problem: OperatorProblem, run: Run) -> Candidate:
    # A positive diagonal makes the answer unique, so the start does not matter.
    absolute, col = hermitian_magnitudes(problem, "sinkhorn"), np.ones(problem.size)
    for _ in sweeps(run):
        sums = col * (absolute @ col)
        if distance_from_one(problem, sums) <= TOLERANCE:
            break
        col = col / np.sqrt(sums)
    return Candidate(col, col)
