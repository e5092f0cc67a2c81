"""The operator of a sparse matrix."""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sp

from optpc.linalg.arrays import LANES, Array, DenseOrSparse
from optpc.linalg.fill import FillForecast
from optpc.linalg.kernels import CsrKernel, run_lanczos
from optpc.linalg.operators import Operator


def scale_matrix(row: Array | None, matrix: DenseOrSparse, col: Array | None) -> DenseOrSparse:
    """diag(row) @ matrix @ diag(col), dense or CSR. A CSR result shares the index arrays."""
    if not sp.issparse(matrix):
        scaled = matrix if row is None else row[:, None] * matrix
        return scaled if col is None else scaled * col
    values = matrix.data.copy()
    if row is not None:
        values *= np.repeat(row, np.diff(matrix.indptr))
    if col is not None:
        values *= col[matrix.indices]
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


class SparseOperator(Operator):
    """A Hermitian CSR matrix, on the compiled kernels where they apply."""

    def __init__(self, matrix: DenseOrSparse) -> None:
        super().__init__(matrix.shape[0], matrix.dtype)
        self.matrix = matrix
        self._kernel = CsrKernel(matrix)
        self.has_single_precision = self._kernel.compiled

    def multiply(self, block: Array) -> Array:
        return self._kernel.multiply(block)

    @cached_property
    def _forecast(self) -> FillForecast:
        return FillForecast(self.matrix)

    def factorize(self) -> Operator | None:
        return self._forecast.factorize()

    def factorization_pays(self, products: float) -> bool:
        return self._forecast.pays(products)

    def to_dense(self) -> Array:
        return cast(Array, self.matrix.toarray())

    def sweep(
        self, source: Array, radii: Array, block: Array, ahead: Array, momentum: float
    ) -> Array:
        if self._kernel.takes(source) and source.shape[1] == LANES:
            return self._kernel.sweep(source, radii, block, ahead, momentum)
        return super().sweep(source, radii, block, ahead, momentum)

    def relax(self, block: Array, rhs: Array, other: Array, weight: float, step: float) -> None:
        if self._kernel.takes(block) and block.ndim == 2 and block.shape[1] % LANES == 0:
            self._kernel.relax(block, rhs, other, weight, step)
        else:
            super().relax(block, rhs, other, weight, step)

    def lanczos(self, scale: Array, state: Array, steps: int) -> tuple[Array, Array]:
        # The fused loop has one thread, so a large matrix is better off with `multiply`.
        if self._kernel.takes(state) and len(self._kernel.edges(1)) == 2:
            return run_lanczos(self._kernel.arrays, scale, state, steps, inverse=False)
        return super().lanczos(scale, state, steps)
