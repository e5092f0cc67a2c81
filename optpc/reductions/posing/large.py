"""Side "both" for a matrix that stays as it is stored, since an SVD would be too slow."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from optpc.large_problem import LargeProblem
from optpc.linalg.arrays import Array
from optpc.linalg.lu import Plan
from optpc.linalg.lu_plan import plan_lu
from optpc.linalg.speed import svd_flops
from optpc.matrices import Matrix, StoredMatrix
from optpc.matrices.dense import DenseMatrix
from optpc.methods import METHODS
from optpc.methods.support.equilibration import equilibrate, equilibrate_in_any_units
from optpc.methods.support.incumbent import rescaled
from optpc.methods.support.run import STALLED, Candidate, Run, overridden
from optpc.methods.two_sided import budget, cheapest, square
from optpc.problem import DenseProblem
from optpc.reductions.chain import Chain
from optpc.reductions.posing.dense import TwoScalings
from optpc.spelling import option

SVDS_TO_POSE = 4
"""Before its first round a dense problem takes about this many SVDs, and a singular one more."""
_STEPS_FOR_COND_BEFORE = 8


def _by_name() -> str:
    return option("side", "both")


def large_problem(A: Matrix, mirror: Array | None, run: Run) -> LargeProblem:
    """The problem of a matrix with unit columns, factorised if it is square and the cost allows."""
    return LargeProblem(
        A,
        rtol=run.rtol,
        rng=run.rng,
        steps=budget.cheap_steps(A, run),
        mirror=mirror,
        attempts=_attempts(A, run),
        out_of_time=run.out_of_time,
    )


def _attempts(A: Matrix, run: Run) -> Iterator[tuple[Plan, Array, Array]]:
    """A matrix in very unlike units can seem singular under the first balance."""
    if not (isinstance(A, StoredMatrix) and A.shape[0] == A.shape[1]):
        return
    thorough = partial(equilibrate_in_any_units, steps=budget.cheap_steps(A, run))
    for balance in (
        (equilibrate,) if run.hurried or isinstance(A, DenseMatrix) else (equilibrate, thorough)
    ):
        row, col = balance(A.entries)
        if (plan := plan_lu(A.scaled(row, col).entries, budget.most_lu_flops(run))) is None:
            return
        yield plan, row, col


class ReducedToLarge(TwoScalings):
    problem: LargeProblem

    def __init__(self, problem: LargeProblem, chain: Chain, *, may_densify: bool = False) -> None:
        super().__init__(problem, chain)
        self._may_densify = may_densify
        self.hermitian = problem.mirror is not None
        if not problem.is_factored:
            self.rank = None

    def solve(self, method: str, run: Run) -> Candidate:
        if METHODS[method].heuristic and METHODS[method].large:
            return METHODS[method].solve(self.problem, run)
        problem = self.problem
        if obstacle := self._obstacle(method, run):
            answer = cheapest.solve(problem, run)
            if run.out_of_time():
                return replace(answer, reason=run.time_ran_out)
            return replace(answer, reason=f"{obstacle}, {cheapest.NOT_OPTIMAL}")
        if run.hurried:
            return self._solve_in_a_hurry(run)
        answer = square.solve(problem, run)
        if answer.reason == STALLED and method == "auto" and self._may_densify:
            return self._finish_densely(answer, run)
        return answer

    def _obstacle(self, method: str, run: Run) -> str:
        """Why the optimum cannot be sought, or "" if it can."""
        problem = self.problem
        if not METHODS[method].large or run.out_of_time():
            return run.time_ran_out
        if problem.processes.count > 1:
            return "A is spread over several processes"
        if problem.shape[0] != problem.shape[1]:
            return "A is large and not square"
        if problem.plan is None:
            more = _by_name() if run.hurried else f"a long {option('time_limit')}"
            return f"A is singular or its LU factors would cost too much ({more} allows more)"
        if not problem.is_factored:
            return "A is large, and singular or nearly so"
        if run.hurried and not budget.hurried_rounds(problem.matrix, problem.plan):
            return f"A is large, and optimised only under {_by_name()}"
        return ""

    def _solve_in_a_hurry(self, run: Run) -> Candidate:
        assert self.problem.plan is not None
        rounds = budget.hurried_rounds(self.problem.matrix, self.problem.plan)
        with overridden(run, maxiter=rounds if run.maxiter is None else min(rounds, run.maxiter)):
            answer = square.solve(self.problem, run)
        if len(run.history) < rounds or run.exhausted():
            return answer
        return replace(answer, reason=f"more rounds are spent only under {_by_name()}")

    def _finish_densely(self, answer: Candidate, run: Run) -> Candidate:
        """The dense methods go on from the answer, and return nothing worse."""
        row, col = answer.row, answer.col
        scaled = self.problem.matrix.scaled(row, col)
        assert isinstance(scaled, StoredMatrix)
        if not run.has_time_for(SVDS_TO_POSE * svd_flops(*scaled.shape, scaled.dtype)):
            return answer
        ones = np.ones(len(row))
        start = Candidate(ones, ones, rescaled(answer.certificate, 1 / col))
        with overridden(run, start=start, units=(self.units[0] * row, self.units[1] * col)):
            better = METHODS["auto"].solve(DenseProblem(scaled.to_dense(), "both"), run)
        proof = rescaled(better.certificate, col)
        return replace(better, row=row * better.row, col=col * better.col, certificate=proof)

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
