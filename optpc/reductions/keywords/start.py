"""`start=`: from a Scaling, a vector or a pair to scales in a problem's coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np

from optpc.certificate import Side
from optpc.linalg.arrays import Array
from optpc.linalg.operators import Processes
from optpc.methods.support.run import Candidate
from optpc.reductions.posing.reduced import Reduced
from optpc.scaling import Scaling
from optpc.spelling import option


def as_start(start: Any, side: Side, reduced: Reduced) -> Candidate:
    """Only the scales of the sides that are free are read."""
    (m, n), processes = reduced.chain.shape, reduced.problem.processes
    row, col = _pair(start, side, m == n)
    row = np.broadcast_to(1.0, m) if side == "right" else _scales(row, m, "row", processes)
    col = np.broadcast_to(1.0, n) if side == "left" else _scales(col, n, "column", processes)
    if side == "symmetric":
        row = col = np.sqrt(row) * np.sqrt(col)
    proof = start.certificate if isinstance(start, Scaling) and start.side == side else None
    return reduced.inward(row, col, proof)


def _pair(start: Any, side: Side, square: bool) -> tuple[Any, Any]:
    if isinstance(start, Scaling):
        return start.row, start.col
    if isinstance(start, tuple | list) and len(start) == 2 and np.ndim(start[0]) == 1:
        return start[0], start[1]
    if side == "both" and not square:
        raise ValueError(
            f"start= needs the scales of the rows and of the columns for {option('side', side)}. "
            "Pass a Scaling, or a pair (row, col)."
        )
    return start, start


def _scales(given: Any, length: int, kind: str, processes: Processes) -> Array:
    scales = np.asarray(given)
    if processes.any(scales.dtype.kind not in "iuf"):
        raise TypeError(
            "start= takes a Scaling, a vector of positive scales, or a pair (row, col) of them."
        )
    if processes.any(scales.shape != (length,)):
        raise ValueError(
            f"{option('start')} has {kind} scales of the shape {scales.shape}, and A has {length} "
            f"{kind}s. Start from the scaling of a matrix of the same size."
        )
    if processes.any(not (np.isfinite(scales).all() and (scales > 0).all())):
        raise ValueError("start= has a scale that is not finite and positive. Pass one that is.")
    return scales.astype(float)
