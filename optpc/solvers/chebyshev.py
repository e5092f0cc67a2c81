"""Chebyshev's polynomial in M: a solver without inner products, and a preconditioner for CG."""

from __future__ import annotations

from dataclasses import dataclass
from math import acosh, atanh, ceil, sqrt

import numpy as np

from optpc.linalg.blocks import LANES, Array, empty_block
from optpc.linalg.iterative import chebyshev
from optpc.linalg.operators import Operator

# Residuals outside the interval shrink less than inside it. Reaching down to
# high * (_REACH / degree)² leaves 1 / cosh(2 _REACH), or 2%, of those inside.
_REACH = 2.2
_PANEL = 32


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

    def __call__(self, block: Array) -> Array:
        """Apply it to a vector or a block whose columns have norms of about one."""
        if self.degree == 1:
            return block * (2 / (self.low + self.high))
        if block.ndim == 1:
            return chebyshev(self.operator, block, self.low, self.high, self.degree)
        result = empty_block(block.shape, block.dtype)
        dtype = np.float32 if self.single and self.operator.has_single_precision else block.dtype
        for first in range(0, block.shape[1], _PANEL):
            part = block[:, first : first + _PANEL]
            panel = np.zeros((len(block), -(-part.shape[1] // LANES) * LANES), dtype)
            panel[:, : part.shape[1]] = part
            image = chebyshev(self.operator, panel, self.low, self.high, self.degree)
            result[:, first : first + _PANEL] = image[:, : part.shape[1]]
        return result


def preconditioner(
    operator: Operator, low: float, high: float, degree: float, *, single: bool
) -> Polynomial:
    """The polynomial of about this degree, or less if that covers all of [low, high]."""
    steps = max(1, int(min(degree, _REACH * sqrt(high / low) + 1)))
    steps -= 1 - steps % 2
    return Polynomial(operator, high * min(0.25, (_REACH / steps) ** 2), high, steps, single)


def steps_needed(low: float, high: float, reduction: float) -> int:
    """The steps that divide any residual by `reduction`, for a spectrum in [low, high]."""
    return max(1, ceil(acosh(max(reduction, 1)) / (2 * atanh(sqrt(low / high)))))
