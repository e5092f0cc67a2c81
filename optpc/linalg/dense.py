"""Dense triangular factors, and the operators that they define."""

from __future__ import annotations

from collections.abc import Iterable
from typing import cast

import numpy as np
import scipy.linalg as sl

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import Array, DenseOrSparse, adjoint, block_height, densified, inner
from optpc.linalg.operators import Operator


def cholesky(matrix: Array) -> Array:
    """The upper triangular R with Rᴴ R = matrix."""
    try:
        return cast(Array, sl.cholesky(matrix, check_finite=False))
    except np.linalg.LinAlgError:
        raise NotPositiveDefiniteError("its Cholesky factorisation fails") from None


def triangular_factor(matrix: DenseOrSparse) -> Array:
    """The R of a QR factorisation, taken a block of rows at a time to keep O(n²) memory."""
    m, n = matrix.shape
    height = block_height(n)
    return stacked_factor(matrix[first : first + height] for first in range(0, m, height))


def stacked_factor(blocks: Iterable[DenseOrSparse]) -> Array:
    """The R of a QR factorisation of these blocks of rows, of which one is held at a time."""
    above: list[Array] = []
    for block in blocks:
        above = [np.asarray(np.linalg.qr(np.vstack([*above, densified(block)]), mode="r"))]
    return above[0]


class FactoredOperator(Operator):
    """Rᴴ R for an upper triangular R. Never forming it keeps its small eigenvalues."""

    def __init__(self, factor: Array) -> None:
        super().__init__(len(factor), factor.dtype)
        self.factor = factor
        self._adjoint = adjoint(factor)

    def multiply(self, block: Array) -> Array:
        return cast(Array, self._adjoint @ (self.factor @ block))

    def energy(self, block: Array) -> float:
        image = self.factor @ block
        return inner(image, image)

    def factorize(self) -> Operator:
        if not self.factor.diagonal().all():
            raise NotPositiveDefiniteError("it is singular")
        return TriangularInverse(self.factor)

    def factorization_pays(self, products: float) -> bool:
        return True


class TriangularInverse(Operator):
    """inv(Rᴴ R) for an upper triangular R."""

    def __init__(self, factor: Array) -> None:
        super().__init__(len(factor), factor.dtype)
        self._factor = np.asfortranarray(factor)
        (self._solve,) = sl.get_lapack_funcs(("trtrs",), (self._factor,))

    def multiply(self, block: Array) -> Array:
        half = self._solve(self._factor, block, trans=2)[0]
        return np.ascontiguousarray(self._solve(self._factor, half, overwrite_b=True)[0])
