"""Any tall input as a sequence of row blocks in double precision."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse as sp

from optpc import validation
from optpc.linalg.arrays import Array, DenseOrSparse, densified, in_double

_BLOCK_ENTRIES = 1 << 21


def is_stream(A: Any) -> bool:
    """Whether A is an iterable of row blocks, rather than one matrix or a list of its rows."""
    if isinstance(A, list | tuple):
        return bool(A) and getattr(A[0], "ndim", 0) == 2
    is_matrix = sp.issparse(A) or hasattr(A, "__array__") or hasattr(A, "matvec")
    return isinstance(A, Iterable) and not (is_matrix or isinstance(A, str | bytes | Mapping))


class Sliced:
    """An array that lies elsewhere, such as an HDF5 dataset, and is read only where indexed."""

    ndim = 2

    def __init__(self, A: Any) -> None:
        self._A, self.shape, self.dtype = A, tuple(A.shape), A.dtype

    @staticmethod
    def suits(A: Any) -> bool:
        return (
            not (isinstance(A, np.ndarray) or sp.issparse(A))
            and isinstance(getattr(A, "dtype", None), np.dtype)
            and len(getattr(A, "shape", ())) == 2
            and hasattr(A, "__getitem__")
        )

    def __getitem__(self, rows: slice | Array) -> DenseOrSparse:
        return validation.as_numbers(self._A[rows])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)


def block_height(columns: int) -> int:
    return max(4 * columns, _BLOCK_ENTRIES // columns)


def stack(blocks: list[DenseOrSparse]) -> DenseOrSparse:
    if len(blocks) == 1:
        return blocks[0]
    if all(map(sp.issparse, blocks)):
        return sp.csr_array(sp.vstack(blocks))
    return np.vstack([densified(block) for block in blocks])


class Rows:
    """Iterates over dense or CSR blocks. Those of a `matrix` are not checked for NaN: a pass of
    its own for that would take as long as the Gram matrix, whose diagonal shows it too."""

    def __init__(self, A: Any) -> None:
        self.count = 0
        """The rows in all, or those read so far from a stream."""
        self.repeatable = not is_stream(A)
        if not self.repeatable:
            rest = self._read_stream(A)
            A = next(rest)
            self._stream = chain([A], rest)
            # Only the last block can be short, and then it is the whole matrix.
            self.repeatable = self.count < block_height(A.shape[1])
        elif sp.issparse(A):
            A = sp.csr_array(A)
        elif not isinstance(A, Sliced):
            A = validation.as_numbers(A)
        self.matrix: DenseOrSparse = A
        """All the rows if `repeatable`, and else the first block."""
        self.count = A.shape[0]

    def __iter__(self) -> Iterator[DenseOrSparse]:
        if not self.repeatable:
            yield from self._stream
            return
        height = block_height(self.matrix.shape[1])
        for first in range(0, self.count, height):
            yield in_double(self.matrix[first : first + height])

    def _read_stream(self, blocks: Iterable[Any]) -> Iterator[DenseOrSparse]:
        """The user's blocks, checked, and joined where they are too small to be efficient."""
        waiting: list[DenseOrSparse] = []
        columns, given = 0, 0
        for index, raw in enumerate(blocks):
            if getattr(raw, "ndim", 0) == 2 and raw.shape[0] == 0:
                continue
            block = validation.as_matrix(raw, f"(block {index} of A)")
            columns = columns or block.shape[1]
            if block.shape[1] != columns:
                raise ValueError(
                    f"block {index} of A has {block.shape[1]} columns, and those before it have "
                    f"{columns}. Give every block all the columns."
                )
            self.count += block.shape[0]
            if self.count - given >= block_height(columns):
                yield stack([*waiting, block])
                waiting, given = [], self.count
            else:
                # A reader may fill the same buffer again for its next block.
                waiting.append(block.copy())
        if not self.count:
            raise ValueError(
                "A gave no rows. An iterator can be read only once: make a new one for each call."
            )
        if waiting:
            yield stack(waiting)
