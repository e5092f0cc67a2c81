"""The ends of a spectrum by the Lanczos iteration, with a test that no eigenvalue hides beyond."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpttrf, dstebz

from optpc.linalg.arrays import Array
from optpc.linalg.operators import Operator

# A given eigenvector has less than this share of its expected weight in a Gaussian start
# with a probability of about 1e-3. It must also be alone out there for us to miss it.
_UNLUCKY_WEIGHT = 1e-6
# A finer tolerance could be lost in the rounding of the recurrence, and never be met.
_FINEST = 1e-11

LOW, HIGH = -1, 1


class Lanczos:
    """The iteration on diag(scale) M diag(scale) from a random start, in four vectors of memory.

    It does not reorthogonalise. That repeats converged Ritz values, and harms neither end.
    """

    def __init__(self, operator: Operator, scale: Array, rng: np.random.Generator) -> None:
        self._operator, self._scale = operator, scale
        self._state = np.zeros((4, operator.rows), operator.dtype)
        start = operator.random(rng)
        self._state[0] = start / operator.inner(start, start) ** 0.5
        self._alphas = self._betas = np.empty(0)
        self._ends: dict[int, float] = {}

    @property
    def steps(self) -> int:
        return len(self._alphas)

    def advance(self, steps: int) -> None:
        if self.steps and self._betas[-1] == 0:
            return
        alphas, betas = self._operator.lanczos(self._scale, self._state, steps)
        if not np.isfinite(betas[-1]):
            raise ValueError(
                "a product with the matrix gave NaN or inf. Check its entries, or the function "
                "that multiplies by it."
            )
        self._alphas = np.concatenate([self._alphas, alphas])
        self._betas = np.concatenate([self._betas, betas])
        self._ends.clear()

    def ritz_value(self, end: int) -> float:
        """The best estimate of the LOW or HIGH eigenvalue. It errs toward the inside."""
        if self.steps == 1:
            return float(self._alphas[0])
        if end not in self._ends:
            index = self.steps if end == HIGH else 1
            # Bisection may stop early at the high end, where we know the size of the value.
            enough = _FINEST / 10 * abs(self._alphas[0]) if end == HIGH else 0.0
            found = dstebz(self._alphas, self._betas[:-1], 2, 0, 0, index, index, enough, "E")
            self._ends[end] = float(found[1][0])
        return self._ends[end]

    def has_converged(self, end: int, tolerance: float) -> bool:
        """Whether no eigenvalue lies more than `tolerance`, relatively, beyond the Ritz value.

        A small residual would not show this: it holds of inner eigenvalues too. But the
        start's weight on all eigenvalues beyond a point t is at most 1 / Σ pⱼ(t)², where the
        pⱼ are the Lanczos polynomials. Once that is less than any eigenvector plausibly has,
        there are none.
        """
        if self._betas[-1] == 0:
            return True
        value = self.ritz_value(end)
        pivots = end * (value - self._alphas) + max(tolerance, _FINEST) * abs(value)
        if self.steps > 1:
            pivots, _, failed = dpttrf(pivots, self._betas[:-1])
            if failed:
                return False
        with np.errstate(divide="ignore", over="ignore"):
            squares = np.exp(2 * np.cumsum(np.log(pivots / self._betas)))
            return bool(squares.sum() > self._operator.size / _UNLUCKY_WEIGHT)
