"""The extreme eigenvalues by the Lanczos iteration, with a test that none lies beyond them.

B. N. Parlett, The Symmetric Eigenvalue Problem, 1980, chapter 13. For the test, see J. L. M. van
Dorsselaer, M. E. Hochstenbach and H. A. van der Vorst, Computing probabilistic bounds for extreme
eigenvalues of symmetric matrices with the Lanczos method, 2000.
"""

from __future__ import annotations

from math import gamma, inf, isfinite

import numpy as np
from scipy.linalg.lapack import dpttrf, dstebz

from optpc.errors import nonfinite_product
from optpc.linalg import kernels
from optpc.linalg.arrays import Array, inner
from optpc.linalg.operators import Operator
from optpc.linalg.recurrence import Recurrence

RISK = 8e-4
"""The chance that a start gives an eigenvector so little weight that the test can miss it."""
FINEST = 1e-11
"""A finer margin could be lost in the rounding of the recurrence, and never be met."""

ROUNDED_BLUR = float(np.finfo(np.float32).eps)
"""How far rounding the entries to single precision moves an eigenvalue, over the largest."""

LOW, HIGH = -1, 1

_WIDEST_MARGIN = 20.0


def unlucky_weight(starts: int) -> float:
    """The weight that so many real Gaussian vectors together give an eigenvector, but for RISK.

    It is chi-squared, and below x with a chance of at most (x / 2)^(k / 2) / (k / 2)!. So this is
    1e-6 for one vector, but 0.08 for four: they need half the steps where the ends are clustered.
    """
    return float(2 * (RISK * gamma(starts / 2 + 1)) ** (2 / starts))


class Lanczos:
    """The iteration on diag(scale) M diag(scale), from a Gaussian `start` or from a generator.

    A start of several columns is one long vector to a copy of M for each. It does not
    reorthogonalise. Converged Ritz values then repeat, but stay accurate.

    A `rounded` run reads less: the entries in single precision, and half of the columns of the
    start. Its arithmetic stays in double. In single, the repeats would drift out of the spectrum.
    """

    def __init__(
        self,
        operator: Operator,
        scale: Array,
        start: np.random.Generator | Array,
        *,
        rounded: bool = False,
    ) -> None:
        if isinstance(start, np.random.Generator):
            start = operator.lanczos_start(start)
        if rounded:
            start = np.ascontiguousarray(start[:, : start.shape[1] // 2])
        square = operator.processes.sum(inner(start, start))
        reals = (start.shape[1] if start.ndim > 1 else 1) * (2 if start.dtype.kind == "c" else 1)
        self._evidence = square / unlucky_weight(reals)
        self._operator, self.is_rounded = operator, rounded
        self._recurrence = Recurrence(scale, start, square**0.5, rounded=rounded)
        self.alphas = self.betas = np.empty(0)
        self.steps = 0
        self._is_exhausted = False
        self._ritz_values: dict[int, tuple[int, float]] = {}
        self._margins: dict[int, float] = {}

    def advance(self, steps: int) -> None:
        goal = self.steps + steps
        while self.steps < goal and not self._is_exhausted:
            alphas, betas = self._operator.lanczos(self._recurrence, goal - self.steps)
            if not isfinite(last := float(betas[-1])):
                raise nonfinite_product()
            self.alphas = np.concatenate([self.alphas, alphas]) if self.steps else alphas
            self.betas = np.concatenate([self.betas, betas]) if self.steps else betas
            self.steps, self._is_exhausted = len(self.alphas), last == 0
            self._margins.clear()

    def ritz_value(self, which: int) -> float:
        """The best estimate of the LOW or HIGH eigenvalue. It lies within the spectrum."""
        steps, value = self._ritz_values.get(which, (1, float(self.alphas[0])))
        if steps == self.steps:
            return value
        if kernels.native is not None:
            matrix = self.alphas, self.betas, self.steps, which
            value = kernels.native.ritz_value(matrix, value, FINEST / 100)
        else:
            index = self.steps if which == HIGH else 1
            # The largest eigenvalue is at least alphas[0], which gives bisection a tolerance.
            enough = FINEST / 100 * abs(self.alphas[0]) if which == HIGH else 0.0
            found = dstebz(self.alphas, self.betas[:-1], 2, 0, 0, index, index, enough, "E")
            value = float(found[1][0])
        self._ritz_values[which] = self.steps, value
        return value

    def margin(self, which: int) -> float:
        """How far beyond the Ritz value, relatively, an eigenvalue can lie.

        A small residual would not show this: it holds of inner eigenvalues too. But the
        start's weight on all eigenvalues beyond a point t is at most 1 / Σ pⱼ(t)², where the
        pⱼ are the Lanczos polynomials. Once that is less than any eigenvector plausibly has,
        there are none.
        """
        if self._is_exhausted:
            return 0.0
        if which not in self._margins:
            value = self.ritz_value(which)
            search = _proven_margin if kernels.native is None else kernels.native.proven_margin
            limits = FINEST / 2 * abs(value), _WIDEST_MARGIN * abs(value)
            matrix = self.alphas, self.betas, self.steps, which
            self._margins[which] = (
                search(matrix, value, *limits, self._evidence) / abs(value) if limits[0] else inf
            )
        return self._margins[which]

    def has_converged(self, which: int, tolerance: float) -> bool:
        """Whether no eigenvalue lies more than `tolerance`, relatively, beyond the Ritz value."""
        return self.margin(which) <= max(tolerance, FINEST)


class InverseLanczos:
    """The smallest eigenvalue as the reciprocal of the inverse's largest."""

    def __init__(self, run: Lanczos) -> None:
        self._run, self.advance = run, run.advance

    @property
    def steps(self) -> int:
        return self._run.steps

    @property
    def smallest(self) -> float:
        return 1 / self._run.ritz_value(HIGH)

    @property
    def margin(self) -> float:
        return self._run.margin(HIGH)


def _proven_margin(
    matrix: tuple[Array, Array, int, int], value: float, least: float, most: float, evidence: float
) -> float:
    """The least distance from `value` at which Σ pⱼ(t)² reaches `evidence`, by bisection."""
    alphas, betas, steps, which = matrix
    proven = inf
    for _ in range(9):
        middle = least**0.5 * most**0.5
        pivots, failed = which * (value - alphas) + middle, False
        if steps > 1:
            pivots, _, failed = dpttrf(pivots, betas[:-1])
        with np.errstate(divide="ignore", over="ignore"):
            if not failed and np.exp(2 * np.cumsum(np.log(pivots / betas))).sum() >= evidence:
                proven = most = middle
            else:
                least = middle
    return proven
