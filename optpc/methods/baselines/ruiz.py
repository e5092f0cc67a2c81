"""Ruiz's baseline: every row and column gets a largest entry of one.

A sweep divides each row and each column by the square root of its largest entry. Many scalings are
fixed points, so the result depends on the start, which is the user's unscaled matrix.

Ruiz, A scaling algorithm to equilibrate both rows and columns norms in matrices (2001).
"""

from __future__ import annotations

import numpy as np

from optpc.methods.baselines import jacobi
from optpc.methods.baselines.magnitudes import (
    TOLERANCE,
    distance_from_one,
    magnitudes,
    scales_to_user,
    sweeps,
)
from optpc.methods.support.run import Candidate, Run
from optpc.problem import OperatorProblem, Problem


def solve(problem: Problem, run: Run) -> Candidate:
    if isinstance(problem, OperatorProblem):
        # A positive definite matrix has |mᵢⱼ|² < mᵢᵢ mⱼⱼ, so Jacobi is its only fixed point.
        return jacobi.solve(problem, run)
    absolute = magnitudes(problem)
    if problem.side == "left":
        return Candidate(1 / absolute.peaks()[0], np.ones(problem.size))
    row, col = scales_to_user(problem, run)
    for _ in sweeps(run):
        row_peaks, col_peaks = absolute.scaled(row, col).peaks()
        if distance_from_one(problem, np.concatenate([row_peaks, col_peaks])) <= TOLERANCE:
            break
        row, col = row / np.sqrt(row_peaks), col / np.sqrt(col_peaks)
    return Candidate(row, col)
