"""A Mat that stays where it is, distributed or a shell, as the operators of the core."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from optpc.linalg.arrays import Array, DenseOrSparse, scale_rows
from optpc.linalg.diagonal import estimate_diagonal
from optpc.linalg.operators import Operator, ProductOperator
from optpc.petsc.distributed import DistributedGram, DistributedMatrix, DistributedOperator
from optpc.petsc.matrices import Mat, Products
from optpc.petsc.ranks import MpiRanks, Ranks


class Source(ABC):
    """M, which is the matrix A itself or, if `gram`, Aᴴ A. Every method is collective."""

    matrix: Products | DistributedMatrix
    noise: float
    """The relative size of the errors that a product may have."""

    def __init__(self, mat: Mat, ranks: Ranks, gram: bool) -> None:
        self.mat, self.ranks, self.gram = mat, ranks, gram
        self.height, self.width = mat.getLocalSize()

    def multiply(self, block: Array) -> Array:
        """M @ block."""
        image = self.matrix.multiply(block)
        return self.matrix.multiply_adjoint(image) if self.gram else image

    @abstractmethod
    def sizes(self, rng: np.random.Generator) -> Array:
        """The diagonal of A or, if `gram`, the norms of its columns."""

    def scaled(self, scale: Array, shift: float) -> Operator:
        """diag(scale) (M + shift I) diag(scale)."""
        operator = ProductOperator(self.multiply, scale, self.matrix.dtype, self.ranks)
        return _Raised(operator, shift * scale * scale) if shift else operator

    def tuned(self, scale: Array, shift: float) -> Operator:
        """The same, on the quickest kernels."""
        return self.scaled(scale, shift)


class Shell(Source):
    # It may take its products by finite differences, which leave half the digits.
    noise = 1e-6

    def __init__(self, mat: Mat, ranks: Ranks, gram: bool) -> None:
        super().__init__(mat, ranks, gram)
        self.matrix = Products(mat, ranks)

    def sizes(self, rng: np.random.Generator) -> Array:
        diagonal = estimate_diagonal(self.multiply, self.width, self.matrix.dtype, rng, self.ranks)
        return np.sqrt(diagonal) if self.gram else diagonal


class Entries(Source):
    matrix: DistributedMatrix
    noise = 1e-10

    def __init__(self, mat: Mat, rows: DenseOrSparse, ranks: MpiRanks, gram: bool) -> None:
        super().__init__(mat, ranks, gram)
        self.matrix = DistributedMatrix.of_rows(rows, mat.getOwnershipRangesColumn(), ranks)

    def sizes(self, rng: np.random.Generator) -> Array:
        return self.matrix.column_norms() if self.gram else self.matrix.own.matrix.diagonal()

    def tuned(self, scale: Array, shift: float) -> Operator:
        if self.gram:
            operator = DistributedGram(self.matrix.scaled(None, scale))
            return _Raised(operator, shift * scale * scale) if shift else operator
        matrix = self.matrix
        if shift:
            own = matrix.own.matrix + shift * sp.identity(self.width)
            matrix = matrix.with_entries(own, matrix.ghost.matrix)
        return DistributedOperator(matrix.scaled(scale, scale))


class _Raised(Operator):
    """An operator plus a diagonal matrix."""

    def __init__(self, operator: Operator, diagonal: Array) -> None:
        super().__init__(operator.rows, operator.dtype, operator.processes)
        self._operator, self._diagonal = operator, diagonal
        self.has_single_precision = operator.has_single_precision

    def multiply(self, block: Array) -> Array:
        image = self._operator.multiply(block)
        image += scale_rows(self._diagonal, block)
        return image


class Restricted(Operator):
    """An operator without some of its rows and columns."""

    def __init__(self, whole: Operator, kept: Array) -> None:
        super().__init__(int(kept.sum()), whole.dtype, whole.processes)
        self._whole, self._kept = whole, kept
        self.has_single_precision = whole.has_single_precision

    def multiply(self, block: Array) -> Array:
        padded = np.zeros((self._whole.rows, *block.shape[1:]), block.dtype)
        padded[self._kept] = block
        return self._whole.multiply(padded)[self._kept]
