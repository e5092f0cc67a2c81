"""Sides "symmetric" and "right" for a Mat that stays where it is: distributed, or a shell."""

from __future__ import annotations

import numpy as np

from optpc import validation
from optpc.linalg.blocks import Array, Matrix
from optpc.linalg.diagonal import estimate_diagonal
from optpc.linalg.operators import Operator, ProductOperator
from optpc.methods.run import Run
from optpc.options import Options
from optpc.petsc.distributed import DistributedGram, DistributedMatrix, DistributedOperator
from optpc.petsc.matrices import Mat, Products, asymmetry
from optpc.petsc.ranks import MpiRanks, Ranks
from optpc.reductions.base import ColumnReduction, Reduction, pose

# A shell may take its products by finite differences, which leave half the digits.
_ASYMMETRY_OF_SHELLS = 1e-6


def reduce_in_place(
    mat: Mat, rows: Matrix | None, options: Options, ranks: Ranks, run: Run
) -> Reduction:
    """`rows` are this rank's, or None for a shell."""
    if options.side == "symmetric":
        operator, baseline = _jacobi_scaled(mat, rows, ranks, run)
        return ColumnReduction(pose(operator, "symmetric", run), baseline, len(baseline))
    operator, baseline, active = _unit_gram(mat, rows, ranks, run)
    return ColumnReduction(pose(operator, "right", run), baseline, mat.getLocalSize()[0], active)


def _distributed(mat: Mat, rows: Matrix, ranks: Ranks) -> DistributedMatrix:
    assert isinstance(ranks, MpiRanks)
    return DistributedMatrix(rows, mat.getOwnershipRangesColumn(), ranks)


def _require_finite(diagonal: Array) -> None:
    if not np.isfinite(diagonal).all():
        raise ValueError(
            "a product with the matrix gave NaN or inf. Check the function that multiplies by it."
        )


def _jacobi_scaled(mat: Mat, rows: Matrix | None, ranks: Ranks, run: Run) -> tuple[Operator, Array]:
    validation.require_square(mat.getSize())
    height, width = mat.getLocalSize()
    if ranks.any(height != width):
        raise ValueError(
            "the rows and the columns of the matrix are split differently among the ranks. "
            "Give each rank as many of the one as of the other."
        )
    if rows is None:
        products = Products(mat, ranks)
        diagonal = estimate_diagonal(products.multiply, height, products.dtype, run.rng, ranks)
    else:
        matrix = _distributed(mat, rows, ranks)
        diagonal = matrix.own.matrix.diagonal()
    with ranks.failing_together():
        _require_finite(diagonal)
        jacobi = validation.positive_diagonal(diagonal, mat.getOwnershipRange()[0]) ** -0.5
    operator: Operator
    if rows is None:
        operator = ProductOperator(products.multiply, jacobi, products.dtype, ranks)
    else:
        matrix.scale(jacobi, jacobi)
        operator = DistributedOperator(matrix)
    probes = operator.random(run.rng, 2)
    skew = asymmetry(probes, operator.multiply(probes), ranks)
    if skew > (_ASYMMETRY_OF_SHELLS if rows is None else 1e-10):
        raise ValueError(
            f"A is not Hermitian (symmetric): scaled to a unit diagonal, it differs from its "
            f'transpose by about {skew:.1g} of its norm. Use side="both" for a nonsymmetric '
            'system, or side="right".'
        )
    return operator, jacobi


def _unit_gram(
    mat: Mat, rows: Matrix | None, ranks: Ranks, run: Run
) -> tuple[Operator, Array, Array]:
    """The Gram operator of the nonzero columns at unit length, their scales, and which they are."""
    if rows is None:
        products = Products(mat, ranks)

        def gram(block: Array) -> Array:
            return products.multiply_adjoint(products.multiply(block))

        width = mat.getLocalSize()[1]
        norms = np.sqrt(estimate_diagonal(gram, width, products.dtype, run.rng, ranks))
    else:
        matrix = _distributed(mat, rows, ranks)
        norms = matrix.column_norms()
    with ranks.failing_together():
        _require_finite(norms)
    active = norms > 0
    if not ranks.any(active.any()):
        raise ValueError("A is zero, and has no condition number. Assemble its entries first.")
    scale = 1 / np.where(active, norms, 1)
    operator: Operator
    if rows is None:
        operator = ProductOperator(gram, scale, products.dtype, ranks)
    else:
        matrix.scale(None, scale)
        operator = DistributedGram(matrix)
    if ranks.any(not active.all()):
        operator = _Restricted(operator, active)
    return operator, scale[active], active


class _Restricted(Operator):
    """An operator without some of its rows and columns."""

    def __init__(self, whole: Operator, kept: Array) -> None:
        super().__init__(int(kept.sum()), whole.dtype, whole.processes)
        self._whole, self._kept = whole, kept
        self.has_single_precision = whole.has_single_precision

    def multiply(self, block: Array) -> Array:
        padded = np.zeros((self._whole.rows, *block.shape[1:]), block.dtype)
        padded[self._kept] = block
        return self._whole.multiply(padded)[self._kept]
