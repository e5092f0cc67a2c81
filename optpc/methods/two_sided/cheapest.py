"""The best scaling that is cheap: Ruiz's, Sinkhorn's or the baseline. It needs only products."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optpc.large_problem import LargeProblem
from optpc.linalg.arrays import Array
from optpc.methods.baselines import ruiz, sinkhorn
from optpc.methods.interior_point import max_spread
from optpc.methods.support.run import Candidate, Run

NOT_OPTIMAL = "so this is the best of Ruiz, Sinkhorn and unit columns, which is not the optimum"

# Ruiz halves its error with each sweep, so this many are enough for any matrix.
_LEAST_SWEEPS = 30


def solve(problem: LargeProblem, run: Run) -> Candidate:
    """The result has its spectrum, and the name of the baseline that gave it."""
    sweeping = replace(run, maxiter=max(_LEAST_SWEEPS, problem.steps))
    m, n = problem.shape
    ones = np.ones(m), np.ones(n)
    row, col = allowed(problem, run, *ones)
    spectrum = problem.baseline if row is ones[0] and col is ones[1] else problem.spectrum(row, col)
    best = Candidate(row, col, spectrum=spectrum, method="jacobi")
    for name, method in (("ruiz", ruiz), ("sinkhorn", sinkhorn)):
        if run.out_of_time():
            break
        scales = method.solve(problem, sweeping)
        row, col = allowed(problem, run, scales.row, scales.col)
        found = problem.spectrum(row, col)
        # A figure that is only known from below cannot beat one that was measured.
        if found.cond <= spectrum.cond and found.converged >= spectrum.converged:
            best, spectrum = Candidate(row, col, spectrum=found, method=name), found
    return best


def allowed(problem: LargeProblem, run: Run, row: Array, col: Array) -> tuple[Array, Array]:
    """The scales, made alike for a Hermitian matrix, and clipped to `max_spread`."""
    row, col = problem.settled(row, col)
    # On several processes the final check does the clipping.
    if run.cap is None or problem.processes.count > 1:
        return row, col
    return max_spread.clipped(run.cap, "both", row, col, 1)
