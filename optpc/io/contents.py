"""What a file holds, and the checks that all formats share in building it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from optpc.io.options import PastLimitError, ReadOptions
from optpc.printable import quoted
from optpc.spelling import option

Array = NDArray[Any]
_RHS_NAMES = ("b", "B", "rhs", "RHS", "y", "Y")


@dataclass(frozen=True)
class Contents:
    """A matrix, with what its file says besides."""

    matrix: Any
    rhs: Any = None
    column_names: tuple[str, ...] | None = None
    # If set, `read_matrix` warns that it left out the right-hand sides, and calls them this.
    rhs_description: str | None = None
    # The type in which the file holds the entries. `matrix` itself is in double precision.
    stored_as: np.dtype[Any] | None = None


def as_matrix(array: Any) -> Any:
    """A CSR array or a 2-D array of its own, in double precision. A vector becomes a column."""
    if array.dtype.kind not in "biufc":
        raise ValueError(f"the array holds {quoted(array.dtype)}, not numbers")
    dtype = np.complex128 if array.dtype.kind == "c" else np.float64
    with np.errstate(invalid="ignore", over="ignore"):
        if sp.issparse(array):
            matrix = sp.csr_array(array, dtype=dtype)
            matrix.sum_duplicates()
            return matrix
        if array.ndim > 2:
            raise ValueError(f"the array has the shape {array.shape}; a matrix has two dimensions")
        array = np.require(array, dtype, ["C", "W", "A", "E"])
    return array if array.ndim == 2 else array.reshape(-1, 1)


def mirrored(values: Any, symmetry: str) -> Any:
    """The entries across the diagonal from `values`."""
    if symmetry == "skew-symmetric":
        return -values
    return values.conj() if symmetry == "hermitian" else values


def from_entries(
    shape: tuple[int, int], rows: Array, columns: Array, values: Array | None, symmetry: str
) -> Any:
    """The whole matrix from its stored entries, counted from 0. A pattern has no `values`."""
    index = np.int32 if max(shape) < 2**31 else np.int64
    data = np.ones(len(rows)) if values is None else values
    where = rows.astype(index, copy=False), columns.astype(index, copy=False)
    stored = sp.csr_array((data, where), shape=shape)
    if values is None:
        stored.data[:] = 1
    return completed(stored, symmetry)


def completed(stored: Any, symmetry: str) -> Any:
    """The whole matrix from a canonical CSR array of what a file of this symmetry stores."""
    if symmetry == "general":
        return stored
    shape = stored.shape
    if shape[0] != shape[1]:
        raise ValueError(f"a matrix of {shape[0]} x {shape[1]} cannot be {symmetry}")
    if symmetry == "skew-symmetric" and stored.diagonal().any():
        at = np.flatnonzero(stored.diagonal())[0] + 1
        raise ValueError(f"the matrix should be {symmetry}, but entry ({at}, {at}) is not zero")
    below, above = triangles_held(stored)
    if not (below and above):
        return _with_mirror_image(stored, symmetry, is_lower=below)
    coo = stored.tocoo()
    missing = coo.row != coo.col
    missing[_stored_twice(coo, symmetry)] = False
    data = np.concatenate([coo.data, mirrored(coo.data[missing], symmetry)])
    where = np.concatenate([coo.row, coo.col[missing]]), np.concatenate([coo.col, coo.row[missing]])
    return sp.csr_array((data, where), shape=shape)


def triangles_held(stored: Any) -> tuple[bool, bool]:
    """Whether a canonical CSR array has entries below the diagonal, and whether above."""
    rows = np.flatnonzero(np.diff(stored.indptr))
    first, last = stored.indices[stored.indptr[rows]], stored.indices[stored.indptr[rows + 1] - 1]
    return bool((first < rows).any()), bool((last > rows).any())


def _with_mirror_image(stored: Any, symmetry: str, *, is_lower: bool) -> Any:
    """Joins the rows of the two triangles. A sum would drop the zeros that the file stores."""
    image = sp.csr_array(stored.T)
    image.data = mirrored(image.data, symmetry)
    lower = stored if is_lower else image
    own, others = np.diff(stored.indptr), np.diff(image.indptr)
    rows = np.flatnonzero(own if is_lower else others)
    has_diagonal = np.zeros_like(own)
    has_diagonal[rows] = lower.indices[lower.indptr[rows + 1] - 1] == rows
    lengths = own + others - has_diagonal
    size = int(lengths.sum(dtype=np.int64))
    index = stored.indices.dtype if size < 2**31 else np.dtype(np.int64)

    def places(count: Array, *, at_left: bool) -> Array:
        runs = np.column_stack([count, lengths - count] if at_left else [lengths - count, count])
        return np.repeat(np.tile([at_left, not at_left], len(lengths)), runs.ravel())

    of_image, of_stored = places(others, at_left=not is_lower), places(own, at_left=is_lower)
    # The two share the diagonal, where the stored entry comes last and so remains.
    data = np.empty(size, stored.dtype)
    data[of_image], data[of_stored] = image.data, stored.data
    image_indices = image.indices
    del image, lower
    indices = np.empty(size, index)
    indices[of_image], indices[of_stored] = image_indices, stored.indices
    pointers = np.concatenate([[0], np.cumsum(lengths)]).astype(index)
    return sp.csr_array((data, indices, pointers), shape=stored.shape)


def _stored_twice(coo: Any, symmetry: str) -> Array:
    """The entries whose mirror images are stored too, which must then agree with them."""
    n, row, col = coo.shape[0], coo.row.astype(np.int64), coo.col.astype(np.int64)
    _, here, there = np.intersect1d(row * n + col, col * n + row, return_indices=True)
    agree = np.isclose(coo.data[here], mirrored(coo.data[there], symmetry), rtol=1e-12, atol=0)
    wrong = here[~agree & (here != there)]
    if len(wrong):
        i, j = row[wrong[0]] + 1, col[wrong[0]] + 1
        raise ValueError(
            f"the matrix should be {symmetry}, but entries ({i}, {j}) and ({j}, {i}) are both "
            "stored and disagree. Store one triangle, or declare the matrix general"
        )
    return here


def expand_pointers(pointers: Array, count: int, indices: Array, bound: int) -> Array:
    """The column of each entry of a compressed-column matrix, once its structure is checked."""
    if pointers.dtype.kind not in "iu" or indices.dtype.kind not in "iu":
        raise ValueError("the file is damaged: its indices are not integers")
    pointers = pointers.astype(np.int64)
    if (
        pointers.shape != (count + 1,)
        or pointers[0] != 0
        or indices.shape != (pointers[-1],)
        or (pointers[1:] < pointers[:-1]).any()
    ):
        raise ValueError("the file is damaged: its pointers do not match its number of entries")
    if len(indices) and not 0 <= indices.min() <= indices.max() < bound:
        raise ValueError(f"the file is damaged: an index lies outside the matrix's size, {bound}")
    return np.repeat(np.arange(count), np.diff(pointers))


def from_columns(shape: tuple[int, int], pointers: Array, rows: Array, values: Array) -> Any:
    """A sparse matrix from compressed columns, which may have spare room at their end."""
    used = max(int(pointers[-1]), 0) if len(pointers) and pointers.dtype.kind in "iu" else 0
    columns = expand_pointers(pointers, shape[1], rows[:used], shape[0])
    if len(values) < used:
        raise ValueError(f"the file is damaged: it has {len(values)} values for {used} entries")
    matrix = from_entries(shape, rows[:used], columns, as_matrix(values[:used])[:, 0], "general")
    is_single = values.dtype.char in "fF" and matrix.nnz == used
    return matrix.astype(values.dtype.char) if is_single else matrix


def complex_from(real: Array, imaginary: Array) -> Array:
    """Unlike real + 1j * imaginary, this keeps an infinite part from spoiling the other."""
    values = real.astype(np.complex128)
    values.imag = imaginary
    return values


def listing(names: Sequence[str]) -> str:
    return ", ".join(map(quoted, names[:12])) + ", ..." * (len(names) > 12)


def choose(arrays: Mapping[str, Any], options: ReadOptions) -> Contents:
    """The matrix among a file's named arrays. A string stands for why one cannot be read."""
    name = (
        _find(arrays, options.name) if options.name else _default_array(arrays, options.wants_rhs)
    )
    matrix = as_matrix(arrays[name])
    contents = Contents(matrix, stored_as=arrays[name].dtype)
    if options.target is not None:
        rhs = as_matrix(arrays[_find(arrays, str(options.target))])
        return replace(contents, rhs=fit_rows(rhs, matrix.shape[0]))
    parent = name[: name.rfind(".") + 1]
    for sibling in _RHS_NAMES:
        shape = getattr(arrays.get(parent + sibling), "shape", ())
        fits = shape[:1] == matrix.shape[:1] or shape == (1, matrix.shape[0])
        if fits and len(shape) <= 2 and parent + sibling != name and not options.wants_rhs:
            rhs = as_matrix(arrays[parent + sibling])
            return replace(contents, rhs=fit_rows(rhs, matrix.shape[0]))
    return contents


