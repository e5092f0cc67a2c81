"""Row-wise arithmetic on blocks: arrays with one row for each unknown and a few columns."""

from __future__ import annotations

from ctypes import addressof, c_char
from math import prod
from typing import Any, TypeAlias, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
DenseOrSparse: TypeAlias = Any
"""A NumPy array or a SciPy sparse array. SciPy ships no types."""

EPSILON = float(np.finfo(float).eps)
LANES = 8
"""The block width that the compiled kernels hold in one register."""

_CACHE_LINE = 64
_ENTRIES_IN_A_ROW_BLOCK = 1 << 21


def aligned_block(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Like `numpy.empty`, but it starts on a cache line, so no row straddles two."""
    raw = np.empty(np.dtype(dtype).itemsize * prod(shape) + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -addressof(c_char.from_buffer(raw.data)) % _CACHE_LINE)


def empty_block(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An `aligned_block`, unless it is too small for a few passes over it to repay that."""
    return np.empty(shape, dtype) if prod(shape) < 1 << 13 else aligned_block(shape, dtype)


def uniform_noise(
    rows: int, dtype: np.dtype[Any], rng: np.random.Generator, width: int = LANES
) -> Array:
    """A block of unit variance. Uniform entries take a fraction of the time of Gaussian ones."""
    real = np.finfo(dtype).dtype
    block: Array = rng.random((rows, width * dtype.itemsize // real.itemsize), real)
    block -= 0.5
    block *= 12**0.5
    return block.view(dtype)


def densified(matrix: DenseOrSparse) -> Array:
    return cast(Array, matrix.toarray() if sp.issparse(matrix) else matrix)


def stored_values(matrix: DenseOrSparse) -> Array:
    return cast(Array, matrix.data if sp.issparse(matrix) else matrix)


def block_height(columns: int) -> int:
    """How many rows of a tall matrix to work on at a time."""
    return max(4 * columns, _ENTRIES_IN_A_ROW_BLOCK // columns)


def embed(part: Array, mask: Array, filler: float) -> Array:
    """A vector or block as long as the mask, with `part` in the rows that it selects."""
    whole = np.full((len(mask), *part.shape[1:]), filler, part.dtype)
    whole[mask] = part
    return whole


def in_double(block: DenseOrSparse) -> DenseOrSparse:
    return block.astype(complex if block.dtype.kind == "c" else float, copy=False)


def scale_rows(scale: Array, block: Array) -> Array:
    """diag(scale) @ block, for a vector or a block."""
    return scale * block if block.ndim == 1 else scale[:, None] * block


def squared_row_norms(block: Array) -> Array:
    if block.dtype.kind == "c":
        block = np.ascontiguousarray(block).view(block.real.dtype)
    return cast(Array, np.einsum("ij,ij->i", block, block))


def row_norms(block: Array) -> Array:
    return np.sqrt(squared_row_norms(block))


def inner(left: Array, right: Array) -> float:
    """The real part of tr(leftᴴ right), over this process's rows."""
    return float(np.vdot(left, right).real)


def column_inners(left: Array, right: Array) -> Array:
    """The real part of the diagonal of leftᴴ right, over this process's rows."""
    return cast(Array, np.einsum("ij,ij->j", left.conj(), right).real)


def norms(block: Array) -> Array:
    """The 2-norms of the columns, also where their squares leave the floating-point range."""
    # For one column the guards below would cost more than the sum.
    if block.shape[1] == 1 and 1e-280 < (square := np.vdot(block, block).real) < 1e280:
        return np.array([square**0.5])
    with np.errstate(over="ignore", invalid="ignore"):
        result = np.sqrt(column_inners(block, block))
        unsafe = ~((result > 1e-140) & (result < 1e140))
        if unsafe.any():
            sizes = np.abs(block[:, unsafe])
            peaks = sizes.max(axis=0)
            sizes /= np.where(peaks > 0, peaks, 1)
            result[unsafe] = peaks * np.sqrt(column_inners(sizes, sizes))
    return result


def adjoint(matrix: DenseOrSparse) -> DenseOrSparse:
    """The conjugate transpose, without a copy if the matrix is real."""
    return matrix.conj().T if matrix.dtype.kind == "c" else matrix.T
