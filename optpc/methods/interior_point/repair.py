"""Certificates from dual matrices that are not quite feasible.

A bound takes the least ratio over rows. Rows with almost no weight at the optimum are the last
to become feasible, and would spoil it long after the others have converged.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as sl

from optpc.certificate import Certificate
from optpc.linalg.arrays import LANES, Array, squared_row_norms
from optpc.linalg.lu_plan import factorize_array
from optpc.linalg.threads import single_blas_thread
from optpc.matrices import from_entries
from optpc.methods.support.incumbent import Incumbent, rescaled, with_equal_row_norms
from optpc.methods.support.run import Run
from optpc.methods.two_sided.localized import certificates
from optpc.methods.two_sided.power_iteration import leading
from optpc.problem import DenseProblem, Problem

_STAGES = 12


def offer_repaired(problem: Problem, raw: Certificate, best: Incumbent, run: Run) -> None:
    """Offer the best that can be made of the certificate."""
    if not isinstance(problem, DenseProblem):
        best.offer_certificate(with_equal_row_norms(raw))
        return
    best.offer_certificate(raw)
    if best.proven:
        return
    if problem.side == "left":
        best.offer_certificate(_with_shifted_dual(problem.matrix, raw))
    elif problem.shape[0] == problem.size:
        with single_blas_thread(), np.errstate(all="ignore"):
            _offer_iterated(problem.matrix, raw, best, run)


def _with_shifted_dual(matrix: Array, raw: Certificate) -> Certificate:
    """Add to V Vᴴ the multiple of the identity that does most for the "left" bound."""
    n = matrix.shape[1]
    low, high = (squared_row_norms(matrix @ block) for block in (raw.low, raw.high))
    used = low > 0
    ratios, gains = high[used] / low[used], squared_row_norms(matrix)[used] / low[used]
    trace = squared_row_norms(raw.high).sum()
    shifts = trace / n * 0.5 ** np.arange(50)
    shift = max(shifts, key=lambda s: float((ratios + s * gains).min() / (trace + n * s)))
    (factor,) = sl.qr(np.vstack([raw.high.T, shift**0.5 * np.eye(n)]), mode="r")
    return Certificate(raw.low, factor[:n].T)


def _offer_iterated(matrix: Array, raw: Certificate, best: Incumbent, run: Run) -> None:
    """Recompute the certificate's small, inexact rows from its large ones by power iteration."""
    row, col = best.row[:, None], best.col[:, None]
    high, image = (leading(part, 2 * LANES) for part in (raw.high / col, row * (matrix @ raw.low)))
    scaled = row * matrix * best.col
    if (factors := factorize_array(scaled)) is None:
        return
    square, gap = from_entries(scaled), best.target_gap
    for proof in certificates(square, factors.whole, image, high, gap, _STAGES, run.rng):
        best.offer_certificate(rescaled(proof, best.col))
        if best.proven or run.out_of_time():
            return
