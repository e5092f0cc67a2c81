"""The checks of what a user passes to `Solver` and its `solve`, apart from the matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from optpc.linalg.arrays import Array, densified
from optpc.matrices.checks import as_array, require_finite
from optpc.options import reject_unknown, require_choice
from optpc.scaling import Scaling
from optpc.solvers.strategy import METHODS
from optpc.solvers.systems import System


def check_options(scaling: Scaling | str, options: dict[str, Any]) -> None:
    if not isinstance(scaling, Scaling):
        if not isinstance(scaling, str):
            raise TypeError(
                f"scaling= is a {type(scaling).__name__}. Pass a Scaling, such as the .scaling "
                'of a preconditioner, or "auto", "jacobi" or "optimal".'
            )
        require_choice("scaling", scaling, ("auto", "jacobi", "optimal"))
    if not options:
        return
    if "shift" in options:
        raise TypeError("Solver has no shift=. Add it to A, or for least squares pass damp=.")
    if options.get("method") in METHODS[1:]:
        raise ValueError(f"method={options['method']!r} is a choice of solve(). Pass it there.")
    reject_unknown(options)
    if scaling not in ("auto", "optimal"):
        raise TypeError(
            f"{', '.join(options)} would steer the optimiser, which this scaling= leaves out. "
            "Pass one or the other."
        )


def fitting(scaling: Scaling, system: System) -> Scaling:
    if (shape := (len(scaling.row), len(scaling.col))) != system.A.shape:
        raise ValueError(
            f"the scaling is for a matrix of the shape {shape}, and A has the shape "
            f"{system.A.shape}. Pass a scaling of A, or none."
        )
    return scaling


def as_columns(values: Any, rows: int, name: str) -> tuple[Any, bool]:
    """A two-dimensional view or CSC array, and whether it was a vector. Nothing wide is copied."""
    array = as_array(values, name)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} holds {array.dtype}. Pass an array of numbers.")
    if array.ndim not in (1, 2) or array.shape[0] != rows:
        raise ValueError(
            f"{name} has the shape {array.shape}. Pass a vector of length {rows}, or an array "
            f"with {rows} rows and a column for each right-hand side."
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


def as_start(x0: Any, rows: int, count: int) -> Array:
    start, _ = as_columns(densified(x0), rows, "x0")
    if start.shape[1] not in (1, count):
        raise ValueError(
            f"x0 has {start.shape[1]} columns and b has {count}. Pass one guess, or one for each."
        )
    return np.broadcast_to(start, (rows, count))
