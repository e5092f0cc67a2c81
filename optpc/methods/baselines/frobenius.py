"""The Frobenius baseline: the diagonal D with the least ‖I − M D‖, whose roots are the scales.

The minimiser is dⱼ = mⱼⱼ / ‖M eⱼ‖². M is the matrix itself for side "symmetric", A Aᴴ for "left",
and otherwise Aᴴ A, whose diagonal is always positive, unlike that of A.

Qu et al. (see `paper`), section 1.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from optpc.linalg.arrays import Array, DenseOrSparse, adjoint, row_norms
from optpc.linalg.dense import triangular_factor
from optpc.methods.baselines.magnitudes import hermitian_magnitudes, scales_to_user
from optpc.methods.support.run import Candidate, Run
from optpc.problem import DenseProblem, Problem


def _columns(absolute: DenseOrSparse, to_user: Array) -> Array:
    """The scales of a Hermitian matrix, if the user's is diag(to_user) matrix diag(to_user)."""
    return cast(Array, np.sqrt(absolute.diagonal() / (absolute**2 @ to_user**2)) * to_user)


def solve(problem: Problem, run: Run) -> Candidate:
    row, col = scales_to_user(problem, run)
    if not isinstance(problem, DenseProblem):
        col = _columns(hermitian_magnitudes(problem, "frobenius"), col)
        return Candidate(col, col)
    matrix = problem.matrix
    tall = row[:, None] * matrix
    if problem.side == "both":
        return Candidate(row, _columns(np.abs(adjoint(tall) @ tall), col))
    # The rows of A Aᴴ have the norms of those of A Rᴴ, which is no larger than A.
    norms = row_norms(matrix @ adjoint(triangular_factor(tall)))
    return Candidate(row * row_norms(matrix) / norms, np.ones(problem.size))
