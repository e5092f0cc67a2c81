"""A sparse matrix in CSR form, on the compiled kernels where they apply."""

from __future__ import annotations

from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from optpc.linalg import kernels
from optpc.linalg.arrays import LANES, Array, DenseOrSparse, empty_block
from optpc.linalg.fill import FillForecast
from optpc.linalg.operators import Operator
from optpc.linalg.recurrence import CHUNK, Recurrence
from optpc.linalg.threads import over_ranges, thread_count
from optpc.matrices.base import in_real_parts
from optpc.matrices.stored import StoredMatrix

# Waking a thread takes as long as about this many entries of a product.
_ENTRIES_PER_THREAD = 150_000
# Past this share of nonzeros, dense products and factors are the quicker.
_DENSE_SHARE = 0.3
# What the kernels hold in one register.
_VECTOR_BYTES = 32


class SparseMatrix(StoredMatrix):
    """The kernels take row-major blocks in single or double precision, complex if the matrix is,
    and give the same bits on any number of threads. SciPy and `Operator` do all the rest."""

    def __init__(
        self, given: Any, *, unchecked: str | None = None, threads: int | None = None
    ) -> None:
        super().__init__(given, unchecked=unchecked)
        self.compiled = self.has_single_precision = (
            kernels.native is not None and max(self.shape) < 2**31
        )
        self._block_types = self.dtype, self.single_dtype
        if kernels.native is None:
            kernels.warn_if_missed(given.nnz)
        if self.compiled:
            self.lanczos_starts = _VECTOR_BYTES // self.dtype.itemsize
        self._threads = threads
        self._row_ranges: dict[int, list[int]] = {}

    def with_entries(self, entries: DenseOrSparse) -> StoredMatrix:
        if sp.issparse(entries):
            return self.derived(SparseMatrix(entries, threads=self._threads))
        return super().with_entries(entries)

    def multiply(self, block: Array) -> Array:
        if block.shape == self.shape[1:] and block.dtype == self.dtype and self._is_small:
            # A solver's step on a small matrix takes no longer than the checks below.
            image = np.empty(self.rows, self.dtype)
            kernels.native.multiply(
                self._double, np.ascontiguousarray(block), image, 1, 0, self.rows
            )
            return image
        if self.compiled and self.dtype.kind == "c" and not self.takes(block):
            block = block.astype(complex)
        if self.compiled and self.dtype.kind == "f" and block.dtype.kind == "c":
            return in_real_parts(self.multiply, block)
        if not self.takes(block):
            return cast(Array, self.entries @ block)
        width = 1 if block.ndim == 1 else block.shape[1]
        image = empty_block((self.rows, *block.shape[1:]), block.dtype)
        self._run(kernels.native.multiply, block, width, image, width)
        return image

    def multiply_adjoint(self, block: Array) -> Array:
        return self.adjoint.multiply(block)

    def column_norms(self, rng: np.random.Generator | None = None) -> Array:
        columns, n = self.entries.indices, self.shape[1]
        sizes, peaks = np.abs(self.entries.data), np.zeros(n)
        np.maximum.at(peaks, columns, sizes)
        sizes /= np.where(peaks > 0, peaks, 1)[columns]
        return cast(Array, peaks * np.sqrt(np.bincount(columns, sizes**2, n)))

    def nonempty_rows(self, rng: np.random.Generator | None = None) -> Array:
        nonzeros = np.concatenate([[0], np.cumsum(self.entries.data != 0)])
        return cast(Array, np.diff(nonzeros[self.entries.indptr]) > 0)

    def peaks(self) -> tuple[Array, Array]:
        sizes, starts = np.abs(self.entries.data), self.entries.indptr
        by_row, by_column = np.zeros(self.shape[0]), np.zeros(self.shape[1])
        nonempty = np.diff(starts) > 0
        by_row[nonempty] = np.maximum.reduceat(sizes, starts[:-1][nonempty])
        np.maximum.at(by_column, self.entries.indices, sizes)
        return by_row, by_column

    def magnitudes(self) -> StoredMatrix:
        """The result shares the index arrays."""
        parts = np.abs(self.entries.data), self.entries.indices, self.entries.indptr
        return self.with_entries(sp.csr_array(parts, shape=self.shape))

    def scaled(self, row: Array | None, col: Array | None) -> StoredMatrix:
        """The result shares the index arrays."""
        values, columns, starts = (
            self.entries.data.copy(),
            self.entries.indices,
            self.entries.indptr,
        )
        if row is not None:
            values *= np.repeat(row, np.diff(starts))
        if col is not None:
            values *= col[columns]
        return self.with_entries(sp.csr_array((values, columns, starts), shape=self.shape))

    def shifted(self, shift: float | Array) -> StoredMatrix:
        diagonal = sp.diags_array(np.broadcast_to(shift, self.rows), format="csr")
        return self.with_entries(sp.csr_array(self.entries + diagonal))

    @property
    def most_gram_entries(self) -> float:
        by_rows = float(np.square(np.diff(self.entries.indptr), dtype=float).sum())
        return min(super().most_gram_entries, by_rows)

    def in_quickest_storage(self) -> StoredMatrix:
        is_full = self.entries.nnz > _DENSE_SHARE * self.rows * self.shape[1]
        return self.with_entries(self.to_dense()) if is_full else self

    @cached_property
    def _forecast(self) -> FillForecast:
        return FillForecast(self.entries)

    def factorize(self) -> Operator | None:
        return self._forecast.factorize()

    def factorization_pays(self, products: float) -> bool:
        return self._forecast.pays(products)

    # The fused kernels: each does in one pass over the matrix what `Operator` does in several.

    def takes(self, block: Array) -> bool:
        """Whether the compiled kernels can work on this block."""
        return self.compiled and block.dtype in self._block_types

    def sweep(
        self, source: Array, radii: Array, block: Array, ahead: Array, momentum: float
    ) -> Array:
        if not (self.takes(source) and source.shape[1] == LANES):
            return super().sweep(source, radii, block, ahead, momentum)
        norms = np.empty_like(radii)
        self._run(kernels.native.sweep, source, LANES, radii, block, ahead, norms, momentum)
        return norms

    def relax(self, block: Array, rhs: Array, other: Array, weight: float, step: float) -> None:
        if self.takes(block) and block.ndim == 2 and (width := block.shape[1]) % LANES == 0:
            self._run(kernels.native.relax, block, width, rhs, other, weight, step, width)
        else:
            super().relax(block, rhs, other, weight, step)

    def lanczos(self, recurrence: Recurrence, steps: int) -> tuple[Array, Array]:
        if not self.fuses(recurrence) or len(self._lanczos_ranges) > 2:
            return super().lanczos(recurrence, steps)
        alphas, betas = np.empty((2, steps))
        state = recurrence.for_kernel, recurrence.norm, recurrence.previous_norm
        done = kernels.native.lanczos_steps(self._double, *state, alphas, betas, steps)
        for beta in betas[:done].tolist():
            recurrence.turn(beta)
        return alphas[:done], betas[:done]

    def fuses(self, recurrence: Recurrence) -> bool:
        """Whether the compiled kernels can take its steps."""
        block = recurrence.current
        return (
            self.takes(block)
            and block.dtype == self.dtype
            and block.nbytes == _VECTOR_BYTES * self.rows
            and self.shape == (len(block),) * 2
        )

    def lanczos_product(self, recurrence: Recurrence) -> float:
        if not self.fuses(recurrence):
            return super().lanczos_product(recurrence)
        arguments = self._double, recurrence.for_kernel, recurrence.gain, recurrence.keep
        over_ranges(kernels.native.lanczos_product, self._lanczos_ranges, *arguments)
        return recurrence.total()

    def lanczos_shift(self, recurrence: Recurrence, alpha: float) -> float:
        if not self.fuses(recurrence):
            return super().lanczos_shift(recurrence, alpha)
        # This half is light, so it takes many more rows to be worth a thread.
        ranges = self._lanczos_ranges
        if self.rows < _ENTRIES_PER_THREAD * (len(ranges) - 1):
            ranges = [0, self.rows]
        arguments = self._double, recurrence.for_kernel, alpha / recurrence.norm
        over_ranges(kernels.native.lanczos_shift, ranges, *arguments)
        return recurrence.total()

    @cached_property
    def _lanczos_ranges(self) -> list[int]:
        edges = self.row_ranges(1)
        return [*sorted({edge - edge % CHUNK for edge in edges[:-1]}), self.rows]

    def chebyshev_steps(self, rhs: Array, weights: Array, centre: float) -> Array:
        """`relax` with each weight and the step weight / centre, from rhs / centre and zero.

        `rhs` is a contiguous vector, or a block with rows of 64 or 128 bytes, that it `takes`.
        """
        width, kernel = rhs.size // len(rhs), kernels.native.chebyshev
        current, other = empty_block(rhs.shape, rhs.dtype), empty_block(rhs.shape, rhs.dtype)
        np.divide(rhs, centre, out=current)
        other[...] = 0
        # Threads must meet after each step. One thread takes all the steps in one call.
        for run in weights[:, None] if self._is_threaded(width) else weights[None]:
            self._run(kernel, current, width, rhs, other, run, len(run), centre, width)
            if len(run) % 2:
                current, other = other, current
        return current

    @cached_property
    def _double(self) -> kernels.Csr:
        return kernels.csr_arrays(self.entries)

    @cached_property
    def _single(self) -> kernels.Csr:
        values = self._double.values.astype(self.single_dtype)
        # Denormal numbers are slow, and far below the rounding of a scaled matrix.
        reals = values.view(np.float32)
        reals[np.abs(reals) < 1e-20] = 0
        return self._double._replace(values=values)

    def row_ranges(self, width: int) -> list[int]:
        """The limits of ranges of rows with equal work, one for each thread worth waking."""
        if width not in self._row_ranges:
            starts = self._double.starts
            work = int(starts[-1] + 2 * self.rows) * -(-width // LANES)
            parts = work // _ENTRIES_PER_THREAD
            parts = min(parts, self._threads or thread_count()) if parts > 1 else 1
            cuts = [int(starts.searchsorted(starts[-1] * k // parts)) for k in range(1, parts)]
            self._row_ranges[width] = [0, *cuts, self.rows]
        return self._row_ranges[width]

    @cached_property
    def _is_small(self) -> bool:
        """Whether the kernel multiplies one vector on one thread."""
        return self.compiled and not self._is_threaded(1)

    def _is_threaded(self, width: int) -> bool:
        return len(self.row_ranges(width)) > 2

    def _like(self, block: Array) -> kernels.Csr:
        return self._single if block.dtype.char in "fF" else self._double

    def _run(self, kernel: Any, block: Array, width: int, *arguments: object) -> None:
        if len(block) != self.shape[1]:
            raise ValueError(f"a {self.shape} matrix cannot multiply {len(block)} rows")
        ranges = self._row_ranges.get(width) or self.row_ranges(width)
        over_ranges(kernel, ranges, self._like(block), np.ascontiguousarray(block), *arguments)
