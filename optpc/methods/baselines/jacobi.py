"""The Jacobi baseline: a unit diagonal of M, or unit 2-norms of A's columns or rows.

Every `Problem` already has it applied, so its scales are ones.

Van der Sluis, Numer. Math. 14 (1969), for how far it can be from the optimum.
"""

from __future__ import annotations

import numpy as np

from optpc.methods.support.run import Candidate, Run
from optpc.problem import Problem


def solve(problem: Problem, run: Run) -> Candidate:
    m, n = problem.shape
    return Candidate(np.ones(m), np.ones(n), spectrum=problem.baseline)
