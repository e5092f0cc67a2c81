"""The inverse of a sparse positive definite matrix, from SuperLU in its symmetric mode."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg import kernels
from optpc.linalg.blocks import LANES, Array, Matrix, empty_block
from optpc.linalg.operators import Operator

SYMMETRIC_MODE: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True, "Equil": False},
}


def as_csc(matrix: Matrix) -> Matrix:
    """A Hermitian CSR matrix by columns, with the 32-bit indices that SuperLU wants."""
    indices, starts = (part.astype(np.intc, copy=False) for part in (matrix.indices, matrix.indptr))
    return sp.csc_array((matrix.data.conj(), indices, starts), shape=matrix.shape)


class SparseInverse(Operator):
    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix.shape[0], matrix.dtype)
        try:
            lu = splu(as_csc(matrix), relax=1, panel_size=4, **SYMMETRIC_MODE)
        except RuntimeError:
            raise NotPositiveDefiniteError("it is singular") from None
        pivots = np.ascontiguousarray(lu.U.diagonal().real)
        if not (np.array_equal(lu.perm_r, lu.perm_c) and (pivots > 0).all()):
            raise NotPositiveDefiniteError("its Cholesky factorisation fails")
        self._compiled = kernels.native is not None and self.dtype.kind == "f"
        if self._compiled:
            lower = lu.L
            lower.setdiag(0)
            lower.eliminate_zeros()
            work = empty_block((self.rows, LANES), float)
            self._parts = (kernels.csr_arrays(lower), pivots, lu.perm_c.astype(np.int32), work)
        else:
            self._solve = lu.solve

    def multiply(self, block: Array) -> Array:
        if not self._compiled:
            return np.ascontiguousarray(self._solve(block))
        width = 1 if block.ndim == 1 else block.shape[1]
        if width not in (1, LANES):
            step = LANES if width > LANES else 1
            return np.hstack([self.multiply(block[:, k : k + step]) for k in range(0, width, step)])
        solution = np.empty((self.rows, *block.shape[1:]))
        rhs = np.ascontiguousarray(block, float).reshape(solution.shape)
        kernels.native.solve(self._parts, rhs, solution, width)
        return solution

    def lanczos(self, scale: Array, state: Array, steps: int) -> tuple[Array, Array]:
        if self._compiled:
            return kernels.run_lanczos(self._parts, scale, state, steps, inverse=True)
        return super().lanczos(scale, state, steps)
