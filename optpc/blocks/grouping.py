"""Which unknowns share a block."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from optpc.blocks.groups import Groups
from optpc.linalg.arrays import DenseOrSparse
from optpc.linalg.memory import require_memory


def checked_groups(blocks: Any, A: DenseOrSparse, *, least_squares: bool = False) -> Groups:
    n = A.shape[1]
    if isinstance(blocks, Integral):
        if blocks < 1:
            raise ValueError(f"blocks={blocks} is below 1.")
        A = sp.csr_array(A)
        G = abs(sp.csr_array(A.conj().T @ A) if least_squares else A)
        d = G.diagonal()
        scale = sp.diags_array(np.where(d > 0, d, np.inf) ** -0.5)
        upper = sp.triu(scale @ (G + G.T) @ scale, 1).tocoo()
        order = np.argsort(-upper.data, kind="stable")[: np.count_nonzero(upper.data)]
        parent, count = list(range(n)), [1] * n
        for i, j in zip(upper.row[order].tolist(), upper.col[order].tolist()):
            while parent[i] != i:
                i = parent[i]
            while parent[j] != j:
                j = parent[j]
            if i != j and count[i] + count[j] <= blocks:
                parent[j], count[i] = i, count[i] + count[j]
        blocks = np.array(parent)
        while (blocks[blocks] != blocks).any():
            blocks = blocks[blocks]
    labels = np.asarray(blocks)
    if labels.dtype.kind not in "iu":
        raise TypeError("blocks= is neither a size nor integer labels.")
    if labels.shape != (n,):
        raise ValueError(f"blocks= has the shape {labels.shape}, and there are {n} unknowns.")
    groups = Groups(np.unique(labels, return_inverse=True)[1])
    require_memory(32.0 * groups.offsets[-1], "Inverting the blocks", "Use smaller blocks.")
    return groups
