"""Side "symmetric": Jacobi first, then the problem on what is left."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from optpc import validation
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.linalg.dense import DenseOperator
from optpc.linalg.operators import Operator
from optpc.linalg.sparse import SparseOperator, scale_matrix
from optpc.methods import require_method
from optpc.methods.support.run import Run
from optpc.options import Options
from optpc.products import scaled_inverse
from optpc.reductions.base import ColumnReduction, Reduction, pose
from optpc.reductions.deficient import SINGULAR_EIGENVALUE, DeficientSymmetricReduction
from optpc.reductions.semidefinite import rank_caveat, reduce_semidefinite, scaled_null_space
from optpc.reductions.units import column_norms, nonempty_rows

# Past this share of nonzeros, dense products and factors are the quicker.
_DENSE_SHARE = 0.3
# Up to this size a singular matrix has its rank and its cond from a dense eigensolver.
_MOST_EIGENVECTORS = 1500


def stored_operator(matrix: DenseOrSparse) -> Operator:
    """The quicker operator for a Hermitian matrix, dense or CSR."""
    if not sp.issparse(matrix):
        return DenseOperator(matrix)
    if matrix.nnz > _DENSE_SHARE * matrix.shape[0] ** 2:
        return DenseOperator(matrix.toarray())
    return SparseOperator(matrix)


def reduce_symmetric(
    matrix: DenseOrSparse, options: Options, run: Run, asymmetry: float
) -> Reduction:
    """`asymmetry` is the relative size of the rounding errors in the user's entries."""
    n = matrix.shape[0]
    require_method(options.method, "symmetric", 'side="symmetric"')
    nullspace = None if options.nullspace is None else validation.as_columns(options.nullspace, n)
    diagonal = matrix.diagonal()
    active = diagonal != 0
    if not active.all():
        active = nonempty_rows(matrix) | (column_norms(matrix) > 0)
        validation.require_nonzero(active)
    jacobi = validation.positive_diagonal(np.where(active, diagonal, 1)) ** -0.5
    with np.errstate(over="ignore"):
        unit = scale_matrix(jacobi, matrix, jacobi)
    validation.require_bounded(unit)
    unit = validation.hermitian_part(unit, matrix, asymmetry)
    if not active.all():
        unit, jacobi = unit[active][:, active], jacobi[active]
        if nullspace is not None:
            nullspace = nullspace[active] if nullspace[active].any() else None
    operator = stored_operator(unit)
    operator.approximate_inverse = scaled_inverse(options.inverse, jacobi, active)
    reduction = None if nullspace is not None else _definite(operator, jacobi, active, run)
    if reduction is not None:
        return reduction
    if operator.size > _MOST_EIGENVECTORS:
        return reduce_semidefinite(
            operator, jacobi, run, nullspace=nullspace, active=active, noise=asymmetry
        )
    nullity = 0 if nullspace is None else scaled_null_space(operator, jacobi, nullspace).shape[1]
    return DeficientSymmetricReduction(operator, jacobi, active, asymmetry, nullity)


def _definite(operator: Operator, jacobi: Array, active: Array, run: Run) -> Reduction | None:
    try:
        problem = pose(operator, "symmetric", run)
    except NotPositiveDefiniteError:
        return None
    if problem.baseline.cond > 1.01 / SINGULAR_EIGENVALUE:
        return None
    reduction = ColumnReduction(problem, jacobi, len(active), active)
    if not active.all():
        first = int(active.argmin())
        reduction.caveat = (
            f"{rank_caveat(operator.size, len(active))}, without the empty rows, of which the "
            f"first is row {first}"
        )
    return reduction
