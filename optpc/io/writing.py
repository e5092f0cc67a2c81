"""Dense vectors and blocks, such as scalings and solutions, in the format of a file's ending."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io
from numpy.typing import ArrayLike

from optpc.io.atomic import atomic_write
from optpc.io.contents import Array, as_matrix
from optpc.io.petsc_binary import write_vector

Blocks = Mapping[str, Array]


def write_arrays(
    path: str | os.PathLike[str],
    arrays: Mapping[str, ArrayLike],
    *,
    labels: Sequence[str] | None = None,
) -> None:
    """Write named vectors or blocks atomically, to full precision.

    A MAT-file has a variable for each array, and a PETSc file a Vec for each column. The other
    formats hold one table, with the arrays side by side. Below a shorter array, CSV has empty
    cells, and Matrix Market and .npy have zeros. Only CSV has room for `labels`, which name the
    rows in a first column.
    """
    ending = require_ending(path)
    if labels is not None and ending != ".csv":
        raise ValueError(f"only a CSV file can hold labels, not a {ending} file")
    blocks = {name: as_matrix(np.asarray(array)) for name, array in arrays.items()}
    with atomic_write(path) as stream:
        if labels is None:
            _WRITERS[ending](stream, blocks)
        else:
            _csv(stream, blocks, labels)


def require_ending(path: str | os.PathLike[str], known: Collection[str] = ()) -> str:
    """The file's ending, which must be one of `known`, by default those of `write_arrays`."""
    ending, known = Path(path).suffix.lower(), known or _WRITERS
    if ending not in known:
        raise ValueError(f"{path}: the ending chooses the format; use one of {', '.join(known)}")
    return ending


def _columns(blocks: Blocks) -> list[tuple[str, Array]]:
    return [
        (name if block.shape[1] == 1 else f"{name}_{k + 1}", column)
        for name, block in blocks.items()
        for k, column in enumerate(block.T)
    ]


def _side_by_side(blocks: Blocks) -> Array:
    rows = max(len(block) for block in blocks.values())
    return np.hstack([np.pad(block, ((0, rows - len(block)), (0, 0))) for block in blocks.values()])


def _matrix_market(stream: BinaryIO, blocks: Blocks) -> None:
    sizes = ", ".join(f"{name} ({len(block)} x {block.shape[1]})" for name, block in blocks.items())
    comment = f" Side by side: {sizes}"
    scipy.io.mmwrite(stream, _side_by_side(blocks), comment, precision=17, symmetry="general")


def _mat(stream: BinaryIO, blocks: Blocks) -> None:
    # SciPy seeks as it writes, which a pipe does not allow.
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, dict(blocks))
    # The header's text would otherwise carry the time of day.
    stream.write(b"MATLAB 5.0 MAT-file, written by optpc".ljust(116) + buffer.getvalue()[116:])


def _petsc(stream: BinaryIO, blocks: Blocks) -> None:
    # PETSc reads a whole file with one scalar type.
    dtype = np.result_type(*blocks.values())
    for _, column in _columns(blocks):
        write_vector(stream, column.astype(dtype))


def _npy(stream: BinaryIO, blocks: Blocks) -> None:
    table = _side_by_side(blocks)
    np.save(stream, table[:, 0] if table.shape[1] == 1 else table, allow_pickle=False)


def _csv(stream: BinaryIO, blocks: Blocks, labels: Sequence[str] | None = None) -> None:
    table = [
        [name, *(repr(value).strip("()") for value in column.tolist())]
        for name, column in _columns(blocks)
    ]
    if labels is not None:
        table.insert(0, ["name", *map(_without_formula, labels)])
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(zip_longest(*table, fillvalue=""))
    stream.write(text.getvalue().encode("utf-8", "replace"))


def _without_formula(label: str) -> str:
    """Text that no spreadsheet runs as a formula, even one that splits lines at semicolons."""
    label = "".join(c if c.isprintable() else " " for c in label)
    return re.sub(r'(^|;)(?=[ "]*[=+@-])', r"\1'", label)


_WRITERS: dict[str, Callable[[BinaryIO, Blocks], None]] = {
    ".mtx": _matrix_market,
    ".mat": _mat,
    ".petsc": _petsc,
    ".bin": _petsc,
    ".dat": _petsc,
    ".npy": _npy,
    ".csv": _csv,
}
