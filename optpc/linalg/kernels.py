"""The compiled kernels, or None without them, and a CSR matrix in the types that they take."""

from __future__ import annotations

import importlib
from typing import Any, NamedTuple

import numpy as np

from optpc.errors import warn_caller
from optpc.linalg.arrays import Array, DenseOrSparse, in_double

try:
    native: Any = importlib.import_module("optpc.linalg._native")
except ImportError:
    native = None

REMEDY = "Install GCC or Clang and Python's headers, and then optpc again; or install a wheel."
# From about so many entries on, the kernels save a second or more of a set-up.
_NOTICEABLE_ENTRIES = 100_000
_has_warned = False


def warn_if_missed(entries: int) -> None:
    """Say that the kernels are missing, the first time that a matrix is large enough to care."""
    global _has_warned
    if entries >= _NOTICEABLE_ENTRIES and not _has_warned:
        _has_warned = True
        # The result is as good as ever, so this is no ScalingWarning, which programs make an error.
        warn_caller(
            "optpc's kernels are not compiled, so it is several times slower on a matrix of this "
            f"size. {REMEDY}",
            UserWarning,
        )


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
