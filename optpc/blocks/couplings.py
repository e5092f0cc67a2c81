"""How strongly the unknowns are coupled, as a graph. No choice of units changes it."""

from __future__ import annotations

from functools import cached_property
from math import ceil

import numpy as np
import scipy.sparse as sp

from optpc.blocks.rows import Rows, kernel_rows
from optpc.linalg import kernels
from optpc.linalg.arrays import Array, DenseOrSparse, adjoint

EDGE = np.dtype([("high", np.int32), ("low", np.int32), ("weight", np.float32)])
"""Two nodes, and the square of their coupling."""

# The same limits on a weight as in native/grouping.h.
_LIGHTEST, _HEAVIEST = 2.0**-28, 4.0
_TINY = float(np.finfo(float).tiny)
EDGES_OF_A_DENSE_ROW = 16
# A survey reads about so many entries, in a number of rows within these limits.
_SURVEYED_ENTRIES, _FEWEST_SURVEYED, _MOST_SURVEYED = 30_000, 32, 512
# The work allowed for Aᴴ A, in multiply-adds for each entry of A, and what is always cheap.
# Where a sample of the rows will do, less is spent.
_GRAM_WORK, _SAMPLE_WORK, _FREE_GRAM_WORK = 8, 1, 100_000
# BLAS does this many multiply-adds in the time that a sparse product of matrices takes for one.
_DENSE_ADVANTAGE = 20
# A sample of the rows shows which columns are correlated if it leaves each this many entries.
_SAMPLED_ENTRIES = 64
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Couplings:
    """|a_ij| / sqrt|a_ii a_jj|, of A or of Aᴴ A + shift I. A zero on the diagonal has none.

    If A is not Hermitian, sqrt|a_ij a_ji| stands for |a_ij|, because the units of the rows and of
    the columns both cancel in it. `effort` multiplies the work that may go into Aᴴ A.
    """

    def __init__(
        self,
        rows: Rows,
        *,
        hermitian: bool = True,
        least_squares: bool = False,
        shift: float = 0.0,
        effort: float = 1.0,
    ) -> None:
        if least_squares:
            G, diagonal = _affordable_gram(rows, effort), rows.squared_column_norms + shift
        elif hermitian:
            G, diagonal = rows.matrix, rows.diagonal
        else:
            root = abs(rows.matrix).sqrt() if rows.sparse else np.sqrt(abs(rows.matrix))
            G, diagonal = root.multiply(root.T) if rows.sparse else root * root.T, rows.diagonal
        sizes = np.abs(diagonal)
        sizes[sizes < _TINY] = np.inf
        self._matrix, self._scale = G, np.reciprocal(np.sqrt(sizes, out=sizes), out=sizes)
        self._for_kernel = rows.for_kernel if G is rows.matrix else kernel_rows(G)
        self._sorted = not least_squares
        self.unknowns = len(sizes)

    def survey(self) -> tuple[Array, Array]:
        """The largest coupling and the sum of the couplings, in each of a few hundred rows."""
        count = _SURVEYED_ENTRIES * self.unknowns // max(self._matrix.size, 1)
        which = _spread(min(max(count, _FEWEST_SURVEYED), _MOST_SURVEYED), self.unknowns)
        strongest, sums = np.zeros((2, len(which)))
        if kernels.native is not None:
            arguments = self._for_kernel, self._scale, which, len(which), strongest, sums
            kernels.native.row_couplings(*arguments)
            return strongest, sums
        part = sp.coo_array(self._matrix[which])
        sizes = np.sqrt(self._weights(which[part.row], part.col, part.data))
        np.maximum.at(strongest, part.row, sizes)
        return strongest, sums + np.bincount(part.row, sizes, len(which))

    @cached_property
    def edges(self) -> Array:
        """The lower triangle, row by row. A dense row gives only its heaviest edges."""
        G, n = self._matrix, self.unknowns
        dense = not sp.issparse(G)
        if kernels.native is None:
            G = sp.coo_array(G)
            weights = self._weights(G.row, G.col, G.data).astype(np.float32)
            kept = np.flatnonzero((G.col < G.row) & (weights >= _LIGHTEST))
            if dense:
                kept = kept[np.lexsort((-G.col[kept], -weights[kept], G.row[kept]))]
                rank = np.arange(len(kept)) - G.row[kept].searchsorted(G.row[kept])
                kept = kept[rank < EDGES_OF_A_DENSE_ROW]
            edges = np.empty(len(kept), EDGE)
            edges["high"], edges["low"], edges["weight"] = G.row[kept], G.col[kept], weights[kept]
            return edges
        # Half the entries are enough, unless the pattern is not symmetric.
        for room in (EDGES_OF_A_DENSE_ROW * n,) if dense else (G.size // 2 + n, G.size + n):
            edges = np.empty(room, EDGE)
            arguments = self._for_kernel, self._sorted, self._scale, edges, room
            if (count := kernels.native.lower_edges(*arguments)) >= 0:
                break
        return edges[:count]

    def _weights(self, i: Array, j: Array, values: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            squares = (np.abs(values) * self._scale[i] * self._scale[j]) ** 2
        return np.where(i == j, 0, np.fmin(squares, _HEAVIEST))


def _affordable_gram(rows: Rows, effort: float) -> DenseOrSparse:
    """Aᴴ A, from a sample of the rows of a tall A, and without rows that are too long.

    A row of length r costs r² in time and memory, so a dense row of a sparse matrix is left out.
    """
    A, (m, n) = rows.matrix, rows.shape
    budget = effort * (_GRAM_WORK * rows.entries + _FREE_GRAM_WORK)
    if not rows.sparse:
        count = min(m, int(_DENSE_ADVANTAGE * budget / max(n * n, 1)))
        if count < min(m, _SAMPLED_ENTRIES) or n * n > budget / 2:
            return sp.csr_array((n, n))
        sample = A if count == m else A[_spread(count, m)]
        return np.ascontiguousarray(adjoint(sample) @ sample * (m / max(count, 1)))
    lengths = np.diff(A.indptr).astype(float)
    work, share = lengths * lengths, 1.0
    if work.sum() > (modest := effort * (_SAMPLE_WORK * rows.entries + _FREE_GRAM_WORK)):
        longest = budget if work.sum() <= budget else budget / _SAMPLED_ENTRIES
        kept = np.flatnonzero(work <= longest)
        enough = _SAMPLED_ENTRIES * n / max(lengths[kept].sum(), 1)
        share = min(1.0, max(modest / max(work[kept].sum(), 1), enough))
        kept = kept[_spread(ceil(share * len(kept)), len(kept))]
        if work[kept].sum() > 1.25 * budget:
            kept = kept[np.argsort(work[kept], kind="stable")]
            kept = np.sort(kept[: np.cumsum(work[kept]).searchsorted(budget)])
        A = A if len(kept) == m else A[kept]
    G = adjoint(A).tocsr() @ A
    G.data /= share
    return G


def _spread(count: int, among: int) -> Array:
    """So many places, evenly spread, but such that no period in the data falls in with them."""
    if count >= among:
        return np.arange(among, dtype=np.int64)
    k = np.arange(count)
    places = (k + np.modf(k * _GOLDEN_RATIO)[0]) * (among / max(count, 1))
    return np.asarray(np.minimum(places, among - 1), np.int64)
