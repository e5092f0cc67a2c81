"""Solves with a block of right-hand sides that need only products."""

from __future__ import annotations

import numpy as np

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import Array, column_inners, empty_block
from optpc.linalg.operators import Operator


def chebyshev(operator: Operator, rhs: Array, low: float, high: float, degree: int) -> Array:
    """`degree` Chebyshev steps from zero for a spectrum in [low, high]. No inner products."""
    centre, contraction = (high + low) / 2, (high - low) / (high + low)
    current, other = empty_block(rhs.shape, rhs.dtype), empty_block(rhs.shape, rhs.dtype)
    np.divide(rhs, centre, out=current)
    other[...] = 0
    weight = 2.0
    for _ in range(degree - 1):
        weight = 1 / (1 - contraction**2 * weight / 4)
        operator.relax(current, rhs, other, weight, weight / centre)
        current, other = other, current
    return current


def conjugate_gradients(operator: Operator, rhs: Array, *, steps: int, rtol: float = 1e-8) -> Array:
    """CG from zero on each column, preconditioned by the operator's approximate inverse."""
    total, precondition = operator.processes.sum, operator.approximate_inverse
    solution, direction, residual = np.zeros_like(rhs), np.zeros_like(rhs), rhs.copy()
    previous = np.ones(rhs.shape[1])
    for step in range(steps):
        search = precondition(residual) if precondition else residual
        size = total(column_inners(residual, search))
        if not (size >= 0).all():
            raise ValueError(
                "inverse= is not positive definite, or gave NaN. Pass a symmetric approximation "
                "of inv(A), such as a multigrid cycle with symmetric smoothing, or none."
            )
        if step == 0:
            enough = rtol**2 * size
        active = size > enough
        if not active.any():
            break
        direction *= np.where(active, size / previous, 0)
        direction += search
        image = operator.multiply(direction)
        curvature = np.where(active, total(column_inners(direction, image)), np.inf)
        if not (curvature > 0).all():
            raise NotPositiveDefiniteError("it has a direction of zero or negative curvature")
        solution += size / curvature * direction
        image *= size / curvature
        residual -= image
        previous = np.where(active, size, 1)
    return solution


class IterativeInverse(Operator):
    """inv(M) by preconditioned CG, accurate enough for an eigensolver to take as exact."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.rows, operator.dtype, operator.processes)
        self._operator = operator

    def multiply(self, block: Array) -> Array:
        columns = block[:, None] if block.ndim == 1 else block
        solution = conjugate_gradients(self._operator, columns, steps=10 * self.size, rtol=1e-6)
        return solution.reshape(block.shape)
