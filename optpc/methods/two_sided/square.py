"""Side "both" on the LU factors of a square matrix: run the power iteration, and review it.

A review measures the scales and seeks a proof. It costs about as much as the first rounds, so the
rounds between two reviews double. A reducible matrix is iterated on in its diagonal blocks.
"""

from __future__ import annotations

from dataclasses import replace
from math import inf, log

import numpy as np

from optpc.large_problem import LargeProblem
from optpc.linalg.arrays import Array, scale_rows
from optpc.linalg.lu import Factors
from optpc.linalg.lu_plan import factorize_array
from optpc.linalg.threads import single_blas_thread
from optpc.linalg.triangular_form import TriangularForm
from optpc.matrices import StoredMatrix, from_entries
from optpc.methods.support.equilibration import equilibrate
from optpc.methods.support.incumbent import Incumbent, rescaled
from optpc.methods.support.run import CAPPED, ROUNDING, STALLED, Candidate, Run
from optpc.methods.two_sided import cheapest
from optpc.methods.two_sided.drift import MOST_DRIFT, TOO_FAR_APART, Drift
from optpc.methods.two_sided.localized import certificates
from optpc.methods.two_sided.power_iteration import PowerIteration
from optpc.problem import DenseProblem, Problem

UNDERFLOW = "a proof needs numbers that are too small for double precision"

_FIRST_REVIEW, _FIRST_WARM_REVIEW = 16, 4
# The iteration has stalled if so many reviews in a row leave this share of the gap, and lower
# cond by less than this factor.
_IDLE_REVIEWS, _IDLE_SHARE, _IDLE_GAIN = 2, 0.7, 1.05
# The search for a proof has so many stages, and once the scales are good one for every few rounds.
_FEW_STAGES, _MOST_STAGES, _ROUNDS_FOR_A_STAGE = 3, 32, 3
# Neither a certificate nor the drift aims at a wider gap than this.
_WIDEST_AIM = 0.1
# The entries between the blocks may cost this share of the gap.
_BETWEEN_SHARE = 0.4
# So many Lanczos steps tell which of several scalings is worth measuring.
_ROUGH_STEPS = 20


def solve(problem: Problem, run: Run) -> Candidate:
    """It starts from the run's start, or from the best cheap scaling, and is never worse."""
    with single_blas_thread(), np.errstate(all="ignore"):
        began = run.seconds
        first = cheapest.solve(problem, run) if isinstance(problem, LargeProblem) else None
        best = Incumbent(problem, run.rtol, first)
        if isinstance(problem, LargeProblem) and problem.balance is not None:
            rival = _allowed(problem, run, *problem.balance)
            if 2 * _rough_cond(problem, *rival) < best.cond:
                best.offer_scales(*rival)
        if (start := run.start) is not None:
            best.offer(Candidate(*_allowed(problem, run, start.row, start.col), start.certificate))
        reason = ROUNDING if best.proven else _Search(problem, best, run, began).run()
    method = first.method if first and best.row is first.row else "low-rank"
    return replace(best.result(reason), method=method)


def _allowed(problem: Problem, run: Run, row: Array, col: Array) -> tuple[Array, Array]:
    """The final check sees to this for a dense problem."""
    if isinstance(problem, LargeProblem):
        return cheapest.allowed(problem, run, row, col)
    return row, col


def _rough_cond(problem: Problem, row: Array, col: Array) -> float:
    if isinstance(problem, LargeProblem):
        return problem.spectrum(row, col, steps=_ROUGH_STEPS).cond
    return problem.spectrum(row, col).cond


