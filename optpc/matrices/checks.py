"""The checks of a user's array or sparse matrix, each with an error that names the remedy."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from optpc.errors import WrongSideError
from optpc.linalg.arrays import Array, DenseOrSparse, in_double, stored_values
from optpc.matrices.sparse_structure import require_sound_structure
from optpc.spelling import option


def as_array(A: Any, name: str) -> DenseOrSparse:
    """A as an ndarray or a sound sparse matrix, of any shape and dtype."""
    if sp.issparse(A):
        require_sound_structure(A, name)
        return A
    if isinstance(A, np.ma.MaskedArray) and np.ma.is_masked(A):
        raise ValueError(f"{name} has masked entries. Fill them, or drop their rows.")
    try:
        return np.asarray(A)
    except ValueError:
        raise TypeError(f"{name} is ragged. Give every row the same length.") from None


def as_numbers(A: Any, name: str = "A") -> DenseOrSparse:
    """A as a matrix of its own dtype and format. Its values are not read."""
    matrix = as_array(A, name)
    if matrix.dtype.kind not in "biufc":
        what = f"an array of {matrix.dtype}" if matrix.ndim else f"a {type(A).__name__}"
        hint = " For a table of mixed types, try .astype(float)." if matrix.ndim == 2 else ""
        raise TypeError(
            f"{name} is {what}. Pass a NumPy array of numbers or a SciPy sparse matrix.{hint}"
        )
    if matrix.ndim != 2:
        raise ValueError(f"{name} has the shape {matrix.shape}. Pass a matrix with two dimensions.")
    require_entries(matrix.shape, name)
    return matrix


def as_columns(values: Any, rows: int, name: str) -> tuple[DenseOrSparse, bool]:
    """A two-dimensional view or CSC array, and whether it was a vector. Nothing wide is copied."""
    array = as_array(values, name)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} holds {array.dtype}, and is not an array of numbers. Pass one that is."
        )
    if array.ndim not in (1, 2) or array.shape[0] != rows:
        raise ValueError(
            f"{name} has the shape {array.shape}. Pass a vector of length {rows}, or an array "
            f"with {rows} rows and one such vector in each column."
        )
    columns = array.reshape((rows, 1)) if array.ndim == 1 else array
    if sp.issparse(columns):
        columns = sp.csc_array(columns)
        if not np.isfinite(columns.data).all():
            require_finite(sp.csr_array(columns), name)
    else:
        # A finite sum shows that every entry is finite, without a mask as large as the block.
        with np.errstate(over="ignore", invalid="ignore"):
            suspect = not np.isfinite(columns.sum())
        if suspect:
            require_finite(columns, name)
    return columns, array.ndim == 1


def require_entries(shape: tuple[int, int], name: str) -> None:
    if 0 in shape:
        raise ValueError(
            f"{name} is empty, with the shape {shape}. It needs a row and a column at least."
        )


def checked_entries(matrix: Any, name: str) -> DenseOrSparse:
    """A float64 or complex128 ndarray or canonical CSR array, with finite entries.

    A sparse `matrix` must have passed `as_array`. The result may share its memory.
    """
    with np.errstate(over="ignore"):
        if not sp.issparse(matrix):
            matrix = in_double(as_numbers(matrix, name))
        else:
            # Duplicates are summed in the conversion, so it comes after the cast.
            matrix = sp.csr_array(in_double(matrix))
            # SciPy's own routines and ours both want plain C arrays.
            for part in ("data", "indices", "indptr"):
                if not (flags := getattr(matrix, part).flags).c_contiguous or not flags.aligned:
                    setattr(matrix, part, getattr(matrix, part).copy())
            if not matrix.has_canonical_format:
                matrix = matrix.copy()
                matrix.sum_duplicates()
    require_finite(matrix, name)
    return matrix


def require_finite(matrix: DenseOrSparse, name: str = "A", *, first_row: int = 0) -> None:
    finite = np.isfinite(stored_values(matrix))
    if not finite.all():
        i, j = position(matrix, int(finite.argmin()))
        raise ValueError(
            f"{name}[{first_row + i}, {j}] is {matrix[i, j]}. Replace every NaN and inf with a "
            f"number ({finite.size - np.count_nonzero(finite)} found)."
        )


def position(matrix: DenseOrSparse, entry: int) -> tuple[int, int]:
    """The row and column of a stored entry of a dense or CSR matrix."""
    if sp.issparse(matrix):
        return int(matrix.indptr.searchsorted(entry, "right")) - 1, int(matrix.indices[entry])
    return cast("tuple[int, int]", divmod(entry, matrix.shape[1]))


def require_square(shape: tuple[int, ...]) -> None:
    if shape[0] != shape[1]:
        raise ValueError(
            f"A is {shape[0]} x {shape[1]}, not square, and {option('side', 'symmetric')} needs a "
            f"Hermitian positive definite matrix. For least squares use {option('side', 'right')}, "
            "or LeastSquaresPreconditioner."
        )


def positive_diagonal(diagonal: Array, first_row: int = 0) -> Array:
    """The real part of the diagonal of a matrix that should be positive definite."""
    bad = ~(diagonal.real > 0)
    if bad.any():
        local = int(bad.argmax())
        i = first_row + local
        raise WrongSideError(
            f"the diagonal entry A[{i}, {i}] is {diagonal[local]:g}, so A is not positive "
            "definite.",
            f"Use {option('side', 'both')} for an indefinite or nonsymmetric system, or "
            f"{option('side', 'right')} for least squares.",
        )
    return diagonal.real
