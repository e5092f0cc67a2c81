"""Side "both" on the LU factors of a square matrix: run the power iteration, and review it.

A review measures the scales and seeks a proof. It costs about as much as the first rounds, so the
rounds between two reviews double. A reducible matrix is iterated on in its diagonal blocks.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import islice
from math import inf, isqrt

import numpy as np

from optpc.large_problem import LargeProblem
from optpc.linalg.arrays import LANES, Array, scale_rows
from optpc.linalg.threads import single_blas_thread
from optpc.linalg.triangular_form import TriangularForm
from optpc.matrices import StoredMatrix
from optpc.matrices.dense import DenseMatrix
from optpc.methods.support.incumbent import Incumbent, rescaled
from optpc.methods.support.run import CAPPED, ROUNDING, STALLED, Candidate, Run
from optpc.methods.two_sided import cheapest
from optpc.methods.two_sided.alternation import PowerIteration
from optpc.methods.two_sided.drift import MOST_DRIFT, Drift
from optpc.methods.two_sided.localized import certificates
from optpc.methods.two_sided.reducible import TOO_FAR_APART

_FIRST_REVIEW = 16
# The iteration has stalled if so many reviews in a row leave this share of the gap, and lower
# cond by less than this factor.
_IDLE_REVIEWS, _IDLE_SHARE, _IDLE_GAIN = 2, 0.7, 1.05
# A review tries so many certificates, and more once the scales are good.
_FEW_CERTIFICATES, _MOST_CERTIFICATES = 4, 128
# A certificate aims at no wider gap than this.
_WIDEST_AIM = 0.1
# The entries between the blocks may cost this share of the gap.
_BETWEEN_SHARE = 0.4
_ROUGH_STEPS = 20


def solve(problem: LargeProblem, run: Run) -> Candidate:
    """It starts from the best cheap scaling, or from the run's start, and is never worse."""
    assert problem.plan is not None
    began, first = run.seconds, cheapest.solve(problem, run)
    best, review_seconds = Incumbent(problem, run.rtol, first), run.seconds - began
    if (start := run.start) is not None:
        best.offer(Candidate(*cheapest.allowed(problem, run, start.row, start.col)))
        best.offer_certificate(start.certificate)
    forms = [problem.plan.form] * (problem.plan.form.count > 1)
    reason = ""
    # Where the blocks cannot drift far enough apart, the matrix as a whole may do better.
    for form in [*forms, TriangularForm.one_block(problem.size)]:
        if best.proven or reason not in ("", TOO_FAR_APART, CAPPED):
            break
        if not (ended := run.exhausted(review_seconds)):
            with single_blas_thread(), np.errstate(all="ignore"):
                search = _Search(problem, form, best, run, review_seconds)
                ended, review_seconds = search.run(), search.review_seconds
        reason = reason if reason and ended in (STALLED, ROUNDING) else ended
    method = first.method if best.row is first.row else "low-rank"
    return replace(best.result(reason or ROUNDING), method=method)


