"""Any tall input as a sequence of row blocks in double precision."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import Any

import scipy.sparse as sp

from optpc.linalg.arrays import DenseOrSparse, block_height, in_double
from optpc.matrices.row_stream import RowStream


class Rows:
    """Iterates over dense or CSR blocks of a `RowStream`, or of an array or sparse matrix.

    The blocks of the latter are not checked for NaN. A pass for that would take as long as
    the Gram matrix does, whose diagonal shows a NaN too.
    """

    def __init__(self, A: Any) -> None:
        self._A, self.from_stream, self.repeatable = A, isinstance(A, RowStream), True
        if self.from_stream:
            rest = A.row_blocks()
            A = next(rest)
            self._stream = chain([A], rest)
            # Only the last block can be short, and then it is the whole matrix.
            self.repeatable = A.shape[0] < block_height(A.shape[1])
        self.matrix: DenseOrSparse = sp.csr_array(A) if sp.issparse(A) else A
        """All the rows if `repeatable`, and else the first block."""

    @property
    def count(self) -> int:
        """The rows in all, or those read so far from a stream."""
        return int(self._A.shape[0])

    def __iter__(self) -> Iterator[DenseOrSparse]:
        if not self.repeatable:
            yield from self._stream
            return
        height = block_height(self.matrix.shape[1])
        for first in range(0, self.count, height):
            yield in_double(self.matrix[first : first + height])
