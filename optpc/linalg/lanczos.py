"""The extreme eigenvalues by the Lanczos iteration, with a test that none lies beyond them.

B. N. Parlett, The Symmetric Eigenvalue Problem, 1980, chapter 13. For the test, see J. L. M. van
Dorsselaer, M. E. Hochstenbach and H. A. van der Vorst, Computing probabilistic bounds for extreme
eigenvalues of symmetric matrices with the Lanczos method, 2000.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpttrf, dstebz

from optpc.errors import nonfinite_product
from optpc.linalg.arrays import Array
from optpc.linalg.operators import Operator

# With a probability of about 1e-3, a Gaussian start gives an eigenvector less than this share of
# its expected weight. Only such an eigenvalue can be missed, and only if it has no neighbours.
_UNLUCKY_WEIGHT = 1e-6
# A finer tolerance could be lost in the rounding of the recurrence, and never be met.
_FINEST = 1e-11

LOW, HIGH = -1, 1


class Lanczos:
    """The iteration on diag(scale) M diag(scale) from a random start, in four vectors of memory.

    It does not reorthogonalise. Converged Ritz values then repeat, but stay accurate.
    """

    def __init__(self, operator: Operator, scale: Array, rng: np.random.Generator) -> None:
        self._operator, self._scale = operator, scale
        self._state = np.zeros((4, operator.rows), operator.dtype)
        start = operator.random(rng)
        self._state[0] = start / operator.inner(start, start) ** 0.5
        self._alphas = self._betas = np.empty(0)
        self._ritz_values: dict[int, float] = {}

    @property
    def steps(self) -> int:
        return len(self._alphas)

    def advance(self, steps: int) -> None:
        if self.steps and self._betas[-1] == 0:
            return
        alphas, betas = self._operator.lanczos(self._scale, self._state, steps)
        if not np.isfinite(betas[-1]):
            raise nonfinite_product()
        self._alphas = np.concatenate([self._alphas, alphas])
        self._betas = np.concatenate([self._betas, betas])
        self._ritz_values.clear()

    def ritz_value(self, which: int) -> float:
        """The best estimate of the LOW or HIGH eigenvalue. It lies within the spectrum."""
        if self.steps == 1:
            return float(self._alphas[0])
        if which not in self._ritz_values:
            index = self.steps if which == HIGH else 1
            # The largest eigenvalue is at least alphas[0], which gives bisection a tolerance.
            enough = _FINEST / 10 * abs(self._alphas[0]) if which == HIGH else 0.0
            found = dstebz(self._alphas, self._betas[:-1], 2, 0, 0, index, index, enough, "E")
            self._ritz_values[which] = float(found[1][0])
        return self._ritz_values[which]

    def has_converged(self, which: int, tolerance: float) -> bool:
        """Whether no eigenvalue lies more than `tolerance`, relatively, beyond the Ritz value.

        A small residual would not show this: it holds of inner eigenvalues too. But the
        start's weight on all eigenvalues beyond a point t is at most 1 / Σ pⱼ(t)², where the
        pⱼ are the Lanczos polynomials. Once that is less than any eigenvector plausibly has,
        there are none.
        """
        if self._betas[-1] == 0:
            return True
        value = self.ritz_value(which)
        pivots = which * (value - self._alphas) + max(tolerance, _FINEST) * abs(value)
        if self.steps > 1:
            pivots, _, failed = dpttrf(pivots, self._betas[:-1])
            if failed:
                return False
        with np.errstate(divide="ignore", over="ignore"):
            squares = np.exp(2 * np.cumsum(np.log(pivots / self._betas)))
            return bool(squares.sum() > self._operator.size / _UNLUCKY_WEIGHT)
