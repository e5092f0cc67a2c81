"""The diagonal blocks of A, and those of Aᴴ A."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from optpc.blocks.block_diagonal import BlockDiagonal, Tiles
from optpc.blocks.groups import Groups
from optpc.blocks.rows import Rows
from optpc.linalg import kernels
from optpc.linalg.arrays import DenseOrSparse, adjoint


def diagonal_blocks(A: DenseOrSparse | Rows, groups: Groups) -> BlockDiagonal:
    """The entries of a square A whose row and column share a group."""
    rows = Rows.of(A)
    require_fit(rows, groups, square=True)
    if kernels.native is None:
        return _select(rows.matrix, groups)
    tiles = Tiles(groups, rows.dtype, triangular=False, compact=False)
    kernels.native.fill_tiles(tiles.for_kernel, (rows.for_kernel, groups.place))
    return BlockDiagonal.from_tiles(groups, tiles)


def gram_blocks(A: DenseOrSparse | Rows, groups: Groups, shift: float = 0.0) -> BlockDiagonal:
    """The diagonal blocks of Aᴴ A + shift I. No entry outside them is computed."""
    rows = Rows.of(A)
    require_fit(rows, groups, square=False)
    if not rows.sparse:
        blocks = _dense_gram(rows, groups)
    elif kernels.native is None:
        blocks = _sparse_gram(rows, groups)
    else:
        blocks = BlockDiagonal(groups, np.zeros(groups.offsets[-1], rows.dtype))
        kernels.native.add_gram_blocks(
            rows.for_kernel,
            groups.for_kernel,
            groups.labels,
            groups.place,
            groups.offsets,
            blocks.values,
        )
    if shift:
        blocks.values[blocks.diagonal_places()] += shift
    return blocks


def require_fit(rows: Rows, groups: Groups, *, square: bool) -> None:
    m, n = rows.shape
    if n != groups.unknowns or (square and m != n):
        raise ValueError(f"groups of {groups.unknowns} unknowns do not fit a {m} x {n} matrix")


def _select(A: DenseOrSparse, groups: Groups) -> BlockDiagonal:
    if not sp.issparse(A):
        stacks = (A[members[:, :, None], members[:, None]] for _, members in groups.by_size)
        return BlockDiagonal.from_stacks(groups, stacks)
    labels, lengths = groups.labels, np.diff(A.indptr)
    inside = np.flatnonzero(np.repeat(labels, lengths) == labels[A.indices[: A.indptr[-1]]])
    within = groups.place - groups.starts[labels]
    row_starts = groups.offsets[labels] + within * groups.sizes[labels]
    values = np.zeros(groups.offsets[-1], A.dtype)
    values[np.repeat(row_starts, lengths)[inside] + within[A.indices[inside]]] = A.data[inside]
    return BlockDiagonal(groups, values)


def _dense_gram(rows: Rows, groups: Groups) -> BlockDiagonal:
    stacks = []
    for _, members in groups.by_size:
        columns = np.take(rows.matrix, members, axis=1).transpose(1, 0, 2)
        stacks.append(columns.conj().swapaxes(1, 2) @ columns)
    return BlockDiagonal.from_stacks(groups, stacks)


def _sparse_gram(rows: Rows, groups: Groups) -> BlockDiagonal:
    """Cut each row into one row for each group that it meets. Their Gram matrix is the blocks."""
    A = rows.matrix.tocoo()
    pairs = A.row.astype(np.int64) * groups.count + groups.labels[A.col]
    distinct, pieces = np.unique(pairs, return_inverse=True)
    cut = sp.csr_array((A.data, (pieces, A.col)), shape=(len(distinct), groups.unknowns))
    return _select(sp.csr_array(adjoint(cut) @ cut), groups)
