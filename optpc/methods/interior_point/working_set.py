"""Tall matrices: solve on a few rows, and add those that spoil the certificate.

At the optimum at most about n² rows carry weight, and usually far fewer. The others get scales
so small that they cannot move the largest singular value; they can only raise the smallest.
"""

from __future__ import annotations

from math import inf
from typing import cast

import numpy as np
import scipy.linalg as sl

from optpc.certificate import Certificate
from optpc.linalg.arrays import Array, row_norms, squared_row_norms
from optpc.linalg.memory import fits
from optpc.methods.interior_point.path import CentralPath
from optpc.methods.interior_point.programs import dense_program, flops_per_step, memory_needed
from optpc.methods.interior_point.repair import offer_repaired
from optpc.methods.support.incumbent import Incumbent
from optpc.methods.support.run import ROUNDING, STALLED, Run
from optpc.problem import DenseProblem
from optpc.spelling import option

# With fewer rows than this, one solve on all of them is quicker than several on a part.
_ALWAYS_ALL = 1000
_FIRST_ROWS_PER_COLUMN = 4
_LEAST_ADDED = 100
# A round adds half as many rows as it had. It drops fewer, so the set can outgrow the support.
_DROPPED_SHARE = 1 / 3
_PATIENCE = 6
# Early programs are solved roughly: their duals, far from the boundary, pick better rows.
_FIRST_TOLERANCE = 0.1
_TOLERANCE_PER_GAP = 0.05
# The rows outside the set may raise the largest singular value by this share of the target gap.
_OUTSIDE_SHARE = 0.02


def first_size(m: int, n: int) -> int:
    """How many of the m rows the first program has."""
    part = max(_FIRST_ROWS_PER_COLUMN * n, _LEAST_ADDED)
    return m if m <= max(_ALWAYS_ALL, 2 * part) else part


def _first_rows(matrix: Array, rng: np.random.Generator) -> Array:
    """Rows that span the space well, and a sample drawn by leverage."""
    m, n = matrix.shape
    basis = sl.qr(matrix, mode="economic", check_finite=False)[0]
    leverage = squared_row_norms(basis)
    drawn = np.argsort(leverage / rng.exponential(size=m))[-(first_size(m, n) - n) :]
    # Pivoted elimination picks independent rows in a fraction of the time of a pivoted QR.
    spanning = np.argsort(sl.lu(basis, p_indices=True, check_finite=False)[0])[:n]
    return np.union1d(spanning, drawn)


class _Unverified:
    """The best scales and certificate so far, judged on the working set alone.

    Verifying them takes several passes over all rows, so it waits until they look good enough.
    """

    def __init__(self, problem: DenseProblem, best: Incumbent, run: Run) -> None:
        self._problem, self._best, self._run = problem, best, run
        self.cond, self.bound = best.cond, best.bound
        self.scales: tuple[Array, Array] | None = None
        self.proof: Certificate | None = None

    def verify(self) -> None:
        best = self._best
        if self.scales is not None:
            best.offer_scales(*self.scales)
        if self.proof is not None:
            offer_repaired(self._problem, self.proof, best, self._run)
        self.scales = self.proof = None
        self.cond, self.bound = best.cond, best.bound


def solve(problem: DenseProblem, best: Incumbent, run: Run, most_flops: float) -> str:
    """Improve `best` until it is proven, or return the reason why it could not be."""
    unverified = _Unverified(problem, best, run)
    try:
        reason = _grow(problem, best, unverified, run, most_flops)
    except np.linalg.LinAlgError:
        reason = ROUNDING
    unverified.verify()
    return reason


def _grow(
    problem: DenseProblem, best: Incumbent, unverified: _Unverified, run: Run, most_flops: float
) -> str:
    matrix, col = problem.matrix, best.col
    chosen = _first_rows(matrix * col, run.rng)
    lengths = _row_lengths(matrix, col)
    tolerance, waited, reference_cond, last_gap = _FIRST_TOLERANCE, 0, inf, inf
    while waited < _PATIENCE:
        part = DenseProblem(matrix[chosen], problem.side)
        program = dense_program(part, 1 / lengths[chosen], col, [])
        path = CentralPath(program, run)
        for gap in path:
            run.record(min(unverified.cond, program.upper() ** 0.5), unverified.bound)
            if min(gap, program.upper() - 1) <= tolerance:
                break
        scales, col = program.scales()
        if problem.side == "both":
            lengths = _row_lengths(matrix, col)
        shares = (scales * lengths[chosen]) ** 2
        row = (_OUTSIDE_SHARE * best.target_gap * shares.sum() / matrix.size) ** 0.5 / lengths
        row[chosen] = scales
        proof = program.certificate()
        low, high = (squared_row_norms(matrix @ block) for block in (proof.low, proof.high))
        violation = np.divide(low, high, out=np.zeros(len(low)), where=high > 0)
        cond = part.spectrum(scales, col).cond
        bound = (max(program.lower(), 0) * violation[chosen].max() / violation.max()) ** 0.5
        if cond < unverified.cond:
            unverified.scales, unverified.cond = (row, col), cond
        if bound > unverified.bound:
            unverified.proof, unverified.bound = proof, bound
        added = _most_violated(violation, chosen, problem.size)
        if not len(added) or unverified.cond <= (1 + 3 * best.target_gap) * unverified.bound:
            unverified.verify()
            if best.proven:
                return ROUNDING
        if reason := run.exhausted():
            return reason

        gap = unverified.cond / unverified.bound - 1
        if len(added):
            tolerance = min(tolerance, max(_TOLERANCE_PER_GAP * gap, best.target_gap))
        elif path.reason or tolerance < 1e-2 * best.target_gap:
            return path.reason or STALLED
        else:
            tolerance /= 8
        waited = 0 if gap < 0.9 * last_gap else waited + 1
        if cond < (1 - best.target_gap / 10) * reference_cond:
            # Rows are dropped only after progress, so the same set never comes back.
            reference_cond, waited = cond, 0
            kept = _above_dropped_share(shares) | _above_dropped_share(violation[chosen])
            if _spans(part.matrix[kept] * col / lengths[chosen[kept], None]):
                chosen = chosen[kept]
        chosen, last_gap = np.union1d(chosen, added), gap
        if not fits(memory_needed(problem, len(chosen))):
            return f"the {len(chosen):,} rows that carry weight do not fit in memory"
        if flops_per_step(problem, len(chosen)) > most_flops:
            method = option("method", "interior-point")
            return f"{len(chosen):,} rows carry weight; {method} would go on, slowly"
        if not run.has_time_for(2 * flops_per_step(problem, len(chosen))):
            return run.time_ran_out
    return STALLED


def _row_lengths(matrix: Array, col: Array) -> Array:
    lengths = row_norms(matrix * col)
    return np.where(lengths > 0, lengths, 1)


def _most_violated(violation: Array, chosen: Array, n: int) -> Array:
    """The rows outside the set on which A U most exceeds A V."""
    spoiling = np.setdiff1d(np.flatnonzero(violation > 1), chosen, assume_unique=True)
    count = max(_LEAST_ADDED, _FIRST_ROWS_PER_COLUMN * n, len(chosen) // 2)
    return spoiling[np.argsort(violation[spoiling])[-count:]]


def _above_dropped_share(values: Array) -> Array:
    return cast(Array, values >= np.quantile(values, _DROPPED_SHARE))


def _spans(rows: Array) -> bool:
    values = sl.svdvals(rows, check_finite=False)
    return len(values) == rows.shape[1] and bool(values[-1] > 1e-12 * values[0])
