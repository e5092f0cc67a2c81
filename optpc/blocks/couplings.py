"""How strongly the unknowns are coupled, as a graph. No choice of units changes it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from optpc.blocks.rows import Rows, kernel_rows
from optpc.linalg import kernels
from optpc.linalg.arrays import Array, DenseOrSparse, adjoint

EDGE = np.dtype([("high", np.int32), ("low", np.int32), ("weight", np.float32)])
"""Two nodes, and the square of their coupling."""

# The same limits as in native/grouping.h.
_LIGHTEST, _STRONGEST = 2.0**-28, 2.0
# The work allowed for Aᴴ A, in multiply-adds for each entry of A, and what is always cheap.
_GRAM_WORK, _FREE_GRAM_WORK = 12, 100_000
# BLAS does this many multiply-adds in the time that a sparse product takes for one.
_DENSE_ADVANTAGE = 40
_FEWEST_SAMPLED_ROWS = 32


@dataclass(frozen=True)
class Couplings:
    """The sizes of the off-diagonal entries of a Hermitian matrix with a unit diagonal."""

    edges: Array
    strongest: Array
    """The largest in each row."""
    sums: Array
    """Their sum in each row."""


def couplings(
    rows: Rows,
    *,
    hermitian: bool = True,
    least_squares: bool = False,
    shift: float = 0.0,
    effort: float = 1.0,
) -> Couplings:
    """|a_ij| / sqrt|a_ii a_jj|, of A or of Aᴴ A + shift I. A zero on the diagonal has none.

    If A is not Hermitian, sqrt|a_ij a_ji| stands for |a_ij|. `effort` multiplies the work that may
    go into Aᴴ A.
    """
    if least_squares:
        G, diagonal = _affordable_gram(rows, effort), rows.squared_column_norms + shift
    elif hermitian:
        G, diagonal = rows.matrix, rows.diagonal
    else:
        root = np.sqrt(abs(rows.matrix))
        G, diagonal = root.multiply(root.T) if rows.sparse else root * root.T, rows.diagonal
    sizes = np.abs(diagonal)
    scale = 1 / np.sqrt(np.where(sizes >= np.finfo(float).tiny, sizes, np.inf))
    if kernels.native is None:
        return _in_numpy(sp.coo_array(G), scale)
    n, arguments = len(scale), rows.for_kernel if G is rows.matrix else kernel_rows(G)
    strongest, sums = np.empty((2, n))
    # The lower triangle has half the entries, unless a zero is stored on one side only.
    for room in (G.size // 2 + n, G.size + n):
        edges = np.empty(room, EDGE)
        if (count := kernels.native.couplings(arguments, scale, edges, strongest, sums)) >= 0:
            break
    return Couplings(edges[:count], strongest, sums)


def _in_numpy(G: DenseOrSparse, scale: Array) -> Couplings:
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = np.fmin(np.abs(G.data) * scale[G.row] * scale[G.col], _STRONGEST)
    sizes[G.row == G.col] = 0
    weights = (sizes * sizes).astype(np.float32)
    kept = np.flatnonzero((G.col < G.row) & (weights >= _LIGHTEST))
    edges = np.empty(len(kept), EDGE)
    edges["high"], edges["low"], edges["weight"] = G.row[kept], G.col[kept], weights[kept]
    strongest = np.zeros(len(scale))
    np.maximum.at(strongest, G.row, sizes)
    return Couplings(edges, strongest, np.bincount(G.row, sizes, len(scale)))


def _affordable_gram(rows: Rows, effort: float) -> DenseOrSparse:
    """Aᴴ A from the short rows, and from a sample of the long ones if that is large enough.

    A row of length r costs r² in time and memory, so a dense row of a sparse matrix is left out.
    """
    A, (m, n) = rows.matrix, rows.shape
    budget = effort * (_GRAM_WORK * rows.entries + _FREE_GRAM_WORK)
    if not rows.sparse:
        if n * n > budget / 4:
            return sp.csr_array((n, n))
        step = max(1, min(int(m * n * n / (_DENSE_ADVANTAGE * budget)), m // _FEWEST_SAMPLED_ROWS))
        sample = np.ascontiguousarray(A[_every(step, m)])
        return np.ascontiguousarray(adjoint(sample) @ sample * (m / max(len(sample), 1)))
    work = np.diff(A.indptr).astype(float) ** 2
    if work.sum() > budget:
        order = np.argsort(work, kind="stable")
        short = int(np.cumsum(work[order]).searchsorted(budget / 2))
        weights = np.zeros(m)
        weights[order[:short]] = 1
        long = order[short:]
        long = long[work[long] <= budget / 2 / _FEWEST_SAMPLED_ROWS]
        step = 1 + int(work[long].sum() / (budget / 2))
        weights[long[_every(step, len(long))]] = np.sqrt(step)
        A = A[np.flatnonzero(weights)]
        A.data *= np.repeat(weights[weights > 0], np.diff(A.indptr))
    return adjoint(A).tocsr() @ A


def _every(step: int, count: int) -> Array:
    """One of every `step` places, picked so that no period in the data can fall in with it."""
    firsts = np.arange(0, count - step + 1, step)
    return firsts + np.random.default_rng(0).integers(step, size=len(firsts))
