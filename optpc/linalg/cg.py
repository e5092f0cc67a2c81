"""The conjugate gradient recurrence, for a vector or for the independent columns of a block.

M. R. Hestenes and E. Stiefel, Methods of conjugate gradients for solving linear systems, 1952.
The flexible form is FCG(1) of Y. Notay, Flexible conjugate gradients, 2000.
"""

from __future__ import annotations

from collections.abc import Callable
from math import isfinite
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import get_blas_funcs

from optpc.errors import NotPositiveDefiniteError, nonfinite_product
from optpc.linalg.arrays import EPSILON, Array, column_inners, empty_block
from optpc.linalg.operators import Operator

Preconditioner: TypeAlias = Callable[[Array], Array]
PerColumn: TypeAlias = Any
"""A float for a vector, and an array with one entry for each column for a block."""

ZERO_CURVATURE = 4 * EPSILON
"""A Rayleigh quotient below this share of the largest is rounding, and gives no usable step."""
NEGATIVE_CURVATURE = 1e-10
"""A Rayleigh quotient below minus this share of the largest shows that M is indefinite."""


class ConjugateGradients:
    """CG on M x = rhs from x = 0. Every method is collective.

    A step has three parts, so that the caller can apply its own tests between them::

        while cg.precondition() > tolerance and cg.new_direction() > 0:
            cg.advance()

    The preconditioner must be Hermitian positive definite. With `flexible` it need only be
    close to that, at the price of two more inner products a step.
    """

    def __init__(
        self,
        operator: Operator,
        rhs: Array,
        preconditioner: Preconditioner | None = None,
        *,
        flexible: bool = False,
        keep_solution: bool = True,
    ) -> None:
        self._multiply, self._sum = operator.multiply, operator.processes.sum
        self._preconditioner, self._flexible = preconditioner, flexible
        self._keep_solution = keep_solution
        self.solution, self.residual = np.zeros(rhs.shape, rhs.dtype), rhs.copy()
        self.running: Array = np.ones(rhs.shape[1:], bool)
        """The columns of a block that still move. The caller clears those that are finished."""
        self.alpha: PerColumn = 0.0
        """The length of the last step."""
        self.beta: PerColumn = 0.0
        """The share of the previous direction in the last one."""
        self._rho: PerColumn = None
        self._curvature: PerColumn = None
        self.direction = self._image = empty_block(rhs.shape, rhs.dtype)
        self.direction[...] = 0
        self._squared_length = self._largest_quotient = 0.0
        if rhs.ndim == 1 and len(rhs):
            # On one vector the calls cost more than the arithmetic, and BLAS needs the fewest.
            self._axpy, self._dot, self._scal = get_blas_funcs(("axpy", "dotc", "scal"), (rhs,))
        else:
            self._axpy, self._scal = _axpy, _scal
            self._dot = np.vdot if rhs.ndim == 1 else column_inners

    def inner(self, left: Array, right: Array) -> PerColumn:
        return self._sum(self._dot(left, right).real)

    def _divide(self, above: PerColumn, below: PerColumn) -> PerColumn:
        """The quotient, or zero for a finished column, which then stays where it is."""
        if self.residual.ndim == 1:
            return above / below
        return np.divide(above, below, out=np.zeros(len(below)), where=self.running)

    def precondition(self) -> PerColumn:
        """Apply the preconditioner to the residual r, which gives z. Returns rᴴ z."""
        r = self.residual
        self._z = self._preconditioner(r) if self._preconditioner else r
        self._previous_rho, self._rho = self._rho, self.inner(r, self._z)
        return self._rho

    def new_direction(self) -> PerColumn:
        """Make z conjugate to the last direction, which gives p. Returns the curvature pᴴ M p."""
        if self._curvature is None:
            self.beta = 0.0
        elif self._flexible:
            self.beta = -self._divide(self.inner(self._image, self._z), self._curvature)
        else:
            self.beta = self._divide(self._rho, self._previous_rho)
        p = self.direction = self._axpy(self._z, self._scal(self.beta, self.direction))
        self._image = self._multiply(p)
        self._curvature = self.inner(p, self._image)
        return self._curvature

    def advance(self) -> None:
        """Move the solution to the minimum along p, and update the residual."""
        p, rows = self.direction, len(self.residual)
        slope = self.inner(p, self.residual) if self._flexible else self._rho
        self.alpha = alpha = self._divide(slope, self._curvature)
        if self._keep_solution:
            self.solution = self._axpy(p, self.solution, rows, alpha)
        self.residual = self._axpy(self._image, self.residual, rows, -alpha)

    def new_curved_direction(
        self, zero: float = ZERO_CURVATURE, negative: float = NEGATIVE_CURVATURE
    ) -> bool:
        """`new_direction` for one vector and an M that may be singular or indefinite.

        Returns False if p lies in the null space, and raises if its curvature is negative.
        The two thresholds are shares of the largest Rayleigh quotient so far.
        """
        curvature = self.new_direction()
        if not isfinite(curvature):
            raise nonfinite_product()
        if self._preconditioner:
            length = self.inner(self.direction, self.direction)
        else:
            # The residual is orthogonal to the previous direction, which saves an inner product.
            length = self._squared_length = self._rho + self.beta**2 * self._squared_length
        largest = self._largest_quotient
        if curvature > zero * largest * length:
            if curvature > largest * length:
                self._largest_quotient = curvature / length
            return True
        if curvature < -negative * (largest or 1) * length:
            raise negative_curvature()
        return False


def negative_curvature() -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError("the iteration met a vector x with x^H A x < 0")


def _axpy(x: Array, y: Array, rows: int | None = None, a: PerColumn = None) -> Array:
    """y += a x, with the arguments of BLAS and a factor for each column."""
    y += x if a is None else a * x
    return y


def _scal(a: PerColumn, x: Array) -> Array:
    x *= a
    return x
