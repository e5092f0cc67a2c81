"""A stored matrix in the form that the block kernels read."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from optpc.linalg import kernels
from optpc.linalg.arrays import EPSILON, Array, DenseOrSparse, squared_row_norms

_PROBE = np.random.default_rng(0).uniform(1, 2, 1021)


class Rows:
    """A by rows, in double precision and without duplicates. It is copied only if it differs."""

    def __init__(self, A: DenseOrSparse, *, epsilon: float | None = None) -> None:
        self.epsilon = epsilon or (
            float(np.finfo(A.dtype).eps) if A.dtype.kind in "fc" else EPSILON
        )
        """The precision of the data, below which a block cannot be told from a singular one."""
        self.dtype = np.dtype(complex if A.dtype.kind == "c" else float)
        self.shape: tuple[int, int] = A.shape
        self.sparse = bool(sp.issparse(A))
        if max(self.shape) >= 2**31:
            raise ValueError(f"A is {A.shape[0]} x {A.shape[1]}, and blocks need fewer than 2**31.")
        if not self.sparse:
            self.matrix: Any = c_array(A, self.dtype)
            self.entries = int(A.size)
            return
        self.matrix = A.tocsr().astype(self.dtype, copy=False)
        if not self.matrix.has_canonical_format:
            self.matrix = self.matrix.copy()
            self.matrix.sum_duplicates()
        self.entries = int(self.matrix.indptr[-1])

    @classmethod
    def of(cls, A: DenseOrSparse | Rows) -> Rows:
        return A if isinstance(A, Rows) else cls(A)

    @cached_property
    def for_kernel(self) -> tuple[Any, ...]:
        return kernel_rows(self.matrix)

    @cached_property
    def diagonal(self) -> Array:
        return np.asarray(self.matrix.diagonal())

    @cached_property
    def squared_column_norms(self) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            if self.sparse:
                values = self.matrix.data[: self.entries]
                squares = (values * values.conj()).real
                norms = np.bincount(self.matrix.indices[: self.entries], squares, self.shape[1])
            else:
                norms = squared_row_norms(self.matrix.T)
        if not norms.max(initial=0) < np.inf:
            raise ValueError("the squares of A's entries overflow. Divide A and b by a constant.")
        return norms.astype(float, copy=False)

    def is_hermitian(self, tolerance: float) -> bool:
        """Whether A and its adjoint agree on one vector in every row, scaled to a unit diagonal."""
        scale = np.sqrt(np.abs(self.diagonal))
        scale[scale == 0] = scale.max(initial=0) or 1
        with np.errstate(all="ignore"):
            probe = np.tile(_PROBE, len(scale) // len(_PROBE) + 1)[: len(scale)] / scale
            if self.sparse and kernels.native is not None:
                image, skew = np.zeros((2, len(scale)), self.dtype)
                kernels.native.skew_product(self.for_kernel, probe, image, skew)
            else:
                image = self.matrix @ probe
                skew = image - (self.matrix.T @ probe).conj()
            return bool((np.abs(skew) <= tolerance * (scale + np.abs(image))).all())


def kernel_rows(A: DenseOrSparse) -> tuple[Any, ...]:
    """The arguments that stand for a C-ordered array, or for a CSR array, in double precision."""
    (m, n), parts = A.shape, A.dtype.itemsize // 8
    if not sp.issparse(A):
        return m, n, parts, np.arange(m + 1, dtype=np.int64) * n, None, A
    starts, columns = c_array(A.indptr, np.int64), c_array(A.indices, np.int32)
    return m, n, parts, starts, columns, c_array(A.data, A.dtype)


def c_array(array: Array, dtype: Any) -> Array:
    """The array as a kernel can read it: of this type, contiguous and aligned."""
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()
