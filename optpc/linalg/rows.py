"""Row-wise arithmetic on thin blocks in one pass. NumPy is slow along an axis of eight entries."""

from __future__ import annotations

import numpy as np

from optpc.linalg import kernels
from optpc.linalg.arrays import Array, empty_block, squared_row_norms

SAFE_SQUARE = 1e250
"""Between this and its reciprocal, a sum of squares has neither overflowed nor underflowed."""


def mix_rows(
    factor: float | Array,
    block: Array,
    other_factor: float = 0.0,
    other: Array | None = None,
    *,
    out: Array | None = None,
    squares: Array | None = None,
) -> Array:
    """factor * block + other_factor * other, where `factor` is a number or has one for each row.

    The blocks may differ in precision, and `out` may be one of them. `squares`, a vector of
    doubles, gets the squared norms of the rows of the result.
    """
    if out is None:
        out = empty_block(
            block.shape, block.dtype if other is None else np.result_type(block, other)
        )
    scale, number = (factor, 1.0) if isinstance(factor, np.ndarray) else (None, factor)
    native = kernels.native
    if not (native and native.mix_rows(out, number, scale, block, other_factor, other, squares)):
        scaled = block * (number if scale is None else scale[:, None])
        out[...] = scaled if other is None else scaled + other_factor * other
        if squares is not None:
            squares[...] = squared_row_norms(out)
    return out


def row_squares(block: Array) -> Array:
    """The squared norms of the rows, in double precision."""
    squares = np.empty(len(block))
    if kernels.native and kernels.native.mix_rows(None, 1.0, None, block, 0.0, None, squares):
        return squares
    return squared_row_norms(block).astype(float, copy=False)


def are_in_range(*squares: Array) -> bool:
    return all(part.min() > 1 / SAFE_SQUARE and part.max() < SAFE_SQUARE for part in squares)


def finish_relaxing(
    image: Array, block: Array, rhs: Array, other: Array, weight: float, step: float
) -> None:
    """`Operator.relax`, given the product `image`, which it may overwrite."""
    arrays = image, block, rhs, other
    if (
        kernels.native is not None
        and other.dtype in (float, complex)
        and all((a.shape, a.dtype) == (other.shape, other.dtype) and a.flags.carray for a in arrays)
    ):
        kernels.native.finish_relaxing(*arrays, weight, step, other.nbytes // 8)
        return
    np.subtract(rhs, image, out=image)
    image *= step
    other *= 1 - weight
    other += image
    other += np.multiply(block, weight, out=image)
