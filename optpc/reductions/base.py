"""The link between the user's matrix and the problem that the methods solve."""

from __future__ import annotations

from abc import ABC, abstractmethod
from math import inf

import numpy as np

from optpc.certificate import Certificate, Side
from optpc.linalg.blocks import Array, scale_rows
from optpc.linalg.operators import Operator
from optpc.methods.run import Candidate, Run
from optpc.problem import OperatorProblem, Problem


def pose(operator: Operator, side: Side, run: Run) -> OperatorProblem:
    """The problem of an operator, with its baseline measured to the run's tolerance."""
    return OperatorProblem(operator, side, rtol=run.rtol, rng=run.rng, out_of_time=run.out_of_time)


class Reduction(ABC):
    """A problem with the same condition numbers as the user's, and the maps between the two."""

    problem: Problem
    side: Side
    """The user's side, which the problem's need not be."""
    shape: tuple[int, int]
    """The lengths of the user's `row` and `col` on this process."""

    @abstractmethod
    def inward(self, start: Candidate) -> Candidate:
        """The user's scales and certificate in the problem's coordinates."""

    @abstractmethod
    def outward(self, answer: Candidate) -> Candidate:
        """The problem's scales and certificate in the user's coordinates."""

    @abstractmethod
    def cond_before(self, answer: Candidate) -> float:
        """A cheap estimate from below of the condition number of the user's matrix."""


class ColumnReduction(Reduction):
    """Sides "symmetric" and "right": apply the baseline, and leave out the empty columns.

    `baseline` has one scale for each column that is `active`, which by default all are.
    """

    problem: OperatorProblem

    def __init__(
        self, problem: OperatorProblem, baseline: Array, rows: int, active: Array | None = None
    ) -> None:
        self.problem, self.side, self.baseline = problem, problem.side, baseline
        self.shape = (rows, len(baseline if active is None else active))
        self.active = slice(None) if active is None else active
        self._largest = problem.processes.max(float(baseline.max(initial=0)))
        self._smallest = problem.processes.min(float(baseline.min(initial=inf)))

    def inward(self, start: Candidate) -> Candidate:
        col = start.col[self.active] / self.baseline
        col /= self.problem.processes.max(float(col.max(initial=0)))
        proof = start.certificate
        if proof is not None:
            scale = 1 / self._block_scale()
            proof = Certificate(
                *(scale_rows(scale, block[self.active]) for block in (proof.low, proof.high))
            )
        return Candidate(col, col, proof)

    def outward(self, answer: Candidate) -> Candidate:
        col = np.ones(self.shape[1])
        col[self.active] = self.baseline * answer.col
        proof = answer.certificate
        if proof is not None:
            proof = Certificate(self._block_outward(proof.low), self._block_outward(proof.high))
        return Candidate(col if self.side == "symmetric" else np.ones(self.shape[0]), col, proof)

    def _block_scale(self) -> Array:
        """The baseline, times a constant that keeps the squares of U and of A U in range."""
        if self.side == "symmetric":
            return self.baseline
        return self.baseline / (self._largest**0.25 * self._smallest**0.25)

    def _block_outward(self, block: Array) -> Array:
        whole = np.zeros((self.shape[1], block.shape[1]), block.dtype)
        whole[self.active] = scale_rows(self._block_scale(), block)
        return whole

    def cond_before(self, answer: Candidate) -> float:
        problem = self.problem
        spread = self._largest / self._smallest
        if spread > 1e50:
            return spread * spread if self.side == "symmetric" else spread
        unscale = self._smallest / self.baseline
        ends = problem.pencil.glance(unscale)
        # Below this, a Ritz value of the product alone is noise.
        trusted = problem.pencil.is_factored or ends.smallest > 1e-13 * ends.largest
        smallest = min(ends.smallest if trusted else inf, spread**-2)
        if answer.certificate is not None and not problem.pencil.is_factored:
            low = answer.certificate.low
            unscaled = scale_rows(1 / unscale, low)
            quotient = problem.operator.energy(low) / problem.operator.inner(unscaled, unscaled)
            smallest = min(smallest, quotient)
        return max(1.0, ends.largest / smallest) ** (1 / problem.power)
