"""The checks of what a user passes to `Solver` and its `solve`, apart from the matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from optpc.linalg.arrays import Array, densified
from optpc.matrices import Matrix
from optpc.matrices.checks import as_columns
from optpc.options import reject_unknown, require_choice
from optpc.scaling import Scaling
from optpc.solvers.strategy import METHODS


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


def fitting(scaling: Scaling, A: Matrix) -> Scaling:
    if (shape := scaling.shape) != A.shape:
        raise ValueError(
            f"the scaling is for a matrix of the shape {shape}, and A has the shape "
            f"{A.shape}. Pass a scaling of A, or none."
        )
    return scaling


def as_start(x0: Any, rows: int, count: int) -> Array:
    start, _ = as_columns(x0, rows, "x0")
    if start.shape[1] not in (1, count):
        raise ValueError(
            f"x0 has {start.shape[1]} columns and b has {count}. Pass one guess, or one for each."
        )
    return np.broadcast_to(densified(start), (rows, count))