class _Search:
    """It works on the matrix as its first scales leave it. The next review is expected to take
    as long as all since the time `began`."""

    def __init__(self, problem: Problem, best: Incumbent, run: Run, began: float) -> None:
        self._problem, self._best, self._run = problem, best, run
        assert isinstance(problem, DenseProblem | LargeProblem)
        matrix = (
            from_entries(problem.matrix) if isinstance(problem, DenseProblem) else problem.matrix
        )
        assert isinstance(matrix, StoredMatrix)
        known = problem.balance if isinstance(problem, LargeProblem) else None
        self._balance = known or equilibrate(matrix.entries)
        self._row, self._col = best.row / best.spectrum.largest, best.col
        if isinstance(problem, DenseProblem) and run.start is None:
            self._row, self._col = self._balance
        self._matrix = matrix.scaled(self._row, self._col)
        self._review_seconds, self._obstacle = run.seconds - began, ""

    def run(self) -> str:
        if reason := self._run.exhausted(self._review_seconds):
            return reason
        if isinstance(self._problem, LargeProblem):
            factors: Factors | None = self._problem.factors(self._row, self._col)
        else:
            factors = factorize_array(self._matrix.entries)
        if factors is None:
            return ROUNDING
        self._inverse, matrix = factors.whole, self._matrix
        if factors.form.count > 1:
            inside, self._between = factors.form.split(matrix.entries)
            reason = self._iterate(matrix.with_entries(inside), factors)
            if reason not in (TOO_FAR_APART, CAPPED) or self._best.proven:
                return reason
        # Where the blocks cannot drift far enough apart, the matrix as a whole may do better.
        whole = Factors(factors.whole, factors.whole, TriangularForm.one_block(matrix.rows))
        ended = self._iterate(matrix, whole)
        return reason if reason and ended in (STALLED, ROUNDING) else ended

    def _iterate(self, matrix: StoredMatrix, factors: Factors) -> str:
        best, run = self._best, self._run
        similar = rescaled(run.start.certificate if run.start else None, 1 / self._col)
        iteration = PowerIteration(matrix, factors.blocks, factors.form, run, similar)
        review = _FIRST_REVIEW if similar is None else _FIRST_WARM_REVIEW
        reviewed, idle, self._obstacle = 0, 0, ""
        while not best.proven:
            if reason := self._obstacle or run.exhausted(self._review_seconds):
                if iteration.rounds > reviewed and not run.out_of_time():
                    self._review(iteration)
                return reason
            iteration.advance()
            if not np.isfinite(iteration.estimate):
                return ROUNDING
            if self._room_in_range(*iteration.scales()) < 0:
                self._obstacle = TOO_FAR_APART
            is_stalled = False
            if iteration.rounds == review:
                cond, gap = best.cond, best.cond / best.bound - 1
                self._review(iteration)
                is_idle = review > _FIRST_REVIEW and best.cond / best.bound - 1 > _IDLE_SHARE * gap
                idle = idle + 1 if is_idle and _IDLE_GAIN * best.cond > cond else 0
                review, reviewed, is_stalled = 2 * review, review, idle == _IDLE_REVIEWS
            cond = best.cond if iteration.rounds == reviewed else iteration.estimate
            run.record(min(best.cond, max(cond, best.bound)), best.bound)
            if is_stalled:
                return STALLED
        return ROUNDING

    def _review(self, iteration: PowerIteration) -> None:
        began = self._run.seconds
        self._offer_scales(iteration)
        self._review_seconds = max(self._review_seconds, 2 * (self._run.seconds - began))
        self._offer_certificates(iteration)

    def _offer_scales(self, iteration: PowerIteration) -> None:
        problem = self._problem
        joins = self._joins(iteration) if iteration.form.count > 1 else [iteration.scales()]
        if joins and self._room_in_cap(*joins[0]) < 0:
            self._obstacle = CAPPED
        rivals = [_allowed(problem, self._run, self._row * r, self._col * c) for r, c in joins]
        if len(rivals) > 1:
            conds = [_rough_cond(problem, *one) for one in rivals]
            enough = min(conds) * (1 + self._best.target_gap / 10)
            rivals = [one for one, cond in zip(rivals, conds, strict=True) if cond <= enough]
        if rivals:
            self._best.offer_scales(*rivals[0])

    def _joins(self, iteration: PowerIteration) -> list[tuple[Array, Array]]:
        (row, col), between = self._without_drift(iteration), self._between.copy()
        between.data *= row[between.row] * col[between.col]
        in_range, in_cap = self._room_in_range(row, col), self._room_in_cap(row, col)
        drift = Drift(iteration.form, between, iteration.estimates, max(min(in_range, in_cap), 0))
        gap = min(self._best.target_gap, _WIDEST_AIM)
        joins = drift.scalings(iteration.estimate * (1 + _BETWEEN_SHARE * gap))
        if not drift.is_enough:
            self._obstacle = TOO_FAR_APART if in_range < in_cap else CAPPED
        return [(row * by_row, col * by_col) for by_row, by_col in joins]

    def _without_drift(self, iteration: PowerIteration) -> tuple[Array, Array]:
        """The scales, with like rows and columns in each block, as the user would see them."""
        (row, col), form, units = iteration.scales(), iteration.form, self._run.units or (1, 1)
        of_rows = np.bincount(form.of_row, np.log(row * self._row) + np.log(units[0]))
        of_columns = np.bincount(form.of_column, np.log(col * self._col) + np.log(units[1]))
        drifts = (of_columns - of_rows) / (2 * np.bincount(form.of_row))
        drifts = np.exp(drifts - drifts.mean())
        return row * drifts[form.of_row], col / drifts[form.of_column]

    def _room_in_range(self, row: Array, col: Array) -> float:
        """The logarithm of the factor by which these scales may spread further."""
        return MOST_DRIFT - self._spread(row / self._balance[0], col / self._balance[1])

    def _room_in_cap(self, row: Array, col: Array) -> float:
        cap = self._run.cap if isinstance(self._problem, LargeProblem) else None
        return inf if cap is None else log(cap.limit) - self._spread(row * cap.row, col * cap.col)

    def _spread(self, row: Array, col: Array) -> float:
        return float(max(np.ptp(np.log(scale)) for scale in (self._row * row, self._col * col)))

    def _offer_certificates(self, iteration: PowerIteration) -> None:
        best, estimate = self._best, iteration.estimate
        # The closer the scales and the last proof are to the estimate, the closer it aims.
        lag = max(best.cond / estimate - 1, (estimate / best.bound - 1) / 4 * (best.bound > 1))
        aim = min(max(best.target_gap, lag), _WIDEST_AIM)
        is_due = best.cond <= (1 + _WIDEST_AIM) * estimate
        stages = min(
            max(is_due * iteration.rounds // _ROUNDS_FOR_A_STAGE, _FEW_STAGES), _MOST_STAGES
        )

        def is_done() -> bool:
            return best.proven or best.bound * (1 + aim / 2) >= estimate or self._run.out_of_time()

        if is_done():
            return
        row, col, left, high = iteration.singular_vectors()
        left = scale_rows(iteration.form.of_row == iteration.estimates.argmax(), left)
        matrix, inverse = self._matrix.scaled(row, col), self._inverse.scaled(row, col)
        for proof in certificates(matrix, inverse, left, high, aim, stages, self._run.rng):
            best.offer_certificate(rescaled(proof, self._col * col))
            if is_done():
                return
            peaks = np.abs(proof.low).max(axis=1)
            if is_due and best.bound == 1 and (peaks[peaks > 0] < np.finfo(float).tiny).any():
                # U dies out with the distance from the rows that decide cond, and may not end.
                if best.cond <= (1 + best.target_gap) * estimate:
                    self._obstacle = UNDERFLOW
                return
