"""A matrix that arrives as blocks of rows, and may be too large to be held at once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from optpc.linalg.arrays import Array, DenseOrSparse, block_height, densified
from optpc.matrices.base import Matrix, precision_of
from optpc.matrices.checks import as_numbers, checked_entries

NO_PRODUCTS = (
    "A is an iterable of row blocks, and every iteration needs all its rows. Pass an array, "
    "which may be memory-mapped, or a LinearOperator that reads the blocks."
)


class RowStream(Matrix):
    """It offers no products, only one pass over its rows. `shape` counts those read so far."""

    def __init__(self, blocks: Iterable[Any]) -> None:
        super().__init__((0, 0), float)
        self._blocks = blocks

    @staticmethod
    def suits(A: Any) -> bool:
        """Whether A is an iterable of row blocks, rather than one matrix or a list of its rows."""
        if isinstance(A, list | tuple):
            return bool(A) and getattr(A[0], "ndim", 0) == 2
        is_matrix = sp.issparse(A) or hasattr(A, "__array__") or hasattr(A, "matvec")
        return isinstance(A, Iterable) and not (is_matrix or isinstance(A, str | bytes | Mapping))

    def multiply(self, block: Array) -> Array:
        raise TypeError(NO_PRODUCTS)

    multiply_adjoint = multiply

    def row_blocks(self) -> Iterator[DenseOrSparse]:
        """The user's blocks, checked, and joined where they are too small to be efficient."""
        waiting: list[DenseOrSparse] = []
        passed_on = 0
        for index, raw in enumerate(self._blocks):
            if getattr(raw, "ndim", 0) == 2 and raw.shape[0] == 0:
                continue
            name = f"(block {index} of A)"
            given = as_numbers(raw, name)
            self.epsilon = max(self.epsilon, precision_of(given.dtype))
            block = checked_entries(given, name)
            m, n = self.shape[0] + block.shape[0], self.shape[1] or block.shape[1]
            if block.shape[1] != n:
                raise ValueError(
                    f"block {index} of A has {block.shape[1]} columns, and those before it have "
                    f"{n}. Give every block all the columns."
                )
            self.shape = m, n
            if m - passed_on >= block_height(n):
                yield _stack([*waiting, block])
                waiting, passed_on = [], m
            else:
                # A reader may fill the same buffer again for its next block.
                waiting.append(block.copy())
        if not self.shape[0]:
            raise ValueError(
                "A gave no rows. An iterator can be read only once: make a new one for each call."
            )
        if waiting:
            yield _stack(waiting)


def _stack(blocks: list[DenseOrSparse]) -> DenseOrSparse:
    if len(blocks) == 1:
        return blocks[0]
    if all(map(sp.issparse, blocks)):
        return sp.csr_array(sp.vstack(blocks))
    return np.vstack([densified(block) for block in blocks])
