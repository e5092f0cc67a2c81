"""Tall data in one pass: an m x n matrix becomes an n x n one with the same Gram matrix.

Scaling the columns of either gives the same singular values, and a certificate depends on A
only through norms ‖A U‖, so the small matrix can stand in for the tall one throughout.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.tall.compression import compress_by_gram, compress_by_qr
from optpc.tall.rows import Rows, Sliced, is_stream
from optpc.tall.sampling import Sample

__all__ = ["Compressed", "Sliced", "compress", "is_stream"]

# Smaller matrices are copied whole: that is as quick, and keeps a sparse Gram matrix sparse.
_LEAST_ENTRIES = 1_000_000
_MOST_SPARSE_COLUMNS = 2000


@dataclass(frozen=True)
class Compressed:
    matrix: DenseOrSparse
    rows: int | None
    """How many rows `matrix` stands in for. None if it is A itself."""
    sampled: int | None = None
    """How many of them went into it, if not all."""


def is_tall(A: Any) -> bool:
    """Whether A is best taken a block of rows at a time."""
    if is_stream(A):
        return True
    if not (sp.issparse(A) or isinstance(A, np.ndarray | Sliced)) or A.ndim != 2:
        return False
    m, n = A.shape
    if sp.issparse(A):
        return bool(
            m >= 4 * n and n <= _MOST_SPARSE_COLUMNS and A.nnz >= max(_LEAST_ENTRIES, n * n)
        )
    return bool(m >= 4 * n and m * n >= _LEAST_ENTRIES)


def compress(A: Any, *, rtol: float, sample: Any, rng: np.random.Generator) -> Compressed:
    """The stand-in for an array, a sparse matrix or an iterable of row blocks, if one helps."""
    if sample is None and not is_tall(A):
        return Compressed(A, None)
    rows = Rows(A)
    found: Array | None = None
    if sample is not None:
        chosen = Sample(rows, sample, rng, from_stream=is_stream(A))
        if not rows.repeatable:
            found = compress_by_qr(chosen)
        elif chosen.is_partial:
            # If it is singular, or nearly, it has probably missed the rows that matter.
            found = compress_by_gram(chosen, rtol)
        if found is not None and (chosen.count < rows.count or not rows.repeatable):
            return Compressed(
                found, rows.count, chosen.count if chosen.count < rows.count else None
            )
    if rows.repeatable:
        if not is_tall(rows.matrix):
            return Compressed(rows.matrix, None)
        # Several times quicker than QR, but it may turn out too inexact to use.
        found = compress_by_gram(rows, rtol)
    return Compressed(compress_by_qr(rows) if found is None else found, rows.count)
