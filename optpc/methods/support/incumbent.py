"""The best scales and the best certificate so far, which need not come from the same place."""

from __future__ import annotations

import numpy as np

from optpc.certificate import Certificate
from optpc.linalg.arrays import Array, empty_block
from optpc.linalg.pencil import Spectrum
from optpc.linalg.rows import mix_rows, row_squares
from optpc.methods.support.run import Candidate
from optpc.problem import Problem


class Incumbent:
    """Starts from `first`, or from the baseline, and only ever improves."""

    def __init__(self, problem: Problem, rtol: float, first: Candidate | None = None) -> None:
        self._problem, self._rtol = problem, rtol
        m, n = problem.shape
        first = first or Candidate(np.ones(m), np.ones(n), spectrum=problem.baseline)
        self.row, self.col = first.row, first.col
        self._take(first.spectrum or problem.spectrum(first.row, first.col))
        self.bound = 1.0
        self.certificate: Certificate | None = None
        self.offer_certificate(first.certificate)

    def _take(self, spectrum: Spectrum) -> None:
        self.spectrum, self.cond = spectrum, spectrum.cond
        self.target_gap = max(0.9 * self._rtol, min(4 * self._problem.rounding(self.cond), 0.1))
        """The gap to aim at: a little below `rtol`, because the eigenvalues are not exact."""

    @property
    def proven(self) -> bool:
        return self.cond <= (1 + self.target_gap) * self.bound

    def offer_scales(self, row: Array, col: Array) -> float:
        """Measure these scales, keep them if they are better, and return their cond."""
        if not all(np.isfinite(scale).all() and (scale > 0).all() for scale in (row, col)):
            return np.inf
        spectrum = self._measure(row, col)
        self.offer(Candidate(row, col, spectrum=spectrum))
        return spectrum.cond

    def _measure(self, row: Array, col: Array) -> Spectrum:
        return self._problem.spectrum(row, col)

    def offer_certificate(self, certificate: Certificate | None) -> None:
        """Keep the certificate if it proves more."""
        bound = 1.0 if certificate is None else self._problem.bound(certificate)
        if bound > self.bound:
            self.bound, self.certificate = bound, certificate

    def offer(self, candidate: Candidate | None) -> None:
        if candidate is None:
            return
        self.offer_certificate(candidate.certificate)
        spectrum = candidate.spectrum
        if spectrum is None:
            self.offer_scales(candidate.row, candidate.col)
        elif spectrum.converged and spectrum.cond < self.cond:
            self.row, self.col = candidate.row, candidate.col
            self._take(spectrum)

    def result(self, reason: str) -> Candidate:
        return Candidate(self.row, self.col, self.certificate, reason, self.spectrum)


def with_equal_row_norms(certificate: Certificate) -> Certificate:
    """The certificate with each row of V rescaled to the norm of U's.

    The bound takes the least ratio of these norms, so otherwise one inexact row would spoil it.
    """
    low, high = certificate.low, certificate.high
    squares = row_squares(high)
    ratios = np.sqrt(row_squares(low)) / np.sqrt(np.where(squares > 0, squares, 1))
    in_double = empty_block(high.shape, np.result_type(high, float))
    return Certificate(low, mix_rows(ratios, high, out=in_double))


def rescaled(certificate: Certificate | None, col: Array) -> Certificate | None:
    """A certificate of A diag(col) as one of A."""
    scale = col[:, None]
    return certificate and Certificate(scale * certificate.low, scale * certificate.high)
