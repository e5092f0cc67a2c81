"""`max_spread`: bring any scaling within the cap, which is stated in the user's coordinates."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf, log

import numpy as np

from optpc.linalg.arrays import EPSILON, Array
from optpc.methods.support.run import Candidate, SpreadCap
from optpc.problem import Problem
from optpc.reductions.base import Reduction

# Where the allowed window sits in the range of the scales, from its bottom to its top.
_WINDOWS = (0.0, 0.5, 1.0)
# An interior-point method stops a little short of a constraint that binds.
_NEARLY = 0.02


def _ends(values: Array, problem: Problem) -> tuple[float, float]:
    processes = problem.processes
    return (
        processes.min(float(values.min(initial=inf))),
        processes.max(float(values.max(initial=-inf))),
    )


def _user_logs(candidate: Candidate, problem: Problem, cap: SpreadCap) -> dict[str, Array]:
    """The logarithms of the user's scales, on each side of the problem that is free."""
    free = {"left": ["row"], "both": ["row", "col"]}.get(problem.side, ["col"])
    return {side: np.log(getattr(candidate, side)) + np.log(getattr(cap, side)) for side in free}


def _excess(candidate: Candidate, problem: Problem, cap: SpreadCap) -> float:
    ends = [_ends(logs, problem) for logs in _user_logs(candidate, problem, cap).values()]
    return max(high - low for low, high in ends) - log(cap.limit)


def binds(candidate: Candidate, problem: Problem, cap: SpreadCap | None) -> bool:
    """Whether the scales reach the cap, or pass it."""
    return cap is not None and _excess(candidate, problem, cap) > -_NEARLY


def within_cap(
    candidate: Candidate, problem: Problem, cap: SpreadCap | None
) -> Iterator[Candidate]:
    """The candidate if it obeys the cap, or else a few near it that do."""
    if cap is None or _excess(candidate, problem, cap) <= 1e-12:
        yield candidate
        return
    width = log(cap.limit)
    for window in (*_WINDOWS, None):
        scales = {"row": candidate.row, "col": candidate.col}
        for side, logs in _user_logs(candidate, problem, cap).items():
            low, high = _ends(logs, problem)
            if high - low <= width:
                continue
            if window is None:
                allowed = logs * (width / (high - low))
            else:
                bottom = low + window * (high - low - width)
                allowed = np.clip(logs, bottom, bottom + width)
            allowed -= np.log(getattr(cap, side))
            scales[side] = np.exp(allowed - _ends(allowed, problem)[1])
        if problem.side == "symmetric":
            scales["row"] = scales["col"]
        yield Candidate(scales["row"], scales["col"])


def enforce(outer: Candidate, inner: Candidate, reduction: Reduction, cap: SpreadCap) -> Candidate:
    """The user's scales with the cap held to the last bit, on empty rows and columns too."""
    # Scales of two show which entries come from the problem: the others stay at one.
    doubled = reduction.outward(Candidate(2 * inner.row, 2 * inner.col))
    ratio = max(1.0, cap.limit * (1 - 4 * EPSILON))
    held = []
    for scales, probe in ((outer.row, doubled.row), (outer.col, doubled.col)):
        low = _ends(scales[probe != scales], reduction.problem)[0]
        held.append(np.clip(scales, low, low * ratio) if low < inf else scales)
    return Candidate(held[0], held[1])
