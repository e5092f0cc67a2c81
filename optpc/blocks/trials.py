"""Trial solves, which count the iterations that a preconditioner leaves to CG."""

from __future__ import annotations

from typing import cast

import numpy as np

from optpc.blocks.factoring import BlockJacobi, diagonal_sign
from optpc.blocks.rows import Rows
from optpc.linalg.arrays import Array, adjoint
from optpc.linalg.cg import ConjugateGradients
from optpc.linalg.operators import Operator
from optpc.linalg.threads import single_blas_thread

# The right-hand side is a product with A, so that a singular A has a solution. That hides the
# small eigenvalues, which a tolerance this tight brings out again.
_TOLERANCE = 1e-9
# Single precision leaves a singular matrix eigenvalues of either sign at this many roundings.
_NOISE = 100


class TrialSolver(Operator):
    """A, or Aᴴ A + shift I, with a positive diagonal, and one fixed right-hand side."""

    def __init__(self, rows: Rows, diagonal: Array, least_squares: bool, shift: float) -> None:
        super().__init__(len(diagonal), rows.dtype)
        self._matrix, self._shift, self._sign = rows.matrix, shift, diagonal_sign(diagonal)
        self._adjoint = adjoint(rows.matrix) if least_squares else None
        self._tolerance = max(_TOLERANCE, 0 if least_squares else _NOISE * rows.epsilon)
        sizes = np.abs(diagonal)
        self._scale = np.where(sizes > 0, sizes, 1.0) ** -0.5
        solution = self._scale * np.random.default_rng(0).standard_normal(len(sizes))
        self._rhs = self.multiply(solution.astype(rows.dtype))

    def multiply(self, block: Array) -> Array:
        image = self._matrix @ block
        if self._adjoint is not None:
            return cast(Array, self._adjoint @ image + self._shift * block)
        return cast(Array, image if self._sign > 0 else -image)

    def iterations(self, M: BlockJacobi, limit: float) -> int | None:
        """The count, or None if it passes the limit or A proves not to be definite."""
        precondition = M.apply if self._sign > 0 else lambda r: -M.apply(r)
        cg = ConjugateGradients(self, self._rhs, precondition, keep_solution=False)
        with single_blas_thread(), np.errstate(all="ignore"):
            goal = self._tolerance * np.linalg.norm(self._scale * self._rhs)
            for count in range(1, int(limit) + 1):
                if not (cg.precondition() > 0 and cg.new_direction() > 0):
                    return None
                cg.advance()
                if np.linalg.norm(self._scale * cg.residual) <= goal:
                    return count
        return None
