"""Certificates from dual matrices that are not quite feasible.

A bound takes the least ratio over rows. Rows with almost no weight at the optimum are the last
to become feasible, and would spoil it long after the others have converged.
"""

from __future__ import annotations

from typing import cast

import numpy as np
import scipy.linalg as sl

from optpc.certificate import Certificate
from optpc.linalg.arrays import LANES, Array, squared_row_norms
from optpc.linalg.threads import single_blas_thread
from optpc.methods.support.incumbent import Incumbent, with_equal_row_norms
from optpc.methods.support.run import Run
from optpc.methods.two_sided.power_iteration import PowerIteration, offer_localized
from optpc.problem import DenseProblem, Problem

_POWER_ROUNDS = 60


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
        with single_blas_thread():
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
    high, image = _leading(raw.high / col), _leading(row * (matrix @ raw.low))
    iteration = PowerIteration(matrix, col * high, row * image)
    iteration.advance(0)
    offer_localized(iteration, best, run, _POWER_ROUNDS)


def _leading(block: Array) -> Array:
    """A thin block with nearly the same outer product. Small rows keep their relative accuracy."""
    vectors = sl.svd(block, check_finite=False)[2]
    return cast(Array, block @ vectors[: 2 * LANES].conj().T)
