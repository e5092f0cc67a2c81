"""A singular operator whose null space is out of reach: the baseline, honestly measured.

Only products and sums over processes are used, so the rows may be distributed.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from optpc import methods
from optpc.certificate import Side
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import Array
from optpc.linalg.operators import Operator, ProductOperator
from optpc.linalg.semidefinite import nonzero_ritz_values
from optpc.matrices.base import NeedsEntriesError
from optpc.methods.support.run import Candidate, Run
from optpc.problem import SemidefiniteProblem
from optpc.reductions.chain import Chain
from optpc.reductions.posing.reduced import ReducedToOperator

_MOST_STEPS = 10_000
_ESTIMATE_STEPS = 12


def _scaled(M: Operator, col: Array) -> Operator:
    return ProductOperator(M.multiply, col, M.dtype, M.processes)


class _KrylovProblem(SemidefiniteProblem):
    def __init__(self, operator: Operator, side: Side, run: Run, noise: float) -> None:
        self._run, self._noise = run, noise
        super().__init__(operator, side)

    def eigenvalues(self, col: Array, **limits: Any) -> tuple[float, float, bool]:
        run, scaled = self._run, _scaled(self.operator, col)
        values = nonzero_ritz_values(scaled, run.rng, _MOST_STEPS, self._noise, run.out_of_time)
        return *values, False


class BaselineOnly(ReducedToOperator):
    """Runs the baselines. For any other method it answers with scales of one, and says why."""

    problem: SemidefiniteProblem
    obstacle = "the matrix is too large for the dense method that this needs"

    def solve(self, method: str, run: Run) -> Candidate:
        if methods.METHODS[method].heuristic:
            return super().solve(method, run)
        ones = np.ones(self.problem.operator.rows)
        reason = run.time_ran_out if run.out_of_time() else self.obstacle
        return Candidate(ones, ones, None, reason, self.problem.baseline, "jacobi")

    def cond_before(self, answer: Candidate) -> float:
        problem = self.problem
        rng = problem.processes.generator(np.random.default_rng(0))
        with suppress(NotPositiveDefiniteError):
            unscaled, noise = _scaled(problem.operator, self.unscaling), self.chain.source.noise
            smallest, largest = nonzero_ritz_values(unscaled, rng, _ESTIMATE_STEPS, noise)
            if smallest > 1e-13 * largest:
                return float((largest / smallest) ** (1 / problem.power))
        return 1.0


class BaselineByKrylov(BaselineOnly):
    """What is left where M is not definite. It raises only if M is indefinite.

    The cond is an estimate from below. Eigenvalues down to -`noise` times the largest are taken
    for rounding errors.
    """

    obstacle = "the null space is too large, or too close to the rest, to be found"

    def __init__(self, M: Operator, side: Side, chain: Chain, run: Run, noise: float) -> None:
        if chain.source.can_be_gathered:
            raise NeedsEntriesError
        super().__init__(_KrylovProblem(M, side, run, noise), chain)
        self.rank = None
        self.caveat = (
            "A may be rank-deficient (singular), and is too large for its rank to be found: "
            "cond is over the nonzero singular values"
        )
