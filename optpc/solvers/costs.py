"""What the steps of a solve cost, predicted from sizes alone so that no choice depends on a clock.

The unit is the time that one stored entry takes in a sparse product with one vector. The
ratios are those of a core with wide vector units. They affect the speed, never the answer.
"""

from __future__ import annotations

from dataclasses import dataclass

from optpc.matrices import Matrix
from optpc.matrices.dense import DenseMatrix
from optpc.matrices.sparse import SparseMatrix

_FLOP = 0.04
"""One operation in a product of dense blocks."""
_STREAM = 0.4
"""One entry of a dense array that is read once."""
_CALL = 1500
"""One call of NumPy."""
_BLOCK_ENTRY = 0.5
"""One entry of a diagonal block."""
_PANEL_SHARE, _BLOCK_SHARE = 0.06, 0.3
"""An entry's cost for each of many columns, in the kernel's polynomial and outside it."""
# A LinearOperator is taken to be costly, so that its products are spared.
_UNKNOWN_ROW = 200


@dataclass(frozen=True)
class Costs:
    size: int
    product: float
    """A product with one vector."""
    per_column: float
    """One column's share of a step of a polynomial on a block."""
    fused: bool
    """Whether a polynomial runs without a return to Python."""

    @classmethod
    def of(cls, matrix: Matrix, size: int, *, passes: int = 1, fused: bool = False) -> Costs:
        if isinstance(matrix, DenseMatrix):
            product, per_column = _STREAM * matrix.entries.size, 2 * _FLOP * matrix.entries.size
        elif isinstance(matrix, SparseMatrix):
            product = matrix.entries.nnz + 4 * size
            per_column = product * (_PANEL_SHARE if fused else _BLOCK_SHARE)
        else:
            product = per_column = _UNKNOWN_ROW * size
        unfused = 0 if fused else 12 * _STREAM * size
        return cls(size, passes * product, passes * per_column + unfused, fused)

    def with_blocks(self, entries: float, spared: float) -> Costs:
        """With blocks of so many entries in each step, which spare it some of the matrix's."""
        share = _PANEL_SHARE if self.fused else _BLOCK_SHARE
        extra = _BLOCK_ENTRY * entries - spared
        return Costs(self.size, self.product + extra, self.per_column + share * extra, self.fused)

    def column_of(self, width: int) -> float:
        """`per_column` for this width. A narrow block costs as much as one or two products."""
        return max(self.per_column, min(self.product, 1.5 * self.product / width))

    def cg_step(self, modes: int = 0) -> float:
        """A step of CG on one vector, without its product."""
        return 10 * _CALL + _STREAM * self.size * (6 + 2 * modes)

    def polynomial_step(self) -> float:
        """A step of a polynomial on one vector."""
        return self.product + (0 if self.fused else self.cg_step())

    def block_step(self, width: int, modes: int = 0) -> float:
        """One column's share of a step of block CG, without its polynomial."""
        flops = self.size * (14 * width + 4 * modes) + 20 * width**2
        return _FLOP * flops + 20 * _STREAM * self.size + 150 * _CALL / width + 3 * self.per_column

    def ritz(self, candidates: int, modes: int) -> float:
        """Finding the lowest `modes` Ritz vectors among the candidates."""
        flops = self.size * candidates * (2 * candidates + 2 * modes) + 14 * candidates**3
        return _FLOP * flops + 3 * self.per_column * (candidates + modes) + 200 * _CALL

    def optimizer(self) -> float:
        """A typical run of `optimal_scaling`."""
        return 4000 * (self.product + 4 * _CALL)
