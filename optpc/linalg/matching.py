"""Matchings of the rows of a sparse matrix with its columns.

They are found as maximum flows, by Dinic's algorithm. SciPy's `maximum_bipartite_matching` can
take minutes on a shuffled grid of 10,000 unknowns, and no time limit could stop it.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_flow

from optpc.linalg.arrays import Array, DenseOrSparse

# An entry of the diagonal is kept if it has this share of the largest entry.
_KEPT_SHARE = 0.01
# The others are sought among entries of these shares of the largest, and at last among all.
_LARGE_SHARES = (0.1, 0.01, 1e-4, 0)


def maximum_matching(pattern: DenseOrSparse, start: Array | None = None) -> Array:
    """For each row its column, or -1. `start` is a smaller matching, in the same form."""
    (m, n), (rows, columns) = pattern.shape, pattern.nonzero()
    column_of = np.full(m, -1) if start is None else start.copy()
    taken, free = np.flatnonzero(column_of >= 0), np.flatnonzero(column_of < 0)
    unused = np.flatnonzero(np.bincount(column_of[taken], minlength=n) == 0)
    others, source, sink = columns != column_of[rows], m + n, m + n + 1
    # Flow may go along an entry outside the matching, and back along one inside it.
    tails = np.r_[np.full(len(free), source), rows[others], m + column_of[taken], m + unused]
    heads = np.r_[free, m + columns[others], taken, np.full(len(unused), sink)]
    graph = sp.csr_matrix((np.ones(len(tails), np.int32), (tails, heads)), (sink + 1, sink + 1))
    flow = maximum_flow(graph, source, sink, method="dinic").flow.tocoo()
    chosen = (flow.data > 0) & (flow.row < m)
    column_of[flow.row[chosen]] = flow.col[chosen] - m
    return column_of


def large_diagonal(matrix: DenseOrSparse) -> Array | None:
    """An order of the rows that puts large entries on the diagonal. None if zeros must remain."""
    sizes = abs(matrix)
    peak = sizes.data.max(initial=0)
    column_of = np.where(sizes.diagonal() > _KEPT_SHARE * peak, np.arange(sizes.shape[0]), -1)
    for share in _LARGE_SHARES:
        if column_of.min() < 0:
            column_of = maximum_matching(sizes > share * peak, column_of)
    return np.argsort(column_of) if column_of.min() >= 0 else None
