"""Projected subgradient descent on log κ(D M D), with steps of 1/√k and a box as the projection.

We step in log D, where the objective is convex and has the subgradient 2 (|v|² − |u|²) for unit
eigenvectors v and u of the largest and the smallest eigenvalue. The recent eigenvectors, averaged,
are the certificate.

Qu et al., appendix D.1.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as sl

from optpc.certificate import Certificate
from optpc.linalg.arrays import Array
from optpc.linalg.dense import triangular_factor
from optpc.methods.paper.bracket import Bracket
from optpc.methods.paper.constraints import dense_matrix, require_room
from optpc.methods.support.run import Candidate, Run
from optpc.problem import Problem

_STEPS_PER_ROUND = 20
# The paper's C: each scale stays within this factor of where it began.
_BOX = 1e4


def subgradient(factor: Array, col: Array) -> tuple[Array, Array, Array]:
    """A subgradient of log κ(D M D) in log D, and the lowest and the highest eigenvector."""
    right = sl.svd(factor * col, check_finite=False, lapack_driver="gesvd")[2]
    lowest, highest = right[-1].conj(), right[0].conj()
    return 2 * (np.abs(highest) ** 2 - np.abs(lowest) ** 2), lowest, highest


def solve(problem: Problem, run: Run) -> Candidate:
    require_room(problem, "subgradient")
    bracket = Bracket(problem, run, patience=25)
    factor, origin = dense_matrix(problem), bracket.col
    logs, steps, restart = np.zeros(problem.size), 0, _STEPS_PER_ROUND
    lows: list[Array] = []
    highs: list[Array] = []
    while bracket.is_open():
        visited = []
        for _ in range(_STEPS_PER_ROUND):
            col = origin * np.exp(logs)
            direction, lowest, highest = subgradient(factor, col)
            steps += 1
            lows.append(col * lowest)
            highs.append(col * highest)
            length = 1 / (np.sqrt(steps) * max(float(np.linalg.norm(direction)), 1e-8))
            logs = np.clip(logs - length * direction, -np.log(_BOX), np.log(_BOX))
            visited.append(logs)
            if run.out_of_time():
                break
        # The iterates oscillate where the objective is nonsmooth, so their mean does better.
        bracket.offer_scales(bracket.row, origin * np.exp(np.mean(visited, axis=0)))
        # A triangular factor has the same Gram matrix as the stacked vectors, in at most n rows.
        lows, highs = [triangular_factor(np.vstack(lows))], [triangular_factor(np.vstack(highs))]
        bracket.offer_duals(Certificate(lows[0].T, highs[0].T))
        bracket.record()
        if steps >= restart:
            lows, highs, restart = [], [], 2 * steps
    return bracket.answer()
