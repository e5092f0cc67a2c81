"""`max_spread` in a problem's coordinates: checking it, clipping to it, and as constraints."""

from __future__ import annotations

from typing import cast

import numpy as np

from optpc.certificate import Side
from optpc.linalg.arrays import Array
from optpc.methods.interior_point.inequalities import SpreadLimit
from optpc.methods.support.run import SpreadCap


def _scaled_sides(side: Side) -> tuple[bool, bool]:
    return side in ("left", "both"), side != "left"


def respects(cap: SpreadCap, side: Side, row: Array, col: Array) -> bool:
    sides = zip(_scaled_sides(side), (row, col), (cap.row, cap.col), strict=True)
    return all(
        np.ptp(np.log(scale) + np.log(units)) <= np.log(cap.limit) + 1e-12
        for scaled, scale, units in sides
        if scaled
    )


def clipped(
    cap: SpreadCap, side: Side, row: Array, col: Array, share: float
) -> tuple[Array, Array]:
    """The scales, clipped about their median to a spread of ``cap.limit ** share``."""
    width = share * np.log(cap.limit)

    def clip(scale: Array, units: Array) -> Array:
        logs = np.log(scale) + np.log(units)
        if np.ptp(logs) <= width:
            return scale
        bottom = np.clip(np.median(logs) - width / 2, logs.min(), logs.max() - width)
        return cast(Array, np.exp(np.clip(logs, bottom, bottom + width) - np.log(units)))

    rows, columns = _scaled_sides(side)
    return clip(row, cap.row) if rows else row, clip(col, cap.col) if columns else col


def spreads(cap: SpreadCap | None, side: Side) -> list[SpreadLimit]:
    """The cap on a program's weights: the squares of `row`, then the inverse squares of `col`."""
    if cap is None:
        return []
    found: list[SpreadLimit] = []
    for scaled, units, power in zip(_scaled_sides(side), (cap.row, cap.col), (2, -2), strict=True):
        if scaled:
            logs = np.log(units)
            first = len(cap.row) if found else 0
            found.append(SpreadLimit(first, np.exp(power * (logs - logs.mean())), cap.limit**2))
    return found
