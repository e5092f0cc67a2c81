"""`max_spread`: bring any scaling within the cap, which is stated in the user's coordinates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import log

import numpy as np

from optpc.certificate import Side
from optpc.linalg.arrays import EPSILON, Array
from optpc.methods.support.run import Candidate, SpreadCap
from optpc.problem import Problem
from optpc.reductions.posing.reduced import Reduced

# Where the allowed interval is placed in the range of the scales, from its bottom to its top.
_PLACES = (0.0, 0.5, 1.0)
# An interior-point method stops a little short of a constraint that binds.
_NEARLY = 0.02


def free_scales(side: Side) -> list[str]:
    """Which of `row` and `col` a side may choose. For "symmetric" the two are one."""
    return {"left": ["row"], "both": ["row", "col"]}.get(side, ["col"])


def _user_logs(candidate: Candidate, problem: Problem, cap: SpreadCap) -> dict[str, Array]:
    """The logarithms of the user's scales, on each side of the problem that is free."""
    free = free_scales(problem.side)
    return {side: np.log(getattr(candidate, side)) + np.log(getattr(cap, side)) for side in free}


def _excess(candidate: Candidate, problem: Problem, cap: SpreadCap) -> float:
    ranges = map(problem.processes.extremes, _user_logs(candidate, problem, cap).values())
    return max(high - low for low, high in ranges) - log(cap.limit)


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
    for place in (*_PLACES, None):
        scales = {"row": candidate.row, "col": candidate.col}
        for side, logs in _user_logs(candidate, problem, cap).items():
            low, high = problem.processes.extremes(logs)
            if high - low <= width:
                continue
            if place is None:
                allowed = logs * (width / (high - low))
            else:
                bottom = low + place * (high - low - width)
                allowed = np.clip(logs, bottom, bottom + width)
            allowed -= np.log(getattr(cap, side))
            scales[side] = np.exp(allowed - problem.processes.extremes(allowed)[1])
        if problem.side == "symmetric":
            scales["row"] = scales["col"]
        yield Candidate(scales["row"], scales["col"])


def enforce(
    outer: Candidate, inner: Candidate, side: Side, reduced: Reduced, cap: SpreadCap
) -> Candidate:
    """The user's scales with the cap held to the last bit, on empty rows and columns too."""
    # Doubling the problem's scales shows which of the user's come from it: the others stay one.
    doubled = reduced.outward(Candidate(2 * inner.row, 2 * inner.col))
    ratio = max(1.0, cap.limit * (1 - 4 * EPSILON))
    held = {"row": outer.row, "col": outer.col}
    for name in free_scales(side):
        scales = held[name]
        low = reduced.problem.processes.extremes(scales[getattr(doubled, name) != scales])[0]
        held[name] = np.clip(scales, low, low * ratio)
    return replace(outer, row=held["col" if side == "symmetric" else "row"], col=held["col"])
