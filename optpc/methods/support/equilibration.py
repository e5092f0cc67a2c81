"""Equal 2-norms of the rows and of the columns: the starting point of two-sided methods."""

from __future__ import annotations

import numpy as np

from optpc.linalg.arrays import Array


def equilibrate(matrix: Array, passes: int = 20) -> tuple[Array, Array]:
    """Scales that leave the rows, and the columns, of a dense matrix with about equal norms."""
    sizes = np.abs(matrix)
    row, col = np.ones(len(sizes)), np.ones(sizes.shape[1])
    for _ in range(passes):
        for scale, view in ((row, sizes.T), (col, sizes)):
            # Dividing by the peaks first keeps the squares in range.
            peaks = view.max(axis=0)
            peaks[peaks < 1e-300] = 1
            view /= peaks
            norms = np.maximum(np.sqrt(np.einsum("ij,ij->j", view, view)), 1)
            view /= norms
            scale /= peaks * norms
        row /= np.exp(drift := np.log(row).mean())
        col *= np.exp(drift)
    return row, col
