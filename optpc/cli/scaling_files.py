"""Scalings in files: with their proof in an archive, or the scales alone in a plain format."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from math import nan
from pathlib import Path
from typing import Any

import numpy as np

from optpc.certificate import Side
from optpc.cli.matrices import may_be_definite
from optpc.io.reading import read_matrix
from optpc.io.writing import require_ending, write_arrays
from optpc.linalg.arrays import Array, DenseOrSparse, densified
from optpc.scaling import BlockScaling, Scaling

PLAIN = "plain file"
"""The `method` of scales that come with no claims."""
_ARCHIVE_ENDINGS = (".npz", ".optpc")


def require_format(name: str, *, with_blocks: bool = False) -> None:
    if Path(name).suffix.lower() not in _ARCHIVE_ENDINGS:
        if with_blocks:
            raise ValueError(
                f"{name}: only .npz can hold a scaling with --blocks. Use that ending."
            )
        try:
            require_ending(name)
        except ValueError as error:
            raise ValueError(f"{error}, or .npz to keep the proof") from None


def write(name: str, scaling: Scaling, column_names: Sequence[str] | None) -> str:
    """Write the file, and say what it holds."""
    ending = Path(name).suffix.lower()
    if ending in _ARCHIVE_ENDINGS:
        scaling.save(name)
        return "the scales and " + ("the proof" if scaling.certificate else "the figures")
    labels = column_names if ending == ".csv" else None
    write_arrays(name, {"row": scaling.row, "col": scaling.col}, labels=labels)
    return "the scales, row and col"


def read(name: str, A: DenseOrSparse) -> Scaling:
    """The scaling in a file, which must have the sizes of A."""
    if Path(name).suffix.lower() in _ARCHIVE_ENDINGS or _is_archive(name):
        scaling = Scaling.load(name)
    else:
        row, col = _read_plain(name)
        fits = (len(row), len(col)) == A.shape
        scaling = unproven(_side_of(row, col, A) if fits else "both", row, col)
    if (shape := scaling.shape) != A.shape:
        raise ValueError(
            f"{name} scales a matrix of {shape[0]} x {shape[1]}, and this one is {A.shape[0]} x "
            f"{A.shape[1]}. Give the matrix, and the flags for reading it, that it was made from."
        )
    return scaling


def unproven(side: Side, row: Array, col: Array) -> Scaling:
    """Scales of which nothing is known."""
    return Scaling(
        side=side,
        row=row,
        col=col,
        cond=nan,
        cond_baseline=nan,
        cond_before=1.0,
        lower_bound=1.0,
        certificate=None,
        converged=False,
        status="nothing is claimed",
        method=PLAIN,
        iterations=0,
        seconds=0.0,
        history=(),
    )


def arrays(scaling: Scaling) -> dict[str, Any]:
    """The scales for a JSON report, under the names that they have in an archive."""
    if isinstance(scaling, BlockScaling):
        values = scaling.block_values
        # JSON has no complex numbers, so each becomes a pair.
        factor = values.view(float).reshape(-1, 2) if values.dtype.kind == "c" else values
        return {"blocks": scaling.blocks, "factor": factor}
    return {"row": scaling.row, "col": scaling.col}


def figures(scaling: Scaling) -> dict[str, Any]:
    """Every field that is no array, for a JSON report."""
    arrays = ("row", "col", "phases", "labels", "block_values")
    bulky = (*arrays, "matrix_shape", "certificate", "history")
    plain = {f.name: getattr(scaling, f.name) for f in fields(scaling) if f.name not in bulky}
    return {**plain, "gap": scaling.gap, "proof": scaling.certificate is not None}


def _is_archive(name: str) -> bool:
    if not Path(name).is_file() or Path(name).suffix.lower() == ".zip":
        return False
    with Path(name).open("rb") as stream:
        return stream.read(4) == b"PK\x03\x04"


def _read_plain(name: str) -> tuple[Array, Array]:
    ending = Path(name).suffix.lower()
    try:
        if ending in (".mat", ".petsc", ".bin", ".dat"):
            names = ("row", "col") if ending == ".mat" else ("Vec1", "Vec2")
            blocks = [read_matrix(name, name=key, return_rhs=False) for key in names]
            vectors = [densified(block).ravel() for block in blocks if 1 in block.shape]
        else:
            table: dict[str, Any] = {"columns": "row,col", "missing": "zero"}
            block = read_matrix(name, return_rhs=False, **(table if ending == ".csv" else {}))
            columns: Any = densified(block).T if block.shape[1] == 2 else []
            # For a rectangular matrix the shorter of the two columns was padded with zeros.
            vectors = [np.trim_zeros(column, "b") for column in columns]
    except ValueError as error:
        # The reader's remedy is cut off, because the flags it names apply to the matrix's file.
        finding = str(error).removeprefix(f"{name}: ").partition(". ")[0]
        raise ValueError(f"{name} is no scaling as optpc scale writes one: {finding}") from None
    if len(vectors) != 2:
        raise ValueError(f"{name} is no scaling: it should hold two vectors, row and col.")
    for key, vector in zip(("row", "col"), vectors, strict=True):
        bad = ~(np.isfinite(vector) & (vector.real > 0) & (vector.imag == 0))
        if bad.any():
            at = int(bad.argmax())
            raise ValueError(f"{name}: {key} {at + 1} is {vector[at]:g}. A scale must be positive.")
    return np.array(vectors[0].real), np.array(vectors[1].real)


def _side_of(row: Array, col: Array, A: DenseOrSparse) -> Side:
    if np.array_equal(row, col) and may_be_definite(A):
        return "symmetric"
    return "right" if (row == 1).all() else "left" if (col == 1).all() else "both"
