"""Whether the index arrays of a SciPy sparse matrix are sound.

SciPy's compiled routines and ours trust them, so a bad index would crash the interpreter.
SciPy's `check_format` covers only some formats, and rewrites the user's arrays.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from optpc.linalg.arrays import Array


def require_sound_structure(A: Any, name: str) -> None:
    find_fault = _CHECKS.get(A.format) if A.ndim == 2 else None
    if find_fault is not None and (fault := find_fault(A)):
        raise ValueError(
            f"{name} is a malformed {A.format.upper()} matrix: {fault}. Correct the code that "
            "built or changed its arrays."
        )


def _index_fault(indices: Array, count: int, kind: str) -> str:
    if indices.ndim != 1 or indices.dtype.kind not in "iu":
        return f"its {kind} indices are not a vector of integers"
    # Read as unsigned, a negative index is huge, so one pass finds both faults.
    unsigned = indices.view(indices.dtype.str.replace("i", "u"))
    if unsigned.size and unsigned.max() >= count:
        return f"it has the {kind} index {indices[unsigned.argmax()]}, and only {count} {kind}s"
    return ""


def _compressed_fault(A: Any) -> str:
    height, width = A.data.shape[1:] if A.format == "bsr" and A.data.ndim == 3 else (1, 1)
    if A.data.ndim != (3 if A.format == "bsr" else 1) or len(A.data) != len(A.indices):
        return "its data and its indices differ in length"
    if not (height and width) or A.shape[0] % height or A.shape[1] % width:
        return "its blocks do not tile it"
    m, n = A.shape[0] // height, A.shape[1] // width
    lines, count, kind = (n, m, "row") if A.format == "csc" else (m, n, "column")
    starts = A.indptr
    if starts.shape != (lines + 1,) or starts.dtype.kind not in "iu":
        return f"its indptr is not a vector of {lines + 1} integers"
    if starts[0] != 0 or starts[-1] > len(A.indices) or (starts[1:] < starts[:-1]).any():
        return f"its indptr does not rise from 0 to at most {len(A.indices)}"
    return _index_fault(A.indices[: starts[-1]], count, kind)


def _coordinates_fault(A: Any) -> str:
    if not A.row.shape == A.col.shape == A.data.shape:
        return "its data and its indices differ in length"
    return _index_fault(A.row, A.shape[0], "row") or _index_fault(A.col, A.shape[1], "column")


def _diagonals_fault(A: Any) -> str:
    fits = A.data.ndim == 2 and A.offsets.shape == (len(A.data),) and A.offsets.dtype.kind == "i"
    return "" if fits else "it has not one integer offset for each diagonal"


def _lists_fault(A: Any) -> str:
    if len(A.rows) != A.shape[0] or list(map(len, A.rows)) != list(map(len, A.data)):
        return "its data and its indices differ in length"
    return _index_fault(np.array([j for row in A.rows for j in row], int), A.shape[1], "column")


# A dictionary of keys is converted through the constructor of COO, which checks the indices.
_CHECKS = {
    **dict.fromkeys(("csr", "csc", "bsr"), _compressed_fault),
    "coo": _coordinates_fault,
    "dia": _diagonals_fault,
    "lil": _lists_fault,
}
