"""Jacobi scalings of the diagonal after it is clipped to two of its quantiles.

Jacobi gives every row its own scale, and so breaks up a multiple eigenvalue, which CG would
have removed in one step. The identity plus a low rank is the usual case: slack variables and
damping make it. Rows that keep one common scale keep their cluster.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from optpc.linalg.arrays import Array
from optpc.linalg.operators import Operator

Quantiles = tuple[float, float]
"""Two quantiles of the diagonal. (0, 1) is Jacobi, and (0, 0) is no scaling at all."""

_LEVELS = 40
_BISECTIONS = 30

COARSE: list[Quantiles] = [
    (0, 0),
    *((share, 1) for share in (0.3, 0.5, 0.7, 0.9)),
    *((0, share) for share in (0.3, 0.5, 0.7, 0.9)),
]


class LogDiagonal:
    """The logarithm of the user's diagonal, and its quantiles over all processes."""

    def __init__(self, operator: Operator, units: Array) -> None:
        processes = operator.processes
        self.logs = -2 * np.log(units)
        # No process has the whole diagonal, so the quantiles are found by bisection on counts.
        ordered = np.sort(self.logs)
        wanted = np.maximum(np.linspace(0, operator.size, _LEVELS + 1), 1)
        extremes = processes.extremes(ordered)
        low, high = (np.full(len(wanted), end) for end in extremes)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            above = processes.sum(ordered.searchsorted(middle, "right").astype(float)) >= wanted
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        high[0], high[-1] = extremes
        self._quantiles = high

    def clipped(self, quantiles: Quantiles) -> Array:
        """Jacobi for the clipped diagonal, as the `logs` of an `IterationCounter`."""
        low, high = (self._quantiles[round(share * _LEVELS)] for share in quantiles)
        return cast(Array, self.logs - np.clip(self.logs, low, high))


def neighbours(quantiles: Quantiles) -> list[Quantiles]:
    """The pairs that differ in one of the two quantiles."""
    low, high = quantiles
    if low == high:
        return [w for share in (0.05, 0.1, 0.2) for w in ((0, share), (1 - share, 1))]
    moves = (-0.1, -0.05, 0.025, 0.05, 0.1, 0.2)
    moved = [w for move in moves for w in ((low + move, high), (low, high - move))]
    return [(a, b) for a, b in moved if -1e-9 < a < b < 1 + 1e-9]
