"""The block triangular form of a square sparse matrix, and substitution through its blocks.

Pothen and Fan, ACM Trans. Math. Software 16 (1990).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from optpc.linalg.arrays import Array, DenseOrSparse


@dataclass(frozen=True)
class TriangularForm:
    """The block of each row and column. No row has an entry in a later block than its own."""

    of_row: Array
    of_column: Array
    count: int = 1

    @classmethod
    def one_block(cls, n: int) -> TriangularForm:
        return cls(np.zeros(n, int), np.zeros(n, int))

    def split(self, matrix: DenseOrSparse) -> tuple[DenseOrSparse, DenseOrSparse]:
        """The diagonal blocks in CSR form, and the entries between them in COO form."""
        whole = sp.coo_array(matrix)
        within = self.of_row[whole.row] == self.of_column[whole.col]
        inside, between = (
            sp.coo_array((whole.data[kept], (whole.row[kept], whole.col[kept])), whole.shape)
            for kept in (within, ~within & (whole.data != 0))
        )
        return inside.tocsr(), between


def triangular_form(matrix: DenseOrSparse, matched: Array) -> TriangularForm:
    """The finest form of a CSR matrix, whose rows `matched` leave no zero on the diagonal."""
    graph = sp.csr_matrix(matrix[matched] != 0)
    count, labels = connected_components(graph, connection="strong")
    rows, columns = graph.nonzero()
    # SciPy numbers a component after all those that it reaches, but does not promise to.
    if (labels[rows] < labels[columns]).any():
        return TriangularForm.one_block(len(labels))
    return TriangularForm(labels[np.argsort(matched)], labels, count)


def substitution(
    lu: Any, between: DenseOrSparse, blocks: Array
) -> tuple[DenseOrSparse, Array, Array]:
    """Block substitution as one lower triangular system of twice the size, which has no fill.

    `lu` is SuperLU's factor of the diagonal blocks. The entries C `between` them, and the
    `blocks` of the columns, are in the order that SuperLU was given. The system is L y + C x = b
    and U x - y = 0. Also returned are the places of b in its right-hand side, and of x in its
    solution.
    """
    n, lower, upper = len(blocks), sp.coo_array(lu.L), sp.coo_array(lu.U)
    block_of_pivot, steps = blocks[np.argsort(lu.perm_c)], np.arange(n)
    # Block by block, y is found forward and then x backward.
    order = np.lexsort((np.r_[steps, 2 * n - steps], np.tile(block_of_pivot, 2)))
    of_y, of_x = np.split(np.argsort(order).astype(np.intc), 2)
    b_places, x_places = of_y[lu.perm_r], of_x[lu.perm_c]
    rows = np.r_[of_y[lower.row], b_places[between.row], of_x[upper.row], of_x]
    columns = np.r_[of_y[lower.col], x_places[between.col], of_x[upper.col], of_y]
    values = np.r_[lower.data, between.data, upper.data, -np.ones(n)]
    system = sp.csc_array((values, (rows, columns)), shape=(2 * n, 2 * n))
    system.eliminate_zeros()
    return system, b_places, x_places