def fit_rows(rhs: Any, rows: int) -> Any:
    """Right-hand sides as columns of the given length; a single one may be stored as a row."""
    if rhs.shape == (1, rows):
        return rhs.T
    if rhs.shape[0] != rows:
        raise ValueError(
            f"the right-hand sides are {rhs.shape[0]} x {rhs.shape[1]}, and the matrix has "
            f"{rows} rows. Store each right-hand side as a column of that length"
        )
    return rhs


def _find(arrays: Mapping[str, Any], name: str) -> str:
    found = [name] if name in arrays else [key for key in arrays if key.endswith("." + name)]
    if len(found) != 1:
        raise ValueError(f"no one array is named {quoted(name)}; there are {listing([*arrays])}")
    if isinstance(reason := arrays[found[0]], str):
        raise ValueError(f"{quoted(found[0])} is {reason}")
    return found[0]


def _default_array(arrays: Mapping[str, Any], wants_rhs: bool) -> str:
    shapes = {key: array.shape for key, array in arrays.items() if not isinstance(array, str)}
    if not shapes:
        reasons = "".join(f"; {quoted(key)} is {why}" for key, why in [*arrays.items()][:5])
        raise ValueError(f"the file holds no array of numbers{reasons}")
    usual = ("Problem.b", *_RHS_NAMES) if wants_rhs else ("Problem.A",)
    found = [key for key in usual if key in shapes]
    if not found:
        # Matrices come before vectors, and those before scalars.
        extents = {key: min(sum(n > 1 for n in shape), 2) for key, shape in shapes.items()}
        least = min(max(extents.values()), 1 if wants_rhs else 2)
        found = [key for key in shapes if extents[key] >= least]
    if len(found) > 1:
        raise ValueError(
            f"the file holds several arrays: {listing(found)}. "
            f"Choose one, as in {option('name', found[0])}"
        )
    return found[0]


@contextmanager
def damage_reported(what: str) -> Iterator[None]:
    """Turn any error of another library's parser into a `ValueError` about a damaged file."""
    try:
        yield
    except (MemoryError, PastLimitError):
        raise
    except Exception as error:
        raise ValueError(f"{what} is truncated or damaged ({quoted(error, 120)})") from error
