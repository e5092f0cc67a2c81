"""Row-wise arithmetic on thin blocks in one pass. NumPy is slow along an axis of eight entries."""

from __future__ import annotations

import numpy as np

from optpc.linalg import kernels
from optpc.linalg.arrays import Array, empty_block, squared_row_norms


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
    if not _in_one_pass(factor, block, other_factor, other, out, squares):
        scaled = block * (factor[:, None] if isinstance(factor, np.ndarray) else factor)
        out[...] = scaled if other is None else scaled + other_factor * other
        if squares is not None:
            squares[...] = squared_row_norms(out)
    return out


def row_squares(block: Array) -> Array:
    """The squared norms of the rows, in double precision."""
    squares = np.empty(len(block))
    if _in_one_pass(1.0, block, 0.0, None, None, squares):
        return squares
    return squared_row_norms(block).astype(float, copy=False)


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


def _in_one_pass(
    factor: float | Array,
    block: Array,
    other_factor: float,
    other: Array | None,
    out: Array | None,
    squares: Array | None,
) -> bool:
    """Run the kernel, if it takes these arrays."""
    kind, shape = block.dtype.kind, block.shape
    reals = shape[1] * (2 if kind == "c" else 1)
    if kernels.native is None or reals % 4:
        return False
    blocks = []
    for array in (out, block, other):
        if array is not None:
            if not (
                array.shape == shape and array.flags.carray and array.dtype in _TYPES.get(kind, ())
            ):
                return False
            if kind == "c":
                array = array.view(array.real.dtype)
        blocks.append(array)
    scale = None
    if isinstance(factor, np.ndarray):
        if factor.shape != shape[:1] or factor.dtype.kind != "f":
            return False
        scale, factor = np.ascontiguousarray(factor, float), 1.0
    arguments = blocks[0], factor, scale, blocks[1], other_factor, blocks[2], squares
    kernels.native.mix_rows(*arguments, shape[0], reals // 4)
    return True


_TYPES = {"f": (np.dtype("d"), np.dtype("f")), "c": (np.dtype("D"), np.dtype("F"))}
