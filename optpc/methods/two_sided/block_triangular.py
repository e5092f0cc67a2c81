"""The block triangular form of a tall or square matrix with independent columns.

It is the Dulmage-Mendelsohn decomposition of what remains after singleton rows are removed.

Pothen and Fan, ACM Trans. Math. Software 16 (1990).
"""

from __future__ import annotations

from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from optpc.linalg.arrays import Array
from optpc.linalg.matching import maximum_matching


@dataclass(frozen=True)
class Block:
    rows: Array
    columns: Array


def diagonal_blocks(matrix: Array) -> list[Block]:
    """Blocks whose rows have entries only in their own columns and in those of earlier blocks.

    No tall block has entries in the columns of another with more than one row. Rows that are
    in no block have entries only in the columns of 1 x 1 blocks.
    """
    pattern = matrix != 0
    blocks, rest = _remove_singletons(pattern)
    if len(rest.columns):
        for block in _strongly_connected_blocks(pattern[np.ix_(rest.rows, rest.columns)]):
            blocks.append(Block(rest.rows[block.rows], rest.columns[block.columns]))
    return blocks


def _remove_singletons(pattern: Array) -> tuple[list[Block], Block]:
    """A row with one entry is a 1 x 1 block. Removing its column may make more such rows."""
    counts, left = pattern.sum(axis=1), np.ones(pattern.shape[1], bool)
    blocks: list[Block] = []
    while len(single := np.flatnonzero(counts == 1)):
        columns, first = np.unique((pattern[single] & left).argmax(axis=1), return_index=True)
        blocks += map(Block, single[first, None], columns[:, None])
        left[columns] = False
        counts -= pattern[:, columns].sum(axis=1)
    return blocks, Block(np.flatnonzero(counts), np.flatnonzero(left))


def _strongly_connected_blocks(pattern: Array) -> list[Block]:
    m, n = pattern.shape
    whole = [Block(np.arange(m), np.arange(n))]
    if pattern.all():
        return whole
    sparse = sp.csr_matrix(pattern)
    column_of = maximum_matching(sparse)
    unmatched = column_of < 0
    if m - unmatched.sum() < n:
        return whole
    # The overdetermined part is what alternating paths reach from the unmatched rows. Its edges
    # go both ways in the graph, so that each connected piece of it stays one block.
    tall = unmatched
    while (reached := unmatched | (pattern[tall].sum(axis=0) > 0)[column_of]).sum() > tall.sum():
        tall = reached
    column_of[unmatched] = pattern[unmatched].argmax(axis=1)
    rows, columns = sparse.nonzero()
    tied = tall[rows]
    sources, targets = np.r_[column_of[rows], columns[tied]], np.r_[columns, column_of[rows[tied]]]
    graph = sp.csr_matrix((np.ones(len(sources)), (sources, targets)), shape=(n, n))
    count, labels = connected_components(graph, connection="strong")
    needs: dict[int, set[int]] = {label: set() for label in range(count)}
    crossing = labels[sources] != labels[targets]
    for source, target in zip(labels[sources[crossing]], labels[targets[crossing]], strict=True):
        needs[source].add(target)
    return [
        Block(np.flatnonzero(labels[column_of] == label), np.flatnonzero(labels == label))
        for label in TopologicalSorter(needs).static_order()
    ]
