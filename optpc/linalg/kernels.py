"""A sparse matrix as the compiled kernels take it, and the choice between them and NumPy."""

from __future__ import annotations

import importlib
from functools import cached_property
from typing import Any, cast

import numpy as np

from optpc.linalg.arrays import LANES, Array, DenseOrSparse, empty_block
from optpc.linalg.threads import over_ranges, thread_count

try:
    native: Any = importlib.import_module("optpc.linalg._native")
except ImportError:
    native = None

# Waking a thread takes as long as about this many entries of a product.
_ENTRIES_PER_THREAD = 150_000


def csr_pattern(matrix: DenseOrSparse) -> tuple[Array, Array]:
    return (
        np.ascontiguousarray(matrix.indptr, np.int64),
        np.ascontiguousarray(matrix.indices, np.int32),
    )


def csr_arrays(matrix: DenseOrSparse) -> tuple[Array, Array, Array]:
    """The row starts, columns and values in the kernels' types, copied only if they differ."""
    return (*csr_pattern(matrix), np.ascontiguousarray(matrix.data, np.float64))


class CsrKernel:
    """Products of a CSR matrix of any shape with row-major blocks.

    The compiled path takes a real matrix with float32 or float64 blocks, and gives the
    same bits on any number of threads. `multiply` leaves all else to SciPy.
    """

    def __init__(self, matrix: DenseOrSparse, *, threads: int | None = None) -> None:
        self.matrix = matrix
        self.compiled = (
            native is not None and matrix.dtype == np.float64 and max(matrix.shape) < 2**31
        )
        self._threads = threads or thread_count()
        self._edges: dict[int, list[int]] = {}

    @cached_property
    def arrays(self) -> tuple[Array, Array, Array]:
        return csr_arrays(self.matrix)

    @cached_property
    def _single_arrays(self) -> tuple[Array, Array, Array]:
        starts, columns, values = self.arrays
        # Denormal numbers are slow, and far below the rounding of a scaled matrix.
        single = values.astype(np.float32)
        single[np.abs(single) < 1e-20] = 0
        return starts, columns, single

    def edges(self, width: int) -> list[int]:
        """Row ranges with equal work, one for each thread that is worth waking."""
        if width not in self._edges:
            starts, rows = self.arrays[0], self.matrix.shape[0]
            work = int(starts[-1] + 2 * rows) * -(-width // LANES)
            parts = max(1, min(self._threads, work // _ENTRIES_PER_THREAD))
            cuts = [int(starts.searchsorted(starts[-1] * k // parts)) for k in range(1, parts)]
            self._edges[width] = [0, *cuts, rows]
        return self._edges[width]

    def takes(self, block: Array) -> bool:
        return self.compiled and block.dtype.char in "fd" and block.dtype.isnative

    def _run(self, kernel: Any, block: Array, width: int, *arguments: object) -> None:
        if len(block) != self.matrix.shape[1]:
            raise ValueError(f"a {self.matrix.shape} matrix cannot multiply {len(block)} rows")
        arrays = self._single_arrays if block.dtype.char == "f" else self.arrays
        over_ranges(kernel, self.edges(width), arrays, np.ascontiguousarray(block), *arguments)

    def multiply(self, block: Array) -> Array:
        if not self.takes(block):
            return cast(Array, self.matrix @ block)
        width = 1 if block.ndim == 1 else block.shape[1]
        image = empty_block((self.matrix.shape[0], *block.shape[1:]), block.dtype)
        self._run(native.multiply, block, width, image, width)
        return image

    def sweep(
        self, source: Array, radii: Array, block: Array, ahead: Array, momentum: float
    ) -> Array:
        """`Operator.sweep` in one pass, for arrays of one type that it `takes`, LANES wide."""
        norms = np.empty_like(radii)
        self._run(native.sweep, source, LANES, radii, block, ahead, norms, momentum)
        return norms

    def relax(self, block: Array, rhs: Array, other: Array, weight: float, step: float) -> None:
        """`Operator.relax` in one pass, for a multiple of LANES columns.

        The first rows of `block` must be the matrix's own; any others follow them.
        """
        width = block.shape[1]
        self._run(native.relax, block, width, rhs, other, weight, step, width)

    def chebyshev(self, rhs: Array, weights: Array, centre: float) -> Array:
        """`relax` with each weight and the step weight / centre, from rhs / centre and zero.

        `rhs` is a contiguous vector, or a panel with rows of 64 or 128 bytes.
        """
        width = rhs.size // len(rhs)
        current, other = empty_block(rhs.shape, rhs.dtype), empty_block(rhs.shape, rhs.dtype)
        np.divide(rhs, centre, out=current)
        other[...] = 0
        # Threads must meet after each step. One thread takes all the steps in one call.
        for run in weights[:, None] if len(self.edges(width)) > 2 else weights[None]:
            self._run(native.chebyshev, current, width, rhs, other, run, len(run), centre, width)
            if len(run) % 2:
                current, other = other, current
        return current


def run_lanczos(
    matrix: object, scale: Array, state: Array, steps: int, *, inverse: bool
) -> tuple[Array, Array]:
    """`Operator.lanczos` without a return to Python between the steps."""
    alphas, betas = np.empty((2, steps))
    done = native.lanczos(matrix, inverse, np.ascontiguousarray(scale), state, alphas, betas, steps)
    return alphas[:done], betas[:done]
