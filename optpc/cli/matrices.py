"""The user's matrix: read it, describe it, and scale it on the side that suits it."""

from __future__ import annotations

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from optpc.cli.console import Console, counted
from optpc.errors import WrongSideError
from optpc.io.contents import Contents
from optpc.io.reading import read_matrix, read_system
from optpc.linalg.arrays import Array, DenseOrSparse, densified
from optpc.matrices import as_stored
from optpc.optimize import cached_scaling, optimal_scaling
from optpc.options import Options
from optpc.reductions.symmetrize import MOST_ASYMMETRY
from optpc.scaling import Scaling
from optpc.side_choice import other_side, try_symmetric, why_symmetric

# Beyond this order the commands scale the columns, which needs no LU factors and is quicker.
_LARGEST_FOR_BOTH = 300


def read(file: str, reader: dict[str, Any]) -> Contents:
    contents = read_system(file, **reader)
    try:
        return replace(contents, matrix=as_stored(contents.matrix).entries)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None


def as_given(contents: Contents) -> DenseOrSparse:
    """The matrix in the precision of its file, at which its rank and its symmetry are decided."""
    dtype = contents.stored_as
    if dtype is None or dtype.char not in "efF":
        return contents.matrix
    # SciPy has no sparse matrix of half precision.
    return contents.matrix.astype(
        "f" if dtype.char == "e" and sp.issparse(contents.matrix) else dtype.char
    )


def introduce(console: Console, file: str, A: DenseOrSparse) -> dict[str, Any]:
    """Say what was read, and return the same for the JSON report."""
    (m, n), sparse, is_complex = A.shape, sp.issparse(A), A.dtype.kind == "c"
    nonzeros = int(np.count_nonzero(A.data if sparse else A))
    console.say(
        f"{file}: {m:,} x {n:,}, {'complex' if is_complex else 'real'}, "
        f"{'sparse' if sparse else 'dense'}, {counted(nonzeros, 'nonzero')}"
    )
    return {"file": file, "shape": [m, n], "nonzeros": nonzeros, "complex": is_complex}


def may_be_definite(A: DenseOrSparse) -> bool:
    """Whether A is Hermitian, and its diagonal is positive but for empty rows."""
    if A.shape[0] != A.shape[1]:
        return False
    matrix, diagonal = as_stored(A), A.diagonal().real
    if (matrix.nonempty_rows() & (diagonal <= 0)).any():
        return False
    try:
        matrix.scaled_hermitian(np.where(diagonal > 0, diagonal, 1) ** -0.5)
    except WrongSideError as error:
        return error.asymmetry is not None and error.asymmetry <= MOST_ASYMMETRY
    return True


def with_progress(options: dict[str, Any]) -> dict[str, Any]:
    """A copy that asks for a progress bar on a terminal, unless the user has decided."""
    return {"progress": sys.stderr is not None and sys.stderr.isatty(), **options}


def scale_as_suits(
    console: Console, A: DenseOrSparse, options: dict[str, Any]
) -> tuple[Scaling, dict[str, Any]]:
    """The scaling on the given side, or else on the one that suits A, and a report of the side."""
    if isinstance(options.get("blocks"), str):
        options["blocks"] = _read_labels(options["blocks"])
    keywords = with_progress(options)
    side, reason, scaling = keywords.pop("side", "auto"), "as given", None
    if side == "auto" and "start" in options:
        side, reason = options["start"].side, "that of --start"
    if side == "auto":
        checked, matrix = Options(**keywords), as_stored(A)
        if may_be_definite(A):
            scaling = try_symmetric(partial(cached_scaling, matrix), checked)[0]
        if scaling is None:
            side, reason = other_side(A.shape, checked, largest_for_both=_LARGEST_FOR_BOTH)
        else:
            kind = "Hermitian" if A.dtype.kind == "c" else "symmetric"
            side, reason = "symmetric", why_symmetric(scaling, kind)
    console.explain(f"side {side}: {reason}")
    if scaling is None:
        scaling = optimal_scaling(A, side, **keywords)
    return scaling, {"side": side, "side_reason": reason}


def _read_labels(name: str) -> Array:
    remedy = "Pass --blocks the size of the largest block, or a file with one column of integers."
    if not Path(name).exists():
        raise ValueError(f"--blocks {name} is neither a whole number nor a file. {remedy}")
    table = densified(read_matrix(name, return_rhs=False))
    if min(table.shape) != 1 or not ((table == table.real.round()) & (abs(table) < 2**53)).all():
        raise ValueError(f"{name} holds no labels. {remedy}")
    return cast(Array, table.real.ravel().astype(np.int64))
