"""A matrix that is stored in full, in memory or on disk."""

from __future__ import annotations

from math import prod
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.linalg.dense import TriangularInverse, cholesky
from optpc.linalg.operators import Operator
from optpc.matrices.base import in_real_parts
from optpc.matrices.checks import as_numbers
from optpc.matrices.stored import StoredMatrix

DENSE_COPIES = 6
"""How many arrays of the matrix's size a dense problem and its method hold at once."""


class DenseMatrix(StoredMatrix):
    def multiply(self, block: Array) -> Array:
        return _times(self.entries, block)

    def multiply_adjoint(self, block: Array) -> Array:
        if self.dtype.kind == "c":
            # Conjugating the thin block twice is cheaper than conjugating the matrix.
            return cast(Array, (self.entries.T @ block.conj()).conj())
        return _times(self.entries.T, block)

    def column_norms(self, rng: np.random.Generator | None = None) -> Array:
        sizes = np.abs(self.entries)
        peaks = sizes.max(axis=0)
        sizes /= np.where(peaks > 0, peaks, 1)
        return cast(Array, peaks * np.sqrt(np.einsum("ij,ij->j", sizes, sizes)))

    def nonempty_rows(self, rng: np.random.Generator | None = None) -> Array:
        return cast(Array, self.entries.any(axis=1))

    def peaks(self) -> tuple[Array, Array]:
        sizes = np.abs(self.entries)
        return sizes.max(axis=1), sizes.max(axis=0)

    def scaled(self, row: Array | None, col: Array | None) -> StoredMatrix:
        scaled = self.entries if row is None else row[:, None] * self.entries
        return self.with_entries(scaled if col is None else scaled * col)

    def shifted(self, shift: float | Array) -> StoredMatrix:
        return self.with_entries(self.entries + np.diag(np.broadcast_to(shift, self.rows)))

    def factorize(self) -> Operator | None:
        try:
            return TriangularInverse(cholesky(self.entries))
        except MemoryError:
            return None

    def factorization_pays(self, products: float) -> bool:
        # Cholesky runs at the speed of arithmetic, and a product at that of memory.
        return self.size < 2000 * products


def _times(entries: Array, block: Array) -> Array:
    # NumPy would make a complex copy of a real matrix for each product with a complex block.
    if block.dtype.kind == "c" and entries.dtype.kind != "c":
        return in_real_parts(entries.__matmul__, block)
    return entries @ block


class ArrayOnDisk:
    """An array that lies elsewhere, such as an HDF5 dataset, and is read only where indexed."""

    ndim = 2

    def __init__(self, A: Any) -> None:
        self._A, self.shape, self.dtype = A, tuple(A.shape), A.dtype
        self.size = prod(self.shape)

    @staticmethod
    def suits(A: Any) -> bool:
        return (
            not (isinstance(A, np.ndarray) or sp.issparse(A))
            and isinstance(getattr(A, "dtype", None), np.dtype)
            and len(getattr(A, "shape", ())) == 2
            and hasattr(A, "__getitem__")
        )

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, rows: slice | Array) -> DenseOrSparse:
        return as_numbers(self._A[rows])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)
