"""Side "both" for a matrix that stays as it is stored, since an SVD would be too slow."""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np

from optpc.large_problem import LargeProblem
from optpc.linalg.arrays import Array
from optpc.linalg.lu import plan_lu
from optpc.matrices import Matrix, StoredMatrix
from optpc.methods import METHODS
from optpc.methods.support.equilibration import equilibrate
from optpc.methods.support.run import Candidate, Run
from optpc.methods.two_sided import budget, cheapest
from optpc.reductions.chain import Chain
from optpc.reductions.posing.dense import TwoScalings

_STEPS_FOR_COND_BEFORE = 8


def large_problem(A: Matrix, mirror: Array | None, run: Run) -> LargeProblem:
    """The problem of a matrix with unit columns, factorised if it is square and the cost allows."""
    plan = balance = None
    if isinstance(A, StoredMatrix) and A.shape[0] == A.shape[1]:
        balance = equilibrate(A.entries)
        plan = plan_lu(A.scaled(*balance).entries, budget.most_lu_flops(run))
    return LargeProblem(
        A,
        rtol=run.rtol,
        rng=run.rng,
        steps=budget.cheap_steps(A, run),
        mirror=mirror,
        plan=plan,
        balance=balance if plan else None,
    )


class ReducedToLarge(TwoScalings):
    problem: LargeProblem

    def __init__(self, problem: LargeProblem, chain: Chain) -> None:
        super().__init__(problem, chain)
        self.hermitian = problem.mirror is not None
        if not problem.is_factored:
            self.rank = None

    def solve(self, method: str, run: Run) -> Candidate:
        if METHODS[method].heuristic and METHODS[method].large:
            return METHODS[method].solve(self.problem, run)
        answer = cheapest.solve(self.problem, run)
        return replace(answer, reason=f"{self._obstacle(method, run)}, {cheapest.NOT_OPTIMAL}")

    def _obstacle(self, method: str, run: Run) -> str:
        problem = self.problem
        if not METHODS[method].large or run.out_of_time():
            return run.time_ran_out
        if problem.processes.count > 1:
            return "A is spread over several processes"
        if problem.shape[0] != problem.shape[1]:
            return "A is large and not square"
        if problem.plan is None:
            return "A is singular or its LU factors would cost too much"
        return "A is large" if problem.is_factored else "A is large and singular"

    def settle(self, answer: Candidate) -> Candidate:
        row, col = self.problem.settled(answer.row, answer.col)
        if row is answer.row:
            return answer
        return replace(answer, row=row, col=col, spectrum=None)

    def cond_before(self, answer: Candidate) -> float:
        row, col = (self.problem.processes.extremes(units)[0] / units for units in self.units)
        cond = self.problem.spectrum(row, col, steps=_STEPS_FOR_COND_BEFORE).cond
        if not cond < inf:
            return 1.0
        return float(np.fmax(1.0, cond / (1 + 4 * self.problem.rounding(cond))))
