"""The block triangular form of a tall or square matrix with independent columns.

It is Dulmage and Mendelsohn's, once the rows with a single entry have been peeled off.
"""

from __future__ import annotations

from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from optpc.linalg.arrays import Array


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
    blocks, rest = _peel(pattern)
    if len(rest.columns):
        for block in _strong_blocks(pattern[np.ix_(rest.rows, rest.columns)]):
            blocks.append(Block(rest.rows[block.rows], rest.columns[block.columns]))
    return blocks


def _peel(pattern: Array) -> tuple[list[Block], Block]:
    """A row with one entry settles its column, which may leave other rows with one entry."""
    counts, left = pattern.sum(axis=1), np.ones(pattern.shape[1], bool)
    blocks: list[Block] = []
    while len(single := np.flatnonzero(counts == 1)):
        columns, first = np.unique((pattern[single] & left).argmax(axis=1), return_index=True)
        blocks += map(Block, single[first, None], columns[:, None])
        left[columns] = False
        counts -= pattern[:, columns].sum(axis=1)
    return blocks, Block(np.flatnonzero(counts), np.flatnonzero(left))


def _strong_blocks(pattern: Array) -> list[Block]:
    m, n = pattern.shape
    whole = [Block(np.arange(m), np.arange(n))]
    if pattern.all():
        return whole
    entries = sp.csr_matrix(pattern)
    home = maximum_bipartite_matching(entries, perm_type="column")
    spare = home < 0
    if m - spare.sum() < n:
        return whole
    # The tall part is all that the spare rows reach. Its rows tie their columns together.
    tall = spare
    while (reached := spare | pattern[tall].any(axis=0)[home]).sum() > tall.sum():
        tall = reached
    home[spare] = pattern[spare].argmax(axis=1)
    rows, columns = entries.nonzero()
    tied = tall[rows]
    sources, targets = np.r_[home[rows], columns[tied]], np.r_[columns, home[rows[tied]]]
    graph = sp.csr_matrix((np.ones(len(sources)), (sources, targets)), shape=(n, n))
    count, labels = connected_components(graph, connection="strong")
    needs: dict[int, set[int]] = {label: set() for label in range(count)}
    crossing = labels[sources] != labels[targets]
    for source, target in zip(labels[sources[crossing]], labels[targets[crossing]], strict=True):
        needs[source].add(target)
    return [
        Block(np.flatnonzero(labels[home] == label), np.flatnonzero(labels == label))
        for label in TopologicalSorter(needs).static_order()
    ]
