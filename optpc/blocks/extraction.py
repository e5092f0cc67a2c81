"""The diagonal blocks of A, and those of Aᴴ A."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from optpc.blocks.block_diagonal import BlockDiagonal
from optpc.blocks.groups import Groups
from optpc.linalg.arrays import DenseOrSparse, in_double


def diagonal_blocks(A: DenseOrSparse, groups: Groups) -> BlockDiagonal:
    A = sp.coo_array(in_double(A))
    place = np.empty(groups.unknowns, np.int64)
    place[groups.order] = np.arange(groups.unknowns) - np.repeat(groups.starts[:-1], groups.sizes)
    inside = groups.labels[A.row] == groups.labels[A.col]
    i, j = A.row[inside], A.col[inside]
    g = groups.labels[i]
    values = np.zeros(groups.offsets[-1], A.dtype)
    np.add.at(values, groups.offsets[g] + place[i] * groups.sizes[g] + place[j], A.data[inside])
    return BlockDiagonal(groups, values)


def gram_blocks(A: DenseOrSparse, groups: Groups, shift: float = 0.0) -> BlockDiagonal:
    A = sp.csr_array(in_double(A))
    return diagonal_blocks(A.conj().T @ A + shift * sp.eye_array(A.shape[1]), groups)
