"""The Jacobi baseline: a unit diagonal of M, or unit 2-norms of A's columns or rows.

Qu et al., Optimal Diagonal Preconditioning, section 1. Every problem is posed with it applied.
"""

from __future__ import annotations

import numpy as np

from optpc.methods.support.run import Candidate, Run
from optpc.problem import Problem


def solve(problem: Problem, run: Run) -> Candidate:
    m, n = problem.shape
    return Candidate(np.ones(m), np.ones(n), spectrum=problem.baseline)
