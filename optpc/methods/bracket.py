"""The best scaling and the best proof so far, for the methods that work on a dense matrix."""

from __future__ import annotations

from math import inf

import numpy as np
import scipy.linalg as sl

from optpc.certificate import Certificate
from optpc.linalg.blocks import Array, row_norms
from optpc.methods.frame import Frame, dense_matrix
from optpc.methods.run import ROUNDING, STALLED, Candidate, Run
from optpc.problem import OperatorProblem, Problem


class Bracket:
    """`bound` <= the optimum <= `cond`, both measured here, whatever a method believes.

    With `patience`, the run counts as stalled if the gap has hardly shrunk after that many
    rounds, or since half as many rounds as it has taken.
    """

    def __init__(self, problem: Problem, run: Run, *, patience: float = inf) -> None:
        self._problem, self._run = problem, run
        self.row, self.col = (np.ones(length) for length in problem.shape)
        self.cond, self.bound = inf, 1.0
        self._proof: Certificate | None = None
        self._rounds, self._review, self._reviewed_gap = 0, patience, inf
        self._reason = ""
        self.offer(self.row, self.col)
        if (start := run.start) is not None:
            self.offer(
                start.row if problem.side in ("left", "both") else self.row,
                self.col if problem.side == "left" else start.col,
            )
            if start.certificate is not None:
                self.prove(start.certificate)

    @property
    def goal(self) -> float:
        """The gap to stop at. The margin covers the error of the final measurement."""
        return max(0.85 * self._run.rtol, 4 * self._problem.rounding(self.cond))

    def frame(self) -> Frame:
        """The constraints around the best scaling."""
        return Frame(self._problem, self.row, self.col)

    def offer(self, row: Array, col: Array) -> float:
        """The condition number under these scales, which are kept if it is the lowest yet."""
        if not all(np.isfinite(scale).all() and (scale > 0).all() for scale in (row, col)):
            return inf
        values = sl.svdvals(row[:, None] * dense_matrix(self._problem) * col, check_finite=False)
        if not values[-1] > 1e-100 * values[0]:
            return inf
        cond = float(values[0] / values[-1]) ** (2 / self._problem.power)
        if cond < self.cond:
            self.row, self.col, self.cond = row, col, cond
        return cond

    def prove(self, certificate: Certificate) -> None:
        """Keep the certificate, or a mended form of it, if that proves the most yet."""
        proofs = [certificate]
        if self._problem.side != "left":
            # The worst row decides the bound, so inexact duals gain from equal row norms.
            low, high = certificate.low, certificate.high
            norms = row_norms(high)
            ratios = row_norms(low) / np.where(norms > 0, norms, 1)
            proofs.append(Certificate(low, ratios[:, None] * high))
        for proof in proofs:
            if (proven := self._problem.bound(proof)) > self.bound:
                self.bound, self._proof = proven, proof

    def record(self) -> None:
        """End a round."""
        self._run.record(self.cond, min(self.bound, self.cond))
        self._rounds += 1
        if self._rounds >= self._review:
            gap = np.log(self.cond / self.bound)
            if gap > 0.95 * self._reviewed_gap:
                self.stop(STALLED)
            self._review, self._reviewed_gap = 2 * self._rounds, gap

    def stop(self, reason: str) -> None:
        self._reason = self._reason or self._run.exhausted() or reason

    def is_open(self) -> bool:
        """Whether another round is needed, and allowed."""
        if self.cond <= (1 + self.goal) * self.bound:
            return False
        self.stop("")
        return not self._reason

    def result(self) -> Candidate:
        row = self.col if isinstance(self._problem, OperatorProblem) else self.row
        return Candidate(row, self.col, self._proof, self._reason or ROUNDING)
