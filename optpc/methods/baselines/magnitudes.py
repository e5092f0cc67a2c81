"""What the baselines share: the absolute values of the matrix, and a budget of sweeps.

For sides "symmetric" and "right" the matrix is M, which is A itself or Aᴴ A. Otherwise it is A.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from optpc.large_problem import LargeProblem
from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.linalg.memory import require_memory
from optpc.matrices import Matrix, from_entries
from optpc.matrices.sparse import SparseMatrix
from optpc.methods.support.run import Run
from optpc.problem import DenseProblem, OperatorProblem, Problem
from optpc.spelling import option

TOLERANCE = 1e-4
"""How far from one an equilibrated norm may be."""

# A matrix without total support cannot be equilibrated exactly, so the sweeps need a limit.
_MOST_SWEEPS = 1000


def magnitudes(problem: Problem) -> Matrix:
    """The absolute values of A, for sides "left" and "both"."""
    if isinstance(problem, DenseProblem):
        return from_entries(np.abs(problem.matrix))
    assert isinstance(problem, LargeProblem)
    return problem.matrix.magnitudes()


def hermitian_magnitudes(problem: Problem, method: str) -> DenseOrSparse:
    """The absolute values of M, which stays sparse if it is."""
    assert isinstance(problem, OperatorProblem)
    if isinstance(problem.operator, SparseMatrix):
        return sp.csr_array(abs(problem.operator.entries))
    require_memory(
        3.0 * problem.size**2 * problem.dtype.itemsize,
        f"{option('method', method)}, which reads every entry,",
        f'Use {option("method", "jacobi")} or "low-rank".',
    )
    return np.abs(problem.gram)


def scales_to_user(problem: Problem, run: Run) -> tuple[Array, Array]:
    """The scales that give the user's matrix back, up to a factor that keeps it in range."""
    row, col = run.units or (np.ones(problem.shape[0]), np.ones(problem.shape[1]))
    if isinstance(problem, OperatorProblem):
        row = col
    row, col = (np.sqrt(problem.processes.extremes(units)).prod() / units for units in (row, col))
    return row, col


def distance_from_one(problem: Problem, norms: Array) -> float:
    return problem.processes.max(float(np.abs(norms - 1).max(initial=0)))


def sweeps(run: Run) -> Iterator[int]:
    """Count an equilibration's sweeps, for as long as the budget lasts."""
    for sweep in range(_MOST_SWEEPS if run.maxiter is None else run.maxiter):
        if run.out_of_time():
            return
        yield sweep
