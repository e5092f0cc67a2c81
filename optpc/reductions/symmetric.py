"""Side "symmetric": Jacobi first, then the problem on what is left."""

from __future__ import annotations

from typing import Any

import scipy.sparse as sp

from optpc import validation
from optpc.linalg.blocks import Matrix
from optpc.linalg.dense import DenseOperator
from optpc.linalg.operators import Operator
from optpc.linalg.sparse import SparseOperator, scale_matrix
from optpc.methods.run import Run
from optpc.reductions.base import ColumnReduction, Reduction, pose

# Past this share of nonzeros, dense products and factors are the quicker.
_DENSE_SHARE = 0.3


def stored_operator(matrix: Matrix) -> Operator:
    """The quicker operator for a Hermitian matrix, dense or CSR."""
    if not sp.issparse(matrix):
        return DenseOperator(matrix)
    if matrix.nnz > _DENSE_SHARE * matrix.shape[0] ** 2:
        return DenseOperator(matrix.toarray())
    return SparseOperator(matrix)


def reduce_symmetric(A: Any, run: Run) -> Reduction:
    matrix = validation.as_matrix(A)
    validation.require_square(matrix.shape)
    jacobi = validation.positive_diagonal(matrix.diagonal()) ** -0.5
    unit = scale_matrix(jacobi, matrix, jacobi)
    unit = validation.hermitian_part(unit, matrix, validation.asymmetry_allowed(A))
    return ColumnReduction(pose(stored_operator(unit), "symmetric", run), jacobi, len(jacobi))
