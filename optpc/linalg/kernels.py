"""The compiled kernels, or None without them, and a CSR matrix in the types that they take."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np

from optpc.linalg.arrays import Array, DenseOrSparse

try:
    native: Any = importlib.import_module("optpc.linalg._native")
except ImportError:
    native = None


def csr_pattern(matrix: DenseOrSparse) -> tuple[Array, Array]:
    return (
        np.ascontiguousarray(matrix.indptr, np.int64),
        np.ascontiguousarray(matrix.indices, np.int32),
    )


def csr_arrays(matrix: DenseOrSparse) -> tuple[Array, Array, Array]:
    """The row starts, columns and values in the kernels' types, copied only if they differ."""
    return (*csr_pattern(matrix), np.ascontiguousarray(matrix.data, np.float64))


def run_lanczos(
    matrix: object, scale: Array, state: Array, steps: int, *, inverse: bool
) -> tuple[Array, Array]:
    """`Operator.lanczos` without a return to Python between the steps."""
    alphas, betas = np.empty((2, steps))
    done = native.lanczos(matrix, inverse, np.ascontiguousarray(scale), state, alphas, betas, steps)
    return alphas[:done], betas[:done]
