"""The Frobenius baseline: the diagonal D with the least ‖I − M D‖, whose roots are the scales.

Qu et al., Optimal Diagonal Preconditioning, section 1. The minimiser is dⱼ = mⱼⱼ / ‖M eⱼ‖².
M is the matrix itself for side "symmetric", A Aᴴ for "left", and otherwise Aᴴ A: unlike A's own
diagonal, theirs is always positive.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from optpc.linalg.arrays import Array, DenseOrSparse, adjoint, row_norms
from optpc.linalg.dense import triangular_factor
from optpc.methods.baselines.magnitudes import magnitudes, unscaling
from optpc.methods.support.run import Candidate, Run
from optpc.problem import DenseProblem, Problem


def _columns(sizes: DenseOrSparse, undo: Array) -> Array:
    """The scales of a Hermitian matrix, if the user's is diag(undo) matrix diag(undo)."""
    return cast(Array, np.sqrt(sizes.diagonal() / ((sizes * sizes) @ undo**2)) * undo)


def solve(problem: Problem, run: Run) -> Candidate:
    row, col = unscaling(problem, run)
    if not isinstance(problem, DenseProblem):
        col = _columns(magnitudes(problem, "frobenius"), col)
        return Candidate(col, col)
    matrix = problem.matrix
    tall = row[:, None] * matrix
    if problem.side == "both":
        return Candidate(row, _columns(np.abs(adjoint(tall) @ tall), col))
    # The rows of A Aᴴ have the norms of those of A Rᴴ, which is no larger than A.
    norms = row_norms(matrix @ adjoint(triangular_factor(tall)))
    return Candidate(row * row_norms(matrix) / norms, np.ones(problem.size))
