"""Equal 2-norms of the rows and of the columns: the starting point of two-sided methods."""

from __future__ import annotations

import numpy as np

from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.matrices import from_entries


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


def _reciprocal(norms: Array) -> Array:
    return 1 / np.where(norms < 1e-300, 1, norms)
