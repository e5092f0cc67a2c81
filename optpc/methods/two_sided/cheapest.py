"""The best scaling that is cheap: Ruiz's, Sinkhorn's or the baseline. It needs only products."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optpc.large_problem import LargeProblem
from optpc.methods.baselines import jacobi, ruiz, sinkhorn
from optpc.methods.support.run import Candidate, Run

NOT_OPTIMAL = "so this is the best of Ruiz, Sinkhorn and unit columns, which is not the optimum"

# Ruiz halves its error with each sweep, so this many are enough for any matrix.
_LEAST_SWEEPS = 30


def solve(problem: LargeProblem, run: Run) -> Candidate:
    """The result has its spectrum, and the name of the baseline that gave it."""
    sweeping = replace(run, maxiter=max(_LEAST_SWEEPS, problem.steps))
    found = []
    for name, method in (("sinkhorn", sinkhorn), ("ruiz", ruiz)):
        if not run.out_of_time():
            scales = method.solve(problem, sweeping)
            row, col = problem.settled(scales.row, scales.col)
            found.append(Candidate(row, col, spectrum=problem.spectrum(row, col), method=name))
    found.append(replace(jacobi.solve(problem, run), method="jacobi"))
    return min(found, key=lambda one: one.spectrum.cond if one.spectrum else np.inf)
