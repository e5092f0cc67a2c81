"""Tall data in one pass: an m x n matrix becomes an n x n one with the same Gram matrix.

Scaling the columns of either gives the same singular values, and a certificate depends on A
only through norms ‖A U‖, so the small matrix can stand in for the tall one throughout.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from optpc.linalg.arrays import Array
from optpc.matrices import Matrix, StoredMatrix, as_stored
from optpc.matrices.checks import as_numbers
from optpc.matrices.row_stream import RowStream
from optpc.methods.support.run import Candidate, Run
from optpc.options import Options
from optpc.reductions.chain import Chain, Reduction
from optpc.reductions.compress_rows.gram_factor import factor_by_cholesky, factor_by_qr
from optpc.reductions.compress_rows.rows import Rows
from optpc.reductions.compress_rows.sampling import Sample

# Smaller matrices are copied whole: that is as quick, and keeps a sparse Gram matrix sparse.
_LEAST_ENTRIES = 1_000_000
_MOST_SPARSE_COLUMNS = 2000


class CompressRows(Reduction):
    """The rows are not scaled. If the data is `wide`, its columns have taken their place."""

    def __init__(self, whole: int, size: int, sampled: int | None, *, wide: bool) -> None:
        self._whole, self._size, self._unscaled = whole, size, "col" if wide else "row"
        if sampled:
            self.remark = (
                f"the figures describe a sample of {sampled:,} of {whole:,} "
                f"{'columns' if wide else 'rows'}, and optpc.verify gives the whole's"
            )

    def inward(self, start: Candidate) -> Candidate:
        ones: dict[str, Any] = {self._unscaled: np.ones(self._size)}
        return replace(start, **ones)

    def outward(self, answer: Candidate) -> Candidate:
        # One number in memory, however many rows the data have.
        ones: dict[str, Any] = {self._unscaled: np.broadcast_to(1.0, self._whole)}
        return replace(answer, **ones)


def compress_tall_data(A: Matrix, options: Options, run: Run) -> Chain:
    """The chain that starts from a stand-in for A if one helps, and else from A."""
    wide = options.side == "left"
    if isinstance(A, RowStream):
        rows = Rows(A)
        A = A.derived(as_stored(rows.matrix)) if rows.repeatable else A
    # Right-hand sides need the rows themselves.
    elif isinstance(A, StoredMatrix) and options.side in ("right", "left") and options.rhs is None:
        if options.sample is None and not _is_tall(A.given, wide=wide):
            return Chain.of(A.checked())
        # The plain transpose is a view. It conjugates the Gram matrix, which .T then undoes.
        rows = Rows(as_numbers(A.given).T if wide else A.given)
    else:
        return Chain.of(A.checked())
    factor, sampled = gram_factor(rows, options.sample, run)
    if factor is None:
        return Chain.of(A.checked())
    stand_in = A.derived(as_stored(factor.T if wide else factor).checked())
    step = CompressRows(rows.count, len(factor), sampled, wide=wide)
    return replace(
        Chain.of(stand_in),
        shape=A.shape,
        steps=(step,),
        stands_for=rows.count,
        original=A.given if isinstance(A, StoredMatrix) else rows.matrix,
        sampled=sampled,
    )


def gram_factor(rows: Rows, sample: Any, run: Run) -> tuple[Array | None, int | None]:
    """The stand-in, unless none helps, and how many rows went into it, unless all did."""
    if sample is not None:
        chosen, found = Sample(rows, sample, run.rng), None
        if not rows.repeatable:
            found = factor_by_qr(chosen)
        elif chosen.is_partial:
            # If it is singular, or nearly, it has probably missed the rows that matter.
            found = factor_by_cholesky(chosen, run.rtol)
        if found is not None and chosen.count < rows.count:
            return found, chosen.count
        if not rows.repeatable:
            return found, None
    if rows.repeatable and not _is_tall(rows.matrix):
        return None, None
    # Cholesky is several times quicker than QR, but may turn out too inexact to use.
    found = factor_by_cholesky(rows, run.rtol) if rows.repeatable else None
    return factor_by_qr(rows) if found is None else found, None


def _is_tall(A: Any, *, wide: bool = False) -> bool:
    """Whether A, or if `wide` its transpose, is best taken a block of rows at a time."""
    m, n = A.shape[::-1] if wide else A.shape
    if sp.issparse(A):
        return bool(
            m >= 4 * n and n <= _MOST_SPARSE_COLUMNS and A.nnz >= max(_LEAST_ENTRIES, n * n)
        )
    return bool(m >= 4 * n and m * n >= _LEAST_ENTRIES)
