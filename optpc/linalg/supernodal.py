"""The compiled sparse Cholesky factorisation: an order, its exact cost, and then the factor.

All that is large is allocated here and at once, so a lack of memory shows before any work.
A complex matrix is factorised as the real one of twice its size.
"""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from math import inf
from typing import Any

import numpy as np
import scipy.sparse as sp

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg import kernels
from optpc.linalg.arrays import LANES, Array, DenseOrSparse, aligned_block, empty_block
from optpc.linalg.operators import Operator
from optpc.linalg.recurrence import Recurrence
from optpc.linalg.threads import interruptibly

# As in native/factor.h.
_WIDEST_PANEL = 48
# The kernel solves for this many columns in the time of one.
_NARROW = 4
# Python looks for Ctrl-C after about this many operations, and waits for an ordering on a
# thread if the matrix has more entries than that.
_OPERATIONS_AT_ONCE, _INTERRUPTIBLE_ENTRIES = 1e9, 2_000_000


def dense_row_length(size: int, entries: int) -> int:
    """Longer rows would make an ordering take quadratic time, and are eliminated last."""
    return int(min(10 * size**0.5, max(2 * size**0.5, 5 * entries / size)))


def _real_form(matrix: DenseOrSparse) -> DenseOrSparse:
    """Each entry a + ib as the block [[a, -b], [b, a]]."""
    a, b = matrix.data.real, matrix.data.imag
    blocks = np.stack([a, -b, b, a], axis=1).reshape(-1, 2, 2)
    size = 2 * matrix.shape[0]
    return sp.bsr_array((blocks, matrix.indices, matrix.indptr), shape=(size, size)).tocsr()


def _starts(lengths: Array) -> Array:
    starts = np.zeros(len(lengths) + 1, np.int64)
    lengths.cumsum(out=starts[1:])
    return starts


class Elimination:
    """The order and the panels of a Hermitian CSR matrix's factor, and what it will cost."""

    def __init__(
        self, matrix: kernels.Csr, dtype: np.dtype[np.generic], order: Array, begins: Array
    ) -> None:
        self._matrix, self.dtype, self.order = matrix, dtype, order
        n = len(order)
        numbers = np.arange(n, dtype=np.int32)
        place = np.empty_like(order)
        place[order] = numbers
        begins = np.append(begins, True)
        firsts = begins.nonzero()[0]
        if len(wide := (firsts[1:] - firsts[:-1] > _WIDEST_PANEL).nonzero()[0]):
            for k in wide.tolist():
                begins[firsts[k] : firsts[k + 1] : _WIDEST_PANEL] = True
            firsts = begins.nonzero()[0]
        self._widths, firsts = firsts[1:] - firsts[:-1], firsts.astype(np.int32)
        count = len(self._widths)
        self._panels = count, order, place, firsts, numbers[:count].repeat(self._widths)
        self._heights = np.zeros(count, np.int32)
        kernels.native.count_rows(
            matrix, self._panels, self._heights, np.empty(2 * count, np.int32)
        )
        self._value_starts = _starts(self._widths * (self._widths + self._heights))
        self._operations = np.cumsum(self._widths * (self._heights + self._widths / 2) ** 2)

    @classmethod
    def of(cls, matrix: DenseOrSparse, most_entries: float = inf) -> Elimination | None:
        """None without the memory for it, or once the factor is seen to exceed `most_entries`."""
        try:
            arrays = kernels.csr_arrays(_real_form(matrix) if matrix.dtype.kind == "c" else matrix)
            n = len(arrays.starts) - 1
            order, begins = np.empty(n, np.int32), np.zeros(n, bool)

            def find() -> bool:
                limits = dense_row_length(n, len(arrays.values)), most_entries
                return bool(kernels.native.order_for_fill(arrays, *limits, order, begins))

            found = interruptibly(find) if matrix.nnz > _INTERRUPTIBLE_ENTRIES else find()
            return cls(arrays, matrix.dtype, order, begins) if found else None
        except MemoryError:
            return None

    @property
    def entries(self) -> int:
        return int(self._value_starts[-1])

    @property
    def operations(self) -> float:
        return float(self._operations[-1])

    @property
    def nbytes(self) -> int:
        """Of the factor, with the work space of its solves."""
        return 8 * self.entries + 4 * int(self._heights.sum()) + 8 * LANES * len(self.order)

    def factorize(self) -> Operator | None:
        """The inverse, or None without the memory. Raises `NotPositiveDefiniteError`."""
        count, row_starts = len(self._widths), _starts(self._heights)
        try:
            rows, values = np.empty(row_starts[-1], np.int32), np.zeros(self.entries)
            factor = self._panels, row_starts, self._value_starts, rows, values
            work = np.empty(3 * count + len(self.order), np.int32)
            inverse = _Inverse(factor, len(self.order), self.dtype)
        except MemoryError:
            return None
        kernels.native.fill_rows(self._matrix, factor, np.zeros(count, np.int32), work)
        work[:] = -1
        stops = np.arange(_OPERATIONS_AT_ONCE, self.operations, _OPERATIONS_AT_ONCE)
        for begin, end in pairwise([0, *self._operations.searchsorted(stops).tolist(), count]):
            if not kernels.native.factor_panels(factor, work, begin, end):
                raise NotPositiveDefiniteError("its Cholesky factorisation fails")
        return inverse


class _Inverse(Operator):
    def __init__(self, factor: tuple[Any, ...], size: int, dtype: np.dtype[np.generic]) -> None:
        super().__init__(size // 2 if dtype.kind == "c" else size, dtype)
        self._factor, self._work = factor, aligned_block((size, LANES), float)
        self.lanczos_starts = _NARROW
        self._steps_at_once = 1 + int(_OPERATIONS_AT_ONCE) // (4 * len(factor[-1]))

    def multiply(self, block: Array) -> Array:
        columns = block[:, None] if block.ndim == 1 else block
        if self.dtype.kind == "c":
            parts = np.stack([columns.real, columns.imag], axis=1)
            parts = self._solve(parts.reshape(2 * self.rows, -1))
            solution = parts[::2] + 1j * parts[1::2]
        elif block.dtype.kind == "c":
            solution = self._solve(np.ascontiguousarray(columns, complex).view(float)).view(complex)
        else:
            solution = self._solve(columns)
        return np.asarray(solution.reshape(block.shape))

    def lanczos(self, recurrence: Recurrence, steps: int) -> tuple[Array, Array]:
        vectors = recurrence.current
        if vectors.shape != (len(self._work), _NARROW) or vectors.dtype != float:
            return super().lanczos(recurrence, steps)
        kernel = partial(kernels.native.lanczos_solves, self._factor, self._work)
        return recurrence.advance_by(kernel, min(steps, self._steps_at_once))

    def _solve(self, columns: Array) -> Array:
        if len(columns) != len(self._work):
            raise ValueError(f"a factor of {self.rows} rows cannot solve for {len(columns)}")
        width = columns.shape[1]
        if width > LANES:
            return np.hstack(
                [self._solve(columns[:, k : k + LANES]) for k in range(0, width, LANES)]
            )
        if width not in (_NARROW, LANES):
            padded = np.zeros((len(columns), _NARROW if width < _NARROW else LANES))
            padded[:, :width] = columns
            return self._solve(padded)[:, :width].copy()
        solution = empty_block(columns.shape, float)
        rhs = np.ascontiguousarray(columns, float)
        kernels.native.solve(self._factor, rhs, solution, self._work, width)
        return solution
