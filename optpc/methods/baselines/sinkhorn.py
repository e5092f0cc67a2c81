"""The Sinkhorn-Knopp baseline: equal 1-norms of all rows, and of all columns.

Sinkhorn and Knopp, Pacific J. Math. 21 (1967).
"""

from __future__ import annotations

import numpy as np

from optpc.methods.baselines.magnitudes import TOLERANCE, magnitudes, scales_to_user, sweeps
from optpc.methods.support.run import Candidate, Run
from optpc.problem import OperatorProblem, Problem

# Where no equilibration exists, some scales drift apart without end.
_MOST_DRIFT = 1e30


def solve(problem: Problem, run: Run) -> Candidate:
    absolute, (m, n) = magnitudes(problem, "sinkhorn"), problem.shape
    if problem.side == "left":
        return Candidate(1 / absolute.sum(axis=1), np.ones(n))
    if isinstance(problem, OperatorProblem):
        # A positive diagonal makes the answer unique, so the start does not matter.
        col = np.ones(n)
        for _ in sweeps(run):
            sums = col * (absolute @ col)
            if np.abs(sums - 1).max() <= TOLERANCE:
                break
            col = col / np.sqrt(sums)
        return Candidate(col, col)
    row, col = scales_to_user(problem, run)
    first = col
    for _ in sweeps(run):
        row = 1 / (absolute @ col)
        sums = col * (row @ absolute) * (n / m)
        col = col / sums
        drift = col / first
        if np.abs(sums - 1).max() <= TOLERANCE or drift.max() > _MOST_DRIFT * drift.min():
            break
    return Candidate(row, col)
