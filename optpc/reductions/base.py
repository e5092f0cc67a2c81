"""The link between the user's matrix and the problem that the methods solve."""

from __future__ import annotations

from abc import ABC, abstractmethod
from math import inf
from typing import cast

import numpy as np
import scipy.linalg as sl

from optpc import methods
from optpc.certificate import Certificate, Side
from optpc.linalg.arrays import Array, scale_rows
from optpc.linalg.operators import Operator
from optpc.methods.support.run import Candidate, Run
from optpc.problem import OperatorProblem, Problem

RANK_TOLERANCE = 1e-10
"""Singular values below this share of the largest count as zero, once the baseline is applied."""

# Up to this size the condition number of A itself costs less than a round of a method.
_EXACT_BEFORE = 100


def pose(operator: Operator, side: Side, run: Run) -> OperatorProblem:
    """The problem of an operator, with its baseline measured to the run's tolerance."""
    return OperatorProblem(operator, side, rtol=run.rtol, rng=run.rng, out_of_time=run.out_of_time)


def embed(part: Array, active: Array | slice, length: int, filler: float) -> Array:
    """A vector or block of `length` rows, with `part` in the active ones."""
    whole = np.full((length, *part.shape[1:]), filler, part.dtype)
    whole[active] = part
    return whole


class Reduction(ABC):
    """A problem with the same condition numbers as the user's, and the maps between the two."""

    problem: Problem
    side: Side
    """The side of the matrix that was reduced, which the problem's need not be."""
    shape: tuple[int, int]
    """The lengths of that matrix's `row` and `col` on this process."""
    units: tuple[Array, Array]
    """The row and column scales that turned that matrix into the problem's."""
    rank: int | None
    mirrored = False
    """Whether that matrix is the adjoint of the user's, so that rows and columns trade places."""
    shift = 0.0
    stands_for: int | None = None
    """If that matrix is the small stand-in for tall data, how many rows the data have."""
    sampled: int | None = None
    caveat = ""
    """What the user must be warned of, whatever the method finds."""

    @property
    def cond_baseline(self) -> float:
        return self.problem.baseline.cond

    def solve(self, method: str, run: Run) -> Candidate:
        return methods.choose(method, self.problem).solve(self.problem, run)

    def settle(self, answer: Candidate) -> Candidate:
        """The answer with any structure that the user was promised. By default, itself."""
        return answer

    def proof(self, answer: Candidate, run: Run) -> tuple[Certificate | None, float]:
        """The certificate in the user's coordinates, and the bound that it proves."""
        if answer.certificate is None:
            return None, 1.0
        return self.outward(answer).certificate, self.problem.bound(answer.certificate)

    def _proof_inward(
        self, proof: Certificate | None, scale: Array, active: Array | slice
    ) -> Certificate | None:
        """The active rows of a start's certificate over `scale`, if it can be this matrix's."""
        processes = self.problem.processes
        if proof is None or processes.any(len(proof.low) != self.shape[1]):
            return None
        with np.errstate(over="ignore"):
            blocks = [scale_rows(1 / scale, block[active]) for block in (proof.low, proof.high)]
        # The start may come from a matrix of quite another magnitude.
        peaks = [processes.max(float(np.abs(block).max(initial=0))) for block in blocks]
        if not all(0 < peak < inf for peak in peaks):
            return None
        return Certificate(blocks[0] / peaks[0], blocks[1] / peaks[1])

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
        self.active = slice(None) if active is None or active.all() else active
        self.units = (baseline if self.side == "symmetric" else np.ones(len(baseline)), baseline)
        self.rank = problem.size
        self._largest = problem.processes.max(float(baseline.max(initial=0)))
        self._smallest = problem.processes.min(float(baseline.min(initial=inf)))

    def inward(self, start: Candidate) -> Candidate:
        processes = self.problem.processes
        logs = np.log(start.col[self.active]) - np.log(self.baseline)
        col = np.exp(np.maximum(logs - processes.max(float(logs.max(initial=-inf))), -100))
        proof = self._proof_inward(start.certificate, self._block_scale(), self.active)
        return Candidate(col, col, proof)

    def outward(self, answer: Candidate) -> Candidate:
        col = embed(self.baseline * answer.col, self.active, self.shape[1], 1)
        proof = answer.certificate
        if proof is not None:
            proof = Certificate(self._block_outward(proof.low), self._block_outward(proof.high))
        return Candidate(col if self.side == "symmetric" else np.ones(self.shape[0]), col, proof)

    def _block_scale(self) -> Array:
        """The baseline, times a constant that keeps the squares of U and of A U in range."""
        if self.side == "symmetric":
            return self.baseline
        return cast(Array, self.baseline / (self._largest**0.25 * self._smallest**0.25))

    def _block_outward(self, block: Array) -> Array:
        return embed(scale_rows(self._block_scale(), block), self.active, self.shape[1], 0)

    def cond_before(self, answer: Candidate) -> float:
        problem = self.problem
        spread = self._largest / self._smallest
        if spread > 1e50:
            return spread * spread if self.side == "symmetric" else spread
        unscale = self._smallest / self.baseline
        if problem.size <= _EXACT_BEFORE and problem.processes.count == 1:
            # Two largest singular values stay accurate however unlike the columns are.
            inverse = sl.solve_triangular(problem.factor, np.eye(problem.size), check_finite=False)
            ends = sl.norm(problem.factor * unscale, 2) * sl.norm(inverse.T / unscale, 2)
            exact = float(ends) ** (2 / problem.power)
            return max(1.0, exact / (1 + problem.rounding(problem.baseline.cond)))
        glance = problem.pencil.estimate(unscale)
        # Below this, a Ritz value of the product alone is noise.
        trusted = problem.pencil.is_factored or glance.smallest > 1e-13 * glance.largest
        smallest = min(glance.smallest if trusted else inf, spread**-2)
        if answer.certificate is not None and not problem.pencil.is_factored:
            low = answer.certificate.low
            unscaled = scale_rows(1 / unscale, low)
            quotient = problem.operator.energy(low) / problem.operator.inner(unscaled, unscaled)
            smallest = min(smallest, quotient)
        return float(max(1.0, glance.largest / smallest) ** (1 / problem.power))
