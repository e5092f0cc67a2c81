"""A problem with the same condition numbers as the user's, and the way back from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from math import inf

import numpy as np
import scipy.linalg as sl

from optpc import methods
from optpc.certificate import Certificate, Side
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import Array, scale_rows
from optpc.linalg.operators import Operator
from optpc.methods.support.run import Candidate, Run
from optpc.problem import OperatorProblem, Problem
from optpc.reductions.chain import Chain

RANK_TOLERANCE = 1e-10
"""Singular values below this share of the largest count as zero, once the baseline is applied."""
SINGULAR_EIGENVALUE = 1e-13
"""Eigenvalues below this share of the largest count as zero: rounding A moves them as much."""
MOST_DEFINITE_COND = 1.01 / SINGULAR_EIGENVALUE
GRAM_NOISE = 1e-10
"""We form a Gram matrix in double precision, whatever the precision of the user's entries."""

# Up to this size the condition number of A itself costs less than a round of a method.
_EXACT_BEFORE = 100


class Reduced(ABC):
    """A finished chain, with the `problem` that the methods solve in place of its matrix."""

    caveat = ""
    """What the user must be warned of, whatever the method finds."""
    scaled: Chain | None = None
    """With `blocks=`, the chain as the baseline left it: the blocks are taken from its matrix."""
    takes_certificate = True
    """Whether the certificate of a `start` can be of use to the method."""

    def __init__(self, problem: Problem, chain: Chain) -> None:
        assert chain.units is not None, "the baseline comes before the problem"
        self.problem, self.units = problem, chain.units
        # Without the last matrix, which the problem may have replaced by its Gram matrix.
        self.chain = replace(chain, matrix=chain.source)
        self.rank: int | None = problem.size

    @property
    def cond_baseline(self) -> float:
        return self.problem.baseline.cond

    @abstractmethod
    def cond_before(self, answer: Candidate) -> float:
        """A cheap estimate from below of the condition number of the user's matrix."""

    def solve(self, method: str, run: Run) -> Candidate:
        return methods.choose(method, self.problem).solve(self.problem, run)

    def settle(self, answer: Candidate) -> Candidate:
        """The answer with any structure that the user was promised. By default, itself."""
        return answer

    def prove(self, answer: Candidate, run: Run) -> tuple[Candidate, float]:
        """The answer with a certificate for the chain's last matrix, and the bound it proves."""
        assert answer.certificate is not None
        return answer, self.problem.bound(answer.certificate)

    def inward(self, row: Array, col: Array, proof: Certificate | None) -> Candidate:
        """The user's scales, and their certificate if it fits, in the problem's coordinates."""
        in_range = self.chain.transposed
        rows = self.chain.shape[0 if in_range else 1]
        if proof is not None and self.problem.processes.any(len(proof.low) != rows):
            proof = None
        start = Candidate(row, col, proof if self.takes_certificate else None, in_range=in_range)
        for step in self.chain.steps:
            start = step.inward(start)
        return start

    def outward(self, answer: Candidate) -> Candidate:
        """The problem's scales, with a certificate from `prove`, in the user's coordinates."""
        for step in reversed(self.chain.steps):
            answer = step.outward(answer)
        return answer


class ReducedToOperator(Reduced):
    """Sides "symmetric" and "right": the problem is M, the matrix itself or its Gram matrix."""

    problem: OperatorProblem

    def inward(self, row: Array, col: Array, proof: Certificate | None) -> Candidate:
        start = super().inward(row, col, proof)
        largest = self.problem.processes.extremes(start.col)[1]
        col = np.maximum(start.col / largest, np.exp(-100))
        return replace(start, row=col, col=col)

    def outward(self, answer: Candidate) -> Candidate:
        if self.problem.side != "symmetric":
            return super().outward(replace(answer, row=np.ones(len(self.units[0]))))
        answer = super().outward(replace(answer, row=answer.col))
        return replace(answer, row=answer.col)

    @property
    def unscaling(self) -> Array:
        """The scales, of at most one, that undo the baseline."""
        return self.problem.processes.extremes(self.units[1])[0] / self.units[1]

    def cond_before(self, answer: Candidate) -> float:
        problem = self.problem
        least, largest = problem.processes.extremes(self.units[1])
        if (spread := largest / least) > 1e50:
            return spread * spread if problem.side == "symmetric" else spread
        unscale = self.unscaling
        if problem.size <= _EXACT_BEFORE and problem.processes.count == 1:
            # Two largest singular values stay accurate however unlike the columns are.
            inverse = sl.solve_triangular(problem.factor, np.eye(problem.size), check_finite=False)
            cond = sl.norm(problem.factor * unscale, 2) * sl.norm(inverse.T / unscale, 2)
            exact = float(cond) ** (2 / problem.power)
            return max(1.0, exact / (1 + problem.rounding(problem.baseline.cond)))
        ritz = problem.pencil.estimate(unscale)
        # Below this, a Ritz value of the product alone is noise.
        trusted = problem.pencil.is_factored or ritz.smallest > 1e-13 * ritz.largest
        smallest = min(ritz.smallest if trusted else inf, spread**-2)
        if answer.certificate is not None and not problem.pencil.is_factored:
            low = answer.certificate.low
            unscaled = scale_rows(1 / unscale, low)
            quotient = problem.operator.energy(low) / problem.operator.inner(unscaled, unscaled)
            smallest = min(smallest, quotient)
        return float(max(1.0, ritz.largest / smallest) ** (1 / problem.power))


def definite_problem(
    operator: Operator, side: Side, chain: Chain, run: Run, *, most_cond: float = inf
) -> OperatorProblem | None:
    """The problem with its baseline measured, or None if M is singular or indefinite.

    A condition number of M above `most_cond` counts as singular.
    """
    unaided = operator.approximate_inverse is None
    try:
        with chain.source.while_cheaper_than_reading(operator.size if unaided else inf):
            problem = OperatorProblem(
                operator, side, rtol=run.rtol, rng=run.rng, out_of_time=run.out_of_time
            )
    except NotPositiveDefiniteError:
        return None
    return problem if problem.baseline.cond <= most_cond ** (1 / problem.power) else None


def rank_caveat(rank: int, full: int) -> str:
    return (
        f"A is rank-deficient (singular), with rank {rank} of {full}: cond is over the nonzero "
        "singular values"
    )
