"""The user's matrix entry by entry, as the baselines see it.

For sides "symmetric" and "right" that is M, the matrix itself or Aᴴ A, scaled alike on both
sides. For the others it is A.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.linalg.memory import require_memory
from optpc.linalg.sparse import SparseOperator
from optpc.methods.support.run import Run
from optpc.problem import DenseProblem, OperatorProblem, Problem
from optpc.spelling import option

TOLERANCE = 1e-4
"""How far from one an equilibrated norm may be."""

# Without total support, equilibration has no solution and creeps on for ever.
_MOST_SWEEPS = 1000


def magnitudes(problem: Problem, method: str) -> DenseOrSparse:
    """The absolute values of the problem's matrix, which stays sparse if it is."""
    if isinstance(problem, DenseProblem):
        return np.abs(problem.matrix)
    assert isinstance(problem, OperatorProblem)
    if isinstance(problem.operator, SparseOperator):
        return sp.csr_array(abs(problem.operator.matrix))
    require_memory(
        3.0 * problem.size**2 * problem.dtype.itemsize,
        f"{option('method', method)}, which reads every entry,",
        f'Use {option("method", "jacobi")} or "low-rank".',
    )
    return np.abs(problem.gram)


def unscaling(problem: Problem, run: Run) -> tuple[Array, Array]:
    """The scales that give the user's matrix back, up to a factor that keeps it in range."""
    row, col = run.units or (np.ones(problem.shape[0]), np.ones(problem.shape[1]))
    if isinstance(problem, OperatorProblem):
        row = col
    return np.sqrt(row.min()) * np.sqrt(row.max()) / row, np.sqrt(col.min()) * np.sqrt(
        col.max()
    ) / col


def sweeps(run: Run) -> Iterator[int]:
    """Count an equilibration's sweeps, for as long as the budget lasts."""
    for sweep in range(_MOST_SWEEPS if run.maxiter is None else run.maxiter):
        if run.out_of_time():
            return
        yield sweep
