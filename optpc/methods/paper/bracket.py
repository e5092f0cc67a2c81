"""The bounds on the optimum that the paper's methods tighten, and their stopping rule."""

from __future__ import annotations

from math import inf

import numpy as np
import scipy.linalg as sl

from optpc.certificate import Certificate
from optpc.linalg.arrays import Array
from optpc.linalg.pencil import Spectrum
from optpc.methods.paper.constraints import ScaledConstraints, dense_matrix
from optpc.methods.support.incumbent import Incumbent, with_equal_row_norms
from optpc.methods.support.run import ROUNDING, STALLED, Candidate, Run
from optpc.problem import OperatorProblem, Problem
from optpc.spelling import option

_MOST_REVIEWS = 6


class Bracket(Incumbent):
    """`bound` <= the optimum <= `cond`, both measured here, whatever a method believes.

    With `patience`, the gap is reviewed after that many rounds, twice as many, and so on.
    If it has hardly shrunk between two reviews, the run has stalled. A first-order method can
    gain slowly for ever, so unless `maxiter` is given the number of reviews is limited too.
    """

    def __init__(self, problem: Problem, run: Run, *, patience: float = inf) -> None:
        super().__init__(problem, run.rtol)
        self._run, self._reason = run, ""
        self._rounds, self._review, self._reviewed_gap = 0, patience, inf
        self._most_rounds = patience * 2 ** (_MOST_REVIEWS - 1) if run.maxiter is None else inf
        if (start := run.start) is not None:
            self.offer_scales(
                start.row if problem.side in ("left", "both") else self.row,
                self.col if problem.side == "left" else start.col,
            )
            self.offer_certificate(start.certificate)

    def constraints(self) -> ScaledConstraints:
        """The constraints around the best scaling."""
        return ScaledConstraints(self._problem, self.row, self.col)

    def _measure(self, row: Array, col: Array) -> Spectrum:
        """Measure with a dense SVD, which costs no more than the round that found the scales."""
        values = sl.svdvals(row[:, None] * dense_matrix(self._problem) * col, check_finite=False)
        smallest, largest = values[[-1, 0]] ** (2 / self._problem.power)
        return Spectrum(float(smallest), float(largest))

    def offer_duals(self, certificate: Certificate) -> None:
        """Offer the factors of inexact dual matrices, as they are and with equal row norms."""
        self.offer_certificate(certificate)
        if self._problem.side != "left":
            self.offer_certificate(with_equal_row_norms(certificate))

    def record(self) -> None:
        """End a round."""
        self._run.record(self.cond, min(self.bound, self.cond))
        self._rounds += 1
        if self._rounds >= self._review:
            gap = np.log(self.cond / self.bound)
            if gap > 0.95 * self._reviewed_gap:
                self.stop(STALLED)
            if self._rounds >= self._most_rounds:
                self.stop(f"{self._rounds} rounds were too few ({option('maxiter')} allows more)")
            self._review, self._reviewed_gap = 2 * self._rounds, gap

    def stop(self, reason: str) -> None:
        """Allow no further round. A budget that has run out goes before any other reason."""
        self._reason = self._reason or self._run.exhausted() or reason

    def is_open(self) -> bool:
        """Whether another round is needed, and allowed."""
        if self.proven:
            return False
        self.stop("")
        return not self._reason

    def answer(self) -> Candidate:
        row = self.col if isinstance(self._problem, OperatorProblem) else self.row
        return Candidate(row, self.col, self.certificate, self._reason or ROUNDING, self.spectrum)
