"""The compiled kernels, or None without them, and a CSR matrix in the types that they take."""

from __future__ import annotations

import importlib
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from optpc.errors import warn_caller
from optpc.linalg.arrays import Array, DenseOrSparse, in_double


def _load(checkout: Path) -> Any:
    """The extension, unless it is missing, or the sources of an editable install have changed."""
    try:
        module = importlib.import_module("optpc.linalg._native")
    except ImportError:
        return None
    sources = sorted(checkout.glob("optpc/linalg/native/[!.]*.[ch]"))
    if sources and (checkout / "setup.py").exists():
        checksum = zlib.crc32(b"".join(path.read_bytes() for path in sources))
        # The kernels trust their arguments, so those of another version could crash.
        if getattr(module, "checksum", None) != str(checksum):
            warn_caller(
                "optpc's kernels were compiled from other sources, so NumPy does their work, more "
                f"slowly. In {checkout}, run: pip install -e .",
                UserWarning,
            )
            return None
    return module


native: Any = _load(Path(__file__).parents[2])

REMEDY = "Install GCC or Clang and Python's headers, and then optpc again; or install a wheel."
# From about so many entries on, the kernels save a tenth of a second of even an easy set-up.
_NOTICEABLE_ENTRIES = 100_000
_has_warned = False


def warn_if_missed(entries: int) -> None:
    """Say that the kernels are missing, the first time that a matrix is large enough to care."""
    global _has_warned
    if entries >= _NOTICEABLE_ENTRIES and not _has_warned:
        _has_warned = True
        # The result is as good as ever, so this is no ScalingWarning, which programs make an error.
        warn_caller(
            "optpc's kernels are not compiled, so it is several times slower on a matrix of this "
            f"size. {REMEDY}",
            UserWarning,
        )


class Csr(NamedTuple):
    starts: Array
    columns: Array
    values: Array
    is_complex: bool
    offsets: Array | None = None
    """Each column less its row, in 16 bits. Some kernels read these in place of the columns."""


def csr_pattern(matrix: DenseOrSparse) -> tuple[Array, Array]:
    return (
        np.ascontiguousarray(matrix.indptr, np.int64),
        np.ascontiguousarray(matrix.indices, np.int32),
    )


def csr_arrays(matrix: DenseOrSparse) -> Csr:
    """The matrix in double precision. Its arrays are copied only if their types differ."""
    values = np.ascontiguousarray(in_double(matrix.data))
    return Csr(*csr_pattern(matrix), values, values.dtype.kind == "c")
