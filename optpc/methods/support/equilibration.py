"""Equal 2-norms of the rows and of the columns: the starting point of two-sided methods."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.matrices import from_entries

_MOST_LOG = 300


def equilibrate(matrix: DenseOrSparse, passes: int = 20) -> tuple[Array, Array]:
    """Scales that leave the rows, and the columns, of an array or CSR array with like norms."""
    sizes = from_entries(abs(matrix))
    # The first pass is safe from overflow, and brings the squares into range for the others.
    first_row = _reciprocal(sizes.adjoint.column_norms())
    sizes = sizes.scaled(first_row, None)
    first_col = _reciprocal(sizes.column_norms())
    squares = sizes.scaled(None, first_col).entries ** 2
    flipped, row, col = squares.T, np.ones(len(first_row)), np.ones(len(first_col))
    for _ in range(passes - 1):
        row = _reciprocal(squares @ col)
        col = _reciprocal(flipped @ row)
    row, col = first_row * np.sqrt(row), first_col * np.sqrt(col)
    drift = np.exp(np.log(row).mean())
    return row / drift, col * drift


def equilibrate_in_any_units(matrix: DenseOrSparse, steps: int) -> tuple[Array, Array]:
    """`equilibrate`, from a start that does not depend on the units of the rows and columns.

    Its passes spread a correction slowly, so they cannot undo very unlike units on a large mesh.
    The start brings the logarithms of the entries closest to zero, in so many `steps` of LSQR:
    Curtis and Reid, J. Inst. Maths Applics 10 (1972).
    """
    (m, n), entries = matrix.shape, sp.coo_array(matrix)
    kept = entries.data != 0
    ends = np.column_stack([entries.row[kept], m + entries.col[kept]]).ravel()
    weights = np.maximum(np.bincount(ends, minlength=m + n), 1) ** -0.5
    starts = np.arange(0, len(ends) + 1, 2)
    sums = sp.csr_array((weights[ends], ends, starts), shape=(len(ends) // 2, m + n))
    logs = weights * lsqr(sums, -np.log(np.abs(entries.data[kept])), iter_lim=steps)[0]
    first_row, first_col = np.split(np.exp(logs.clip(-_MOST_LOG, _MOST_LOG)), [m])
    row, col = equilibrate(from_entries(matrix).scaled(first_row, first_col).entries)
    return first_row * row, first_col * col


def _reciprocal(norms: Array) -> Array:
    return 1 / np.where(norms < 1e-300, 1, norms)
