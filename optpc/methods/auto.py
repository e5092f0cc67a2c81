"""The default: pick a method."""

from __future__ import annotations

from dataclasses import replace

from optpc.methods import low_rank
from optpc.methods.run import Candidate, Run
from optpc.problem import Problem


def solve(problem: Problem, run: Run) -> Candidate:
    return replace(low_rank.solve(problem, run), method="low-rank")
