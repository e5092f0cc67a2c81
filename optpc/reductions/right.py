"""Side "right" for any shape and rank. Side "left" is this on the adjoint."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import DenseOrSparse, adjoint, densified
from optpc.linalg.dense import FactoredOperator, triangular_factor
from optpc.linalg.memory import fits
from optpc.linalg.operators import Operator, ProductOperator
from optpc.methods import require_method
from optpc.methods.support.run import Run
from optpc.options import Options
from optpc.problem import DenseProblem, OperatorProblem
from optpc.products import scaled_inverse
from optpc.reductions.base import RANK_TOLERANCE, ColumnReduction, Reduction, pose
from optpc.reductions.deficient import DeficientRightReduction, affordable
from optpc.reductions.dense import DENSE_COPIES, DenseReduction
from optpc.reductions.ranges import RangeReduction
from optpc.reductions.semidefinite import reduce_semidefinite
from optpc.reductions.symmetric import stored_operator
from optpc.reductions.units import UnitColumns, stored_adjoint, unit_columns

# The Gram matrix is formed if it is small, or has at most this many times the entries of A.
_GRAM_ENTRIES, _GRAM_GROWTH = 1e7, 30


def gram_operator(matrix: DenseOrSparse) -> Operator:
    """Aᴴ A: stored, unless a dense row or a wide shape would make it far larger than A."""
    n = matrix.shape[1]
    entries = float(n * n)
    if sp.issparse(matrix):
        entries = min(entries, float(np.square(np.diff(matrix.indptr), dtype=float).sum()))
    if entries > max(_GRAM_ENTRIES, _GRAM_GROWTH * matrix.size) or not fits(48 * entries):
        return product_operator(matrix)
    gram = adjoint(matrix) @ matrix
    if sp.issparse(gram):
        gram = sp.csr_array(gram)
        gram.sort_indices()
    return stored_operator(gram)


def product_operator(matrix: DenseOrSparse) -> Operator:
    flipped = stored_adjoint(matrix)
    ones = np.ones(matrix.shape[1])
    return ProductOperator(lambda block: flipped @ (matrix @ block), ones, matrix.dtype)


def reduce_right(matrix: DenseOrSparse, options: Options, run: Run, *, in_range: bool) -> Reduction:
    """`in_range` asks for the certificate of the adjoint even if the columns are independent."""
    unit = unit_columns(matrix)
    m, n = unit.matrix.shape
    if m < n:
        return _reduce_wide(unit, options, run)
    require_method(options.method, "right", f'side="{options.side}" for this shape of matrix')

    def independent(problem: OperatorProblem) -> Reduction:
        if in_range:
            return RangeReduction(problem, unit)
        return ColumnReduction(problem, unit.baseline, len(unit.rows), unit.columns)

    gram = gram_operator(unit.matrix)
    gram.approximate_inverse = scaled_inverse(options.inverse, unit.baseline, unit.columns)
    can_factor = affordable(m, n, matrix.dtype)
    with suppress(NotPositiveDefiniteError):
        problem = pose(gram, "right", run)
        allowed = min(run.rtol, 1e-2) / 100 if can_factor else 1e-2
        if problem.rounding(problem.baseline.cond) < allowed:
            return independent(problem)
    if not can_factor:
        return _unoptimized(unit, gram, run)
    # Forming the Gram matrix squared the condition number, and lost the digits that we need.
    factor = triangular_factor(unit.matrix)
    if np.abs(factor.diagonal()).min() > RANK_TOLERANCE:
        with suppress(NotPositiveDefiniteError):
            problem = pose(FactoredOperator(factor), "right", run)
            if problem.baseline.cond < 1 / RANK_TOLERANCE:
                return independent(problem)
    return DeficientRightReduction(unit, gram, factor)


def _reduce_wide(unit: UnitColumns, options: Options, run: Run) -> Reduction:
    """More columns than rows: the rows of the tall adjoint are scaled, densely."""
    m, n = unit.matrix.shape
    if min(unit.rows.size, unit.columns.size) == m:
        shape = "tall" if options.side == "left" else "wide"
        require_method(options.method, "left", f'side="{options.side}" for a {shape} matrix')
    dtype = unit.matrix.dtype
    if not (affordable(n, m, dtype) and fits(DENSE_COPIES * m * n * dtype.itemsize)):
        return _unoptimized(unit, product_operator(unit.matrix), run)
    core = densified(unit.matrix)
    problem = DenseProblem(np.ascontiguousarray(adjoint(core)), "left")
    if not problem.baseline.cond < 1 / RANK_TOLERANCE:
        return DeficientRightReduction(unit, product_operator(core), core)
    reduction = DenseReduction(problem, (unit.baseline, np.ones(m)), (unit.columns, unit.rows))
    reduction.mirrored = True
    return reduction


def _unoptimized(unit: UnitColumns, gram: Operator, run: Run) -> Reduction:
    return reduce_semidefinite(
        gram, unit.baseline, run, side="right", rows=len(unit.rows), active=unit.columns
    )
