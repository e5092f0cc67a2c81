"""The compiled kernels, or None without them, and a CSR matrix in the types that they take."""

from __future__ import annotations

import importlib
from typing import Any, NamedTuple

import numpy as np

from optpc.linalg.arrays import Array, DenseOrSparse, in_double

try:
    native: Any = importlib.import_module("optpc.linalg._native")
except ImportError:
    native = None


class Csr(NamedTuple):
    starts: Array
    columns: Array
    values: Array
    is_complex: bool


def csr_pattern(matrix: DenseOrSparse) -> tuple[Array, Array]:
    return (
        np.ascontiguousarray(matrix.indptr, np.int64),
        np.ascontiguousarray(matrix.indices, np.int32),
    )


def csr_arrays(matrix: DenseOrSparse) -> Csr:
    """The matrix in double precision. Its arrays are copied only if their types differ."""
    values = np.ascontiguousarray(in_double(matrix.data))
    return Csr(*csr_pattern(matrix), values, values.dtype.kind == "c")


def run_lanczos(
    matrix: object, scale: Array, state: Array, steps: int, *, inverse: bool
) -> tuple[Array, Array]:
    """`Operator.lanczos` without a return to Python between the steps."""
    alphas, betas = np.empty((2, steps))
    done = native.lanczos(matrix, inverse, np.ascontiguousarray(scale), state, alphas, betas, steps)
    return alphas[:done], betas[:done]
