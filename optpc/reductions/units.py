"""The baseline for every side but "symmetric": drop what is empty, and scale to unit columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np
import scipy.sparse as sp

from optpc import validation
from optpc.linalg.arrays import Array, DenseOrSparse, adjoint
from optpc.linalg.sparse import scale_matrix


def column_norms(matrix: DenseOrSparse) -> Array:
    """The 2-norms of the columns of a dense or CSR matrix, without overflow or underflow."""
    if not sp.issparse(matrix):
        sizes = np.abs(matrix)
        peaks = sizes.max(axis=0)
        sizes /= np.where(peaks > 0, peaks, 1)
        return cast(Array, peaks * np.sqrt(np.einsum("ij,ij->j", sizes, sizes)))
    sizes, peaks = np.abs(matrix.data), np.zeros(matrix.shape[1])
    np.maximum.at(peaks, matrix.indices, sizes)
    sizes /= np.where(peaks > 0, peaks, 1)[matrix.indices]
    return peaks * np.sqrt(np.bincount(matrix.indices, sizes**2, matrix.shape[1]))


def nonempty_rows(matrix: DenseOrSparse) -> Array:
    if not sp.issparse(matrix):
        return cast(Array, matrix.any(axis=1))
    stored = np.concatenate([[0], np.cumsum(matrix.data != 0)])
    return cast(Array, np.diff(stored[matrix.indptr]) > 0)


def stored_adjoint(matrix: DenseOrSparse) -> DenseOrSparse:
    """The conjugate transpose, dense or CSR like the matrix."""
    return sp.csr_array(adjoint(matrix)) if sp.issparse(matrix) else adjoint(matrix)


@dataclass(frozen=True)
class UnitColumns:
    """The nonempty `rows` and `columns` of a matrix, with the columns multiplied by `baseline`."""

    matrix: DenseOrSparse
    baseline: Array
    rows: Array
    columns: Array


def unit_columns(matrix: DenseOrSparse) -> UnitColumns:
    with np.errstate(over="ignore"):
        norms = column_norms(matrix)
        rows, columns = nonempty_rows(matrix), norms > 0
        validation.require_nonzero(columns)
        baseline = validation.require_in_range(1 / norms[columns])
    core = matrix if rows.all() else matrix[rows]
    core = core if columns.all() else core[:, columns]
    return UnitColumns(scale_matrix(None, core, baseline), baseline, rows, columns)
