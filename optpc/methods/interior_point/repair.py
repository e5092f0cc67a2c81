"""Certificates from dual matrices that are not quite feasible.

A bound takes the least ratio over rows. Rows with almost no weight at the optimum are the last
to become feasible, and would spoil it long after the others have converged.
"""

from __future__ import annotations

from typing import cast

import scipy.linalg as sl

from optpc.certificate import Certificate
from optpc.linalg.arrays import LANES, Array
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
    if not best.proven and problem.side == "both" and problem.shape[0] == problem.size:
        with single_blas_thread():
            _offer_iterated(problem.matrix, raw, best, run)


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
