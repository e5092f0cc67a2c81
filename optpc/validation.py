"""The one place where a user's matrix is checked and brought to double precision."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import EPSILON, Array, DenseOrSparse, adjoint, densified, in_double

OUT_OF_RANGE = (
    "the scales that A needs are beyond the range of double precision. Multiply A by a "
    "constant that brings its entries nearer to 1."
)


def as_array(A: Any, name: str) -> DenseOrSparse:
    """A as an ndarray or sparse matrix of any shape and dtype."""
    if isinstance(A, np.ma.MaskedArray) and np.ma.is_masked(A):
        raise ValueError(f"{name} has masked entries. Fill them, or drop their rows.")
    try:
        return A if sp.issparse(A) else np.asarray(A)
    except ValueError:
        raise TypeError(f"{name} is ragged. Give every row the same length.") from None


def as_numbers(A: Any, name: str = "A") -> DenseOrSparse:
    """A as an ndarray or sparse matrix of its own dtype and format. Its entries are not read."""
    matrix = as_array(A, name)
    if matrix.dtype.kind not in "biufc":
        what = f"an array of {matrix.dtype}" if matrix.ndim else f"a {type(A).__name__}"
        hint = " For a table of mixed types, try .astype(float)." if matrix.ndim == 2 else ""
        raise TypeError(
            f"{name} is {what}. Pass a NumPy array of numbers or a SciPy sparse matrix.{hint}"
        )
    if matrix.ndim != 2:
        raise ValueError(f"{name} has the shape {matrix.shape}. Pass a matrix with two dimensions.")
    if 0 in matrix.shape:
        raise ValueError(
            f"{name} is empty, with the shape {matrix.shape}. It needs a row and a column at least."
        )
    return matrix


def as_matrix(A: Any, name: str = "A") -> DenseOrSparse:
    """A as a float64 or complex128 ndarray or canonical CSR array, with finite entries.

    The result may share memory with A, and must not be written to.
    """
    matrix = as_numbers(A, name)
    with np.errstate(over="ignore"):
        matrix = in_double(matrix)
    if sp.issparse(matrix):
        matrix = sp.csr_array(matrix)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
    require_finite(matrix, name)
    return matrix


def require_finite(matrix: DenseOrSparse, name: str = "A", *, first_row: int = 0) -> None:
    finite = np.isfinite(matrix.data if sp.issparse(matrix) else matrix)
    if not finite.all():
        i, j = _position(matrix, int(finite.argmin()))
        raise ValueError(
            f"{name}[{first_row + i}, {j}] is {matrix[i, j]}. Replace every NaN and inf with a "
            f"number ({finite.size - np.count_nonzero(finite)} found)."
        )


def _position(matrix: DenseOrSparse, entry: int) -> tuple[int, int]:
    """The row and column of a stored entry of a dense or CSR matrix."""
    if sp.issparse(matrix):
        return int(matrix.indptr.searchsorted(entry, "right")) - 1, int(matrix.indices[entry])
    return cast("tuple[int, int]", divmod(entry, matrix.shape[1]))


def require_square(shape: tuple[int, ...]) -> None:
    if shape[0] != shape[1]:
        raise ValueError(
            f'A is {shape[0]} x {shape[1]}, not square, and side="symmetric" needs a Hermitian '
            'positive definite matrix. For least squares use side="right", or '
            "LeastSquaresPreconditioner."
        )


def positive_diagonal(diagonal: Array, first_row: int = 0) -> Array:
    """The real part of the diagonal of a matrix that should be positive definite."""
    bad = ~(diagonal.real > 0)
    if bad.any():
        local = int(bad.argmax())
        i = first_row + local
        raise ValueError(
            f"the diagonal entry A[{i}, {i}] is {diagonal[local]:g}, so A is not positive "
            'definite. Use side="both" for an indefinite or nonsymmetric system, or '
            'side="right" for least squares.'
        )
    return diagonal.real


def require_in_range(scales: Array) -> Array:
    """The scales, unless one of them has left the range of double precision."""
    if not (np.isfinite(scales).all() and (scales > 0).all()):
        raise ValueError(OUT_OF_RANGE)
    return scales


def require_bounded(unit: DenseOrSparse) -> None:
    """Refuse entries so far above a unit diagonal that products with them would overflow."""
    values = unit.data if sp.issparse(unit) else unit
    parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    if not all(part.min() > -1e100 and part.max() < 1e100 for part in parts):
        raise NotPositiveDefiniteError("an entry is far larger than the diagonal allows")


def as_columns(nullspace: Any, n: int) -> Array:
    """`nullspace=` as a dense block with a vector in each column."""
    if not sp.issparse(nullspace) and np.ndim(nullspace) == 1:
        nullspace = np.asarray(nullspace)[:, None]
    block = as_matrix(nullspace, "nullspace")
    if block.shape[0] != n:
        raise ValueError(
            f"nullspace has the shape {block.shape}, and A has {n} rows. Pass a vector of that "
            "length, or an array with one such vector in each column."
        )
    block = densified(block)
    if not block.any():
        raise ValueError("nullspace is all zeros. Pass vectors that A maps to zero, or none.")
    return block


def require_nonzero(active: Array) -> None:
    if not active.any():
        raise ValueError(
            "A is all zeros, so it has no condition number. Pass a matrix with a nonzero entry."
        )


def asymmetry_allowed(A: Any) -> float:
    """How far from Hermitian rounding may have left A, once it has a unit diagonal."""
    dtype = np.dtype(getattr(A, "dtype", float))
    rounding = 100 * float(np.finfo(dtype).eps) if dtype.kind in "fc" else 0
    # Without the ceiling, half precision would excuse errors of a tenth.
    return min(max(1e-10, rounding), 5e-3)


def hermitian_part(unit: DenseOrSparse, original: DenseOrSparse, allowed: float) -> DenseOrSparse:
    """`unit`, which is `original` with a unit diagonal, rid of any asymmetry from rounding."""
    # Two products tell an exactly Hermitian matrix, and need no transposed copy.
    probe = 2 + np.sin(np.arange(unit.shape[0]) ** 1.5)
    image = unit @ probe
    if np.abs(image - (unit.T @ probe).conj()).max() <= 64 * EPSILON:
        return unit
    skew = abs(unit - adjoint(unit))
    sizes = skew.data if sp.issparse(skew) else skew
    if sizes.max(initial=0) > allowed:
        i, j = _position(skew, int(sizes.argmax()))
        clash = "which is not real" if i == j else f"but A[{j}, {i}] is {original[j, i]:.12g}"
        raise ValueError(
            f"A is not Hermitian (symmetric): A[{i}, {j}] is {original[i, j]:.12g} {clash}. "
            'Use side="both" for a nonsymmetric system, '
            "or pass (A + A.conj().T) / 2 if the difference is noise."
        )
    return (unit + adjoint(unit)) / 2
