"""Side "right": unit columns first, then the problem of the Gram matrix."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from optpc import validation
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.blocks import Array, Matrix, adjoint
from optpc.linalg.dense import FactoredOperator, triangular_factor
from optpc.linalg.sparse import scale_matrix
from optpc.methods.run import Run
from optpc.reductions.base import ColumnReduction, Reduction, pose
from optpc.reductions.symmetric import stored_operator


def column_norms(matrix: Matrix) -> Array:
    """The 2-norms of the columns of a dense or CSR matrix, without overflow or underflow."""
    if not sp.issparse(matrix):
        sizes = np.abs(matrix)
        peaks = sizes.max(axis=0)
        sizes /= np.where(peaks > 0, peaks, 1)
        return peaks * np.sqrt(np.einsum("ij,ij->j", sizes, sizes))
    sizes, peaks = np.abs(matrix.data), np.zeros(matrix.shape[1])
    np.maximum.at(peaks, matrix.indices, sizes)
    sizes /= np.where(peaks > 0, peaks, 1)[matrix.indices]
    return peaks * np.sqrt(np.bincount(matrix.indices, sizes**2, matrix.shape[1]))


def reduce_right(A: Any, run: Run) -> Reduction:
    matrix = validation.as_matrix(A)
    norms = column_norms(matrix)
    active = norms > 0
    baseline = 1 / norms[active]
    unit = scale_matrix(None, matrix if active.all() else matrix[:, active], baseline)
    gram = adjoint(unit) @ unit
    if sp.issparse(gram):
        gram = sp.csr_array(gram)
        gram.sort_indices()
    with suppress(NotPositiveDefiniteError):
        problem = pose(stored_operator(gram), "right", run)
        if problem.rounding(problem.baseline.cond) < run.rtol / 100:
            return ColumnReduction(problem, baseline, matrix.shape[0], active)
    # Forming the Gram matrix squared the condition number, and lost the digits that we need.
    problem = pose(FactoredOperator(triangular_factor(unit)), "right", run)
    return ColumnReduction(problem, baseline, matrix.shape[0], active)