class _Search:
    """It works on the matrix as the best scales at its start leave it."""

    def __init__(
        self,
        problem: LargeProblem,
        form: TriangularForm,
        best: Incumbent,
        run: Run,
        review_seconds: float,
    ) -> None:
        assert isinstance(problem.matrix, StoredMatrix)
        self._problem, self._form, self._best, self._run = problem, form, best, run
        self._unscaled, self.review_seconds = problem.matrix, review_seconds
        self._row, self._col = best.row / best.spectrum.largest, best.col
        matrix = problem.matrix.scaled(self._row, self._col)
        factors = problem.factors(self._row, self._col)
        inverse = factors.whole
        if form.count > 1:
            inside, self._between = form.split(matrix.entries)
            matrix, inverse = matrix.with_entries(inside), factors.blocks
        # On dense matrices the rank of the optimal blocks grows like the root of the size.
        width = max(LANES, isqrt(problem.size)) if isinstance(matrix, DenseMatrix) else LANES
        self._iteration = PowerIteration(matrix, inverse, form, width, run.rtol, run.rng)
        self._obstacle = ""

    def run(self) -> str:
        best, run, iteration = self._best, self._run, self._iteration
        review, reviewed, idle = _FIRST_REVIEW, 0, 0
        while not best.proven:
            if reason := run.exhausted(self.review_seconds) or self._obstacle:
                if iteration.rounds > reviewed and not run.out_of_time():
                    self._review()
                return reason
            iteration.advance()
            if not np.isfinite(self._estimate):
                return ROUNDING
            if max(np.ptp(np.log(scale)) for scale in iteration.scales()) > MOST_DRIFT - 5:
                self._obstacle = TOO_FAR_APART
            run.record(min(best.cond, max(self._estimate, best.bound)), best.bound)
            if iteration.rounds == review:
                cond, gap = best.cond, best.cond / best.bound - 1
                self._review()
                is_idle = best.cond / best.bound - 1 > _IDLE_SHARE * gap
                idle = idle + 1 if is_idle and _IDLE_GAIN * best.cond > cond else 0
                review, reviewed = 2 * review, review
                if idle == _IDLE_REVIEWS:
                    return self._obstacle or STALLED
        return ROUNDING

    @property
    def _estimate(self) -> float:
        return float(self._iteration.estimates.max())

    def _review(self) -> None:
        began = self._run.seconds
        self._offer_scales()
        self.review_seconds = max(self.review_seconds, 2 * (self._run.seconds - began))
        self._offer_certificates()

    def _offer_scales(self) -> None:
        row, col = self._iteration.scales()
        joins = self._joins(row, col) if self._form.count > 1 else [(row, col)]
        rivals = [(self._row * row, self._col * col) for row, col in joins]
        if rivals and self._room(*rivals[0]) < 0:
            self._obstacle = CAPPED
        rivals = [cheapest.allowed(self._problem, self._run, *one) for one in rivals]
        if len(rivals) > 1:
            conds = [self._problem.spectrum(*one, steps=_ROUGH_STEPS).cond for one in rivals]
            enough = min(conds) * (1 + self._best.target_gap / 10)
            rivals = [one for one, cond in zip(rivals, conds, strict=True) if cond <= enough]
        if rivals:
            self._best.offer_scales(*rivals[0])

    def _joins(self, row: Array, col: Array) -> list[tuple[Array, Array]]:
        between = self._between.copy()
        between.data *= row[between.row] * col[between.col]
        room = max(self._room(self._row * row, self._col * col), 0)
        drift = Drift(self._form, between, self._iteration.estimates, min(room, MOST_DRIFT))
        gap = min(self._best.target_gap, _WIDEST_AIM)
        joins = drift.scalings(max(self._estimate, 1) * (1 + _BETWEEN_SHARE * gap))
        if not drift.is_enough:
            self._obstacle = TOO_FAR_APART if room > MOST_DRIFT else CAPPED
        return [(row * by_row, col * by_col) for by_row, by_col in joins]

    def _room(self, row: Array, col: Array) -> float:
        """The logarithm of the factor by which `max_spread` lets these scales spread further."""
        if (cap := self._run.cap) is None:
            return inf
        spreads = (np.ptp(np.log(scale)) for scale in (row * cap.row, col * cap.col))
        return float(np.log(cap.limit) - max(spreads))

    def _offer_certificates(self) -> None:
        best, iteration, estimate = self._best, self._iteration, self._estimate
        # The closer the scales are to the estimate, the closer the proof should come.
        lag = max(best.cond / estimate - 1, (estimate / best.bound - 1) / 4 * (best.bound > 1))
        aim = min(max(best.target_gap, lag), _WIDEST_AIM)
        is_due = best.cond <= (1 + aim) * estimate * (1 + 1e-9) and lag < _WIDEST_AIM
        count = min(iteration.rounds, _MOST_CERTIFICATES) if is_due else _FEW_CERTIFICATES
        if best.proven or best.bound * (1 + aim / 4) >= estimate:
            return
        row, col, left, high = iteration.singular_vectors()
        row, col = self._row * row, self._col * col
        left = scale_rows(self._form.of_row == iteration.estimates.argmax(), left)
        matrix, inverse = self._unscaled.scaled(row, col), self._problem.factors(row, col).whole
        for proof in islice(certificates(matrix, inverse, left, high, aim, self._run.rng), count):
            best.offer_certificate(rescaled(proof, col))
            if best.proven or best.bound * (1 + aim / 4) >= estimate or self._run.out_of_time():
                return
