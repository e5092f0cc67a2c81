"""A sparse matrix in CSR form, on the compiled kernels where they apply."""

from __future__ import annotations

from copy import copy
from functools import cached_property, partial
from math import prod
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from optpc.blocks import block_jacobi, checked_groups
from optpc.blocks.grouping import factoring_bytes
from optpc.linalg import kernels
from optpc.linalg.arrays import EPSILON, LANES, Array, DenseOrSparse, empty_block
from optpc.linalg.fill import FillForecast
from optpc.linalg.memory import fits
from optpc.linalg.operators import Operator
from optpc.linalg.recurrence import CHUNK, Recurrence
from optpc.linalg.threads import Shares, in_team, shares_for, thread_count
from optpc.matrices.base import Product, in_real_parts
from optpc.matrices.stored import LARGEST_UNIT_ENTRY, StoredMatrix

# Waking a thread takes as long as about this many entries of a product.
_ENTRIES_PER_THREAD = 100_000
# Threads that are awake still have to meet after each step.
_STEPS_THAT_SHARE_A_WAKING = 8
_ENTRIES_AT_ONCE = 10**9
_ENTRIES_BEYOND_CACHES = 2_000_000
_BLOCK_SIZE = 64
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
            self.is_bound_by_memory = given.nnz >= _ENTRIES_BEYOND_CACHES
        self._threads = threads
        self._shares: dict[int, Shares] = {}

    def with_entries(self, entries: DenseOrSparse) -> StoredMatrix:
        if sp.issparse(entries):
            return self.derived(SparseMatrix(entries, threads=self._threads))
        return super().with_entries(entries)

    def multiply(self, block: Array) -> Array:
        if block.shape == self.shape[1:] and block.dtype == self.dtype and self._is_small:
            # A solver's step on a small matrix takes no longer than the checks below.
            image = np.empty(self.rows, self.dtype)
            kernels.native.multiply(self.rows, self._double, np.ascontiguousarray(block), image, 1)
            return image
        if self.compiled and self.dtype.kind == "c" and not self.takes(block):
            block = block.astype(complex)
        if self.compiled and self.dtype.kind == "f" and block.dtype.kind == "c":
            return in_real_parts(self.multiply, block)
        if not self.takes(block):
            return cast(Array, self.entries @ block)
        width = 1 if block.ndim == 1 else block.shape[1]
        image = empty_block((self.rows, *block.shape[1:]), block.dtype)
        self._run(kernels.native.multiply, block, 1, image, width)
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

    def _with_values(self, values: Array) -> StoredMatrix:
        """The matrix with other entries in the same places. It shares the index arrays."""
        # SciPy's constructor would check those again, for the time of several small products.
        entries = copy(self.entries)
        entries.data = values
        return self.with_entries(entries)

    def magnitudes(self) -> StoredMatrix:
        return self._with_values(np.abs(self.entries.data))

    def multiply_magnitudes(self, vector: Array) -> Array:
        if not self.compiled or self.dtype.kind == "c":
            return super().multiply_magnitudes(vector)
        image = np.empty(self.rows)
        self._run(kernels.native.multiply_magnitudes, np.asarray(vector, float), 1, image)
        return image

    def scaled(self, row: Array | None, col: Array | None) -> StoredMatrix:
        row = np.ones(self.rows) if row is None else row
        col = np.ones(self.shape[1]) if col is None else col
        entries = self.entries
        if self.compiled and not (np.iscomplexobj(row) or np.iscomplexobj(col)):
            assert (*row.shape, *col.shape) == self.shape
            values = np.empty_like(self._double.values)
            scales = np.ascontiguousarray(row, float), np.ascontiguousarray(col, float)
            in_team(kernels.native.scale_entries, self.shares(1), self._double, *scales, values)
        else:
            values = entries.data * np.repeat(row, np.diff(entries.indptr))
            values = values * col[entries.indices]
        return self._with_values(values)

    def is_plainly_hermitian(self) -> bool:
        limits, work = (4 * EPSILON, LARGEST_UNIT_ENTRY), np.empty(self.rows, np.int64)
        if self.compiled and kernels.native.is_hermitian(self._double, *limits, work):
            return True
        return super().is_plainly_hermitian()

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

    def block_inverse(self) -> Product | None:
        size = min(self.rows, _BLOCK_SIZE)
        if not fits(2 * factoring_bytes(self.rows * size, size, self.dtype)):
            return None
        return block_jacobi(self.entries, checked_groups(_BLOCK_SIZE, self.entries)).apply

    # The fused kernels: each does in one pass over the matrix what `Operator` does in several.

    def takes(self, block: Array) -> bool:
        """Whether the compiled kernels can work on this block."""
        return self.compiled and block.dtype in self._block_types

    def _takes_lanes(self, block: Array) -> bool:
        return self.takes(block) and block.shape == (self.rows, LANES) and block.flags.c_contiguous

    def energy(self, block: Array) -> float:
        if not self._takes_lanes(block):
            return super().energy(block)
        return float(self._run(kernels.native.energies, block, 1, np.empty(self.rows // CHUNK + 1)))

    def sweep(
        self, source: Array, radii: Array, block: Array, ahead: Array, momentum: float
    ) -> Array:
        if not self._takes_lanes(source):
            return super().sweep(source, radii, block, ahead, momentum)
        return self.sweeps(source, radii, block, ahead, np.array([momentum], float))

    def sweeps(
        self, ahead: Array, radii: Array, block: Array, spare: Array, momenta: Array
    ) -> Array:
        if not self._takes_lanes(ahead):
            return super().sweeps(ahead, radii, block, spare, momenta)
        norms, steps = np.empty_like(radii), len(momenta)
        self._run(kernels.native.sweeps, ahead, steps, radii, block, spare, norms, momenta, steps)
        return norms

    def _relaxes(self, block: Array) -> bool:
        """One column, a row of one or two cache lines, or a multiple of `LANES`."""
        width = prod(block.shape[1:])
        is_whole = width == 1 or width % LANES == 0 or width * block.itemsize == 64
        return is_whole and self.takes(block) and block.flags.c_contiguous

    def relax(self, block: Array, rhs: Array, other: Array, weight: float, step: float) -> None:
        if self._relaxes(block):
            self.relaxations(block, rhs, other, np.array([weight], float), step / weight)
        else:
            super().relax(block, rhs, other, weight, step)

    def relaxations(
        self, block: Array, rhs: Array, other: Array, weights: Array, share: float
    ) -> Array:
        if not self._relaxes(block):
            return super().relaxations(block, rhs, other, weights, share)
        width, rhs = prod(block.shape[1:]), np.ascontiguousarray(rhs, block.dtype)
        for run in self.in_runs(weights, width):
            steps = len(run)
            self._run(
                kernels.native.relaxations, block, steps, rhs, other, run, steps, share, width
            )
            if steps % 2:
                block, other = other, block
        return block

    def fuses(self, recurrence: Recurrence) -> bool:
        """Whether the compiled kernels can take its steps."""
        block = recurrence.current
        shape = self.rows, self.lanczos_starts // (2 if recurrence.is_rounded else 1)
        is_square = self.rows == self.shape[1]
        return self.compiled and is_square and (block.shape, block.dtype) == (shape, self.dtype)

    def _for_run(self, recurrence: Recurrence) -> kernels.Csr:
        return self._single if recurrence.is_rounded else self._double

    def lanczos(self, recurrence: Recurrence, steps: int) -> tuple[Array, Array]:
        if not self.fuses(recurrence):
            return super().lanczos(recurrence, steps)
        steps = min(steps, 1 + _ENTRIES_AT_ONCE // self._work)
        arguments = self.shares(1, steps), self._for_run(recurrence)
        kernel = partial(in_team, kernels.native.lanczos_steps, *arguments)
        return recurrence.advance_by(kernel, steps)

    def lanczos_product(self, recurrence: Recurrence) -> float:
        if not self.fuses(recurrence):
            return super().lanczos_product(recurrence)
        matrix = self._for_run(recurrence)
        return float(kernels.native.lanczos_product(matrix, recurrence.for_kernel))

    def lanczos_shift(self, recurrence: Recurrence, alpha: float) -> float:
        if not self.fuses(recurrence):
            return super().lanczos_shift(recurrence, alpha)
        matrix = self._for_run(recurrence)
        return float(kernels.native.lanczos_shift(matrix, recurrence.for_kernel, alpha))

    @cached_property
    def _double(self) -> kernels.Csr:
        return kernels.csr_arrays(self.entries)

    @cached_property
    def _single(self) -> kernels.Csr:
        double, offsets = self._double, None
        values = np.empty(len(double.values), self.single_dtype)
        in_team(kernels.native.round_entries, self.shares(1), double, values)
        if self.is_bound_by_memory:
            offsets = np.empty(len(values), np.int16)
            offsets = offsets if kernels.native.find_offsets(double, offsets) else None
        return kernels.Csr(double.starts, double.columns, values, double.is_complex, offsets)

    @cached_property
    def _work(self) -> int:
        """That of a product with up to `LANES` columns, in entries."""
        return len(self._double.values) + 2 * self.rows + 1

    def in_runs(self, weights: Array, width: int) -> list[Array]:
        """The weights of many steps, in runs that are short enough for Ctrl-C to get through."""
        most = 1 + _ENTRIES_AT_ONCE // (self._work * (1 + width // LANES))
        return [weights[first : first + most] for first in range(0, len(weights), most)]

    def shares(self, width: int, steps: int = 1) -> Shares:
        """The rows, cut for as many threads as are worth waking for so many steps."""
        passes = -(-width // LANES) * min(steps, _STEPS_THAT_SHARE_A_WAKING)
        threads = passes * self._work // _ENTRIES_PER_THREAD
        if threads < 2:
            return self.rows
        threads = min(threads, self._most_threads)
        if threads not in self._shares:
            self._shares[threads] = shares_for(threads, self._double.starts, CHUNK)
        return self._shares[threads]

    @cached_property
    def _most_threads(self) -> int:
        return self._threads or thread_count()

    @cached_property
    def _is_small(self) -> bool:
        """Whether the kernel multiplies one vector on one thread."""
        return self.compiled and isinstance(self.shares(1), int)

    def _like(self, block: Array) -> kernels.Csr:
        return self._single if block.dtype.char in "fF" else self._double

    def _run(self, kernel: Any, block: Array, steps: int, *arguments: object) -> Any:
        if len(block) != self.shape[1]:
            raise ValueError(f"a {self.shape} matrix cannot multiply {len(block)} rows")
        shares = self.shares(block.shape[1] if block.ndim > 1 else 1, steps)
        return in_team(kernel, shares, self._like(block), np.ascontiguousarray(block), *arguments)
