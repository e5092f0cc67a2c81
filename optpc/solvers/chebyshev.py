"""Chebyshev's polynomial in M: a solver without inner products, and a preconditioner for CG.

Y. Saad, Iterative Methods for Sparse Linear Systems, 2003, chapter 12.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import acosh, atanh, ceil, cosh, exp, log, sqrt, tanh
from typing import TYPE_CHECKING

import numpy as np

from optpc.linalg import kernels
from optpc.linalg.arrays import Array, DenseOrSparse, empty_block
from optpc.linalg.cg import ZERO_CURVATURE
from optpc.linalg.iterative import chebyshev, chebyshev_weights
from optpc.linalg.operators import Operator
from optpc.linalg.stopping import StoppingCriterion
from optpc.matrices.sparse import SparseMatrix
from optpc.solvers.spectrum_bounds import SpectrumBounds

if TYPE_CHECKING:
    from optpc.solvers.block_preconditioner import BlockPreconditioner

# A preconditioner's interval starts at high * (reach / degree)². Within that interval it then
# reduces the residual to 1 / cosh(2 reach): to 0.5% for one vector, and at most to 0.01% for many.
REACH, _MOST_REACH = 3.0, 5.0
# The modes below the interval take their share of a block's steps, so those aim this much lower.
_AIM = 100
# The solution for a sparse right-hand side can decay into denormal numbers, which are slow.
# Adding this to a single-precision panel prevents that.
_FLOOR = 1e-20
# Single precision can reduce a residual by this factor over the condition number.
_SINGLE_GAIN = 2e6


@dataclass
class Polynomial:
    """The polynomial in M that is closest to inv(M) on [low, high], after `degree` steps.

    With an odd `degree` it is positive definite even if M has eigenvalues above `high`.
    """

    operator: Operator
    low: float
    high: float
    degree: int
    single: bool
    """Whether single precision is enough, where that is faster."""
    blocks: BlockPreconditioner | None = None
    """With these as P, it is the polynomial in P M, times P."""

    def __call__(self, block: Array) -> Array:
        """Apply it to a vector or a block whose columns have norms of about one."""
        if self.blocks:
            return self.blocks.chebyshev(block, self)
        if self.degree == 1:
            return block * (2 / (self.low + self.high))
        if isinstance(self.operator, PanelOperator):
            return self.operator.chebyshev(block, self)
        return chebyshev(self.operator, block, self.low, self.high, self.degree)

    @cached_property
    def weights(self) -> Array:
        return chebyshev_weights(self.low, self.high, self.degree)


class PanelOperator(SparseMatrix):
    """A sparse matrix whose polynomials run in the compiled kernel, a panel of columns at a time.

    A panel is narrow enough to stay in the cache for all of its steps.
    """

    def takes_single(self, polynomial: Polynomial) -> bool:
        return polynomial.single

    def chebyshev(self, block: Array, polynomial: Polynomial) -> Array:
        if block.size == len(block):
            return self._on_panel(np.ascontiguousarray(block, self.dtype), polynomial)
        result = empty_block(block.shape, self.dtype)
        # A row of a panel fills one or two cache lines.
        single = self.takes_single(polynomial)
        dtype = self.single_dtype if single else self.dtype
        line = 64 // dtype.itemsize
        for first in range(0, block.shape[1], 2 * line):
            part = block[:, first : first + 2 * line]
            count = part.shape[1]
            panel = empty_block((len(block), 2 * line if count > line else line), dtype)
            panel[:, :count], panel[:, count:] = part, 0
            if single:
                panel.view(np.float32)[...] += _FLOOR
            image = self._on_panel(panel, polynomial)
            result[:, first : first + count] = image[:, :count]
        return result

    def _on_panel(self, rhs: Array, polynomial: Polynomial) -> Array:
        return chebyshev(self, rhs, polynomial.low, polynomial.high, polynomial.degree)


def panel_operator(matrix: DenseOrSparse) -> PanelOperator | None:
    """The operator of a CSR matrix, if the kernels are compiled."""
    if kernels.native is None or matrix.shape[0] >= 2**30:
        return None
    return PanelOperator(matrix)


def reach_for(reduction: float) -> float:
    """The reach with which the fewest whole steps of block CG divide the residual by so much."""
    digits = log(_AIM * max(reduction, 1))
    return max(REACH, acosh(exp(digits / ceil(digits / log(cosh(2 * _MOST_REACH))))) / 2)


def preconditioner(
    operator: Operator,
    blocks: BlockPreconditioner | None,
    bounds: SpectrumBounds,
    degree: float,
    reach: float,
    *,
    single: bool,
) -> Polynomial:
    """The polynomial of about this degree, or of less if that reaches the lowest eigenvalue."""
    low, high = max(bounds.lowest_seen / 2, ZERO_CURVATURE * bounds.high), bounds.high
    steps = max(1, int(min(degree, reach * sqrt(high / low) + 1)))
    steps -= 1 - steps % 2
    return Polynomial(operator, high * min(0.25, (reach / steps) ** 2), high, steps, single, blocks)


def iterate(
    operator: Operator,
    blocks: BlockPreconditioner | None,
    rhs: Array,
    criterion: StoppingCriterion,
    budget: int,
    low: float,
    high: float,
) -> tuple[Array, int]:
    """Solve M X = rhs for a spectrum in [low, high]. Returns X and the steps taken.

    The number of steps is known in advance. In single precision they are split into a few
    sweeps of iterative refinement, each from a residual in double precision.
    """
    gain, reduction = _SINGLE_GAIN * low / high, criterion.excess(rhs).max()
    single = isinstance(operator, PanelOperator) and gain > 100 and rhs.shape[1] > 1
    sweeps = ceil(log(max(reduction, 2), gain)) if single else 1
    solution, residual, done = np.zeros_like(rhs), rhs, 0
    for left in range(sweeps, 0, -1):
        steps = min(steps_needed(low, high, 1.5 * reduction ** (1 / left)), budget - done)
        solution += Polynomial(operator, low, high, steps, single, blocks)(residual)
        done += steps
        if left == 1 or done == budget:
            break
        residual = rhs - operator.multiply(solution)
        reduction = criterion.excess(residual).max()
    return solution, done


def steps_needed(low: float, high: float, reduction: float) -> int:
    """The steps that divide any residual by `reduction`, for a spectrum in [low, high]."""
    return max(1, ceil(acosh(max(reduction, 1)) / (2 * atanh(sqrt(low / high)))))


def lowest_reached(high: float, steps: float, reduction: float) -> float:
    """The least `low` for which `steps` steps divide any residual by `reduction`."""
    return high * tanh(acosh(max(reduction, 1)) / (2 * steps)) ** 2
