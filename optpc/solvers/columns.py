"""The units and offsets of a matrix's columns, which can fool the stopping tests of LSQR.

A small gradient Aᴴ r shows the least residual only if no singular value is smaller still. Short
columns make small singular values, and so do columns that a large offset leaves nearly parallel.
"""

from __future__ import annotations

from math import inf, sqrt

import numpy as np
import scipy.linalg as sl

from optpc.linalg.arrays import Array, column_inners, densified, norms
from optpc.matrices import Matrix, StoredMatrix
from optpc.matrices.dense import DenseMatrix

# So many products give the lengths of an operator's columns, each within a factor of a few.
_PROBES = 4
# A column has a large offset if it varies by less than this share of its mean.
_SMALL_VARIATION = 0.03
_MOST_OFFSET_COLUMNS = 16
# A column that varies by fewer roundings than this is constant.
_CONSTANT = 4
# Between these, sums of squares neither overflow nor lose digits.
_SAFE_SQUARES = 1e-280, 1e280


class Columns:
    """What two passes over A show, or five products with the adjoint of an operator."""

    def __init__(self, A: Matrix) -> None:
        m = A.rows
        self.offset_value = inf
        """The least singular value that offsets leave to unit columns, if any has an offset."""
        if isinstance(A, StoredMatrix):
            self.lengths = _lengths(A)
            # A column with an offset has hardly any zeros.
            if not isinstance(A, DenseMatrix) and 2 * np.diff(A.adjoint.entries.indptr).max() < m:
                return
        along_ones = np.abs(A.multiply_adjoint(np.full(m, m**-0.5)))
        if not isinstance(A, StoredMatrix):
            probes = np.random.default_rng(0).standard_normal((_PROBES, m))
            images = [A.multiply_adjoint(probe - probe.mean()) for probe in probes]
            self.lengths = np.hypot(along_ones, norms(np.array(images)) / sqrt(_PROBES))
        level = np.flatnonzero(along_ones > sqrt(1 - _SMALL_VARIATION**2) * self.lengths)
        if len(level) and m > 1:
            flattest = np.argsort(self.lengths[level] / along_ones[level], kind="stable")
            self.offset_value = _least_variation(A, level[flattest[:_MOST_OFFSET_COLUMNS]])


def _lengths(A: StoredMatrix) -> Array:
    """`column_norms` in one pass, where the squares stay in range."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        if isinstance(A, DenseMatrix):
            squares = column_inners(A.entries, A.entries)
            filled = squares
        else:
            columns = A.adjoint.entries
            nonempty = columns.indptr[1:] > columns.indptr[:-1]
            squares = np.zeros(A.shape[1])
            values = (columns.data.conj() * columns.data).real
            squares[nonempty] = filled = np.add.reduceat(values, columns.indptr[:-1][nonempty])
    low, high = _SAFE_SQUARES
    in_range = low < filled.min(initial=1) and filled.max(initial=1) < high
    return np.sqrt(squares) if in_range else A.column_norms()


def _least_variation(A: Matrix, which: Array) -> float:
    """The least singular value of these unit columns once they are centred, rounding apart."""
    if isinstance(A, DenseMatrix):
        rows = A.entries.T[which]
    elif isinstance(A, StoredMatrix):
        rows = densified(A.adjoint.entries[which])
    else:
        rows = np.array([A.multiply(np.eye(1, A.shape[1], j)[0]) for j in which])
    # An intercept is the usual case, and is left out at once.
    rows = rows[(rows != rows[:, :1]).any(axis=1)]
    if not len(rows):
        return inf
    rows = rows / norms(rows.T)[:, None]
    rows -= rows.mean(axis=1, keepdims=True)
    values = sl.svdvals(rows.T, check_finite=False)
    return float(values[values > _CONSTANT * A.epsilon * sqrt(len(rows))].min(initial=inf))
