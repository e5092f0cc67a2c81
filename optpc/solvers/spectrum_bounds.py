"""Bounds on the extreme eigenvalues, from no more Lanczos steps than a decision needs."""

from __future__ import annotations

import numpy as np

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.cg import NEGATIVE_CURVATURE, ZERO_CURVATURE
from optpc.linalg.lanczos import HIGH, LOW, Lanczos
from optpc.linalg.operators import Operator

_STRIDE = 12
_MOST_STEPS_FOR_HIGH = 240
_HIGH_MARGIN, _LOW_MARGIN = 0.04, 0.2


class SpectrumBounds:
    """`high` is above the eigenvalues of M. `cond` is the condition number a scaling reports."""

    def __init__(self, operator: Operator, rng: np.random.Generator, cond: float | None) -> None:
        self._lanczos = lanczos = Lanczos(operator, np.ones(operator.rows), rng)
        lanczos.advance(2 * _STRIDE)
        while lanczos.steps < _MOST_STEPS_FOR_HIGH and not lanczos.has_converged(
            HIGH, _HIGH_MARGIN
        ):
            lanczos.advance(_STRIDE)
        largest = lanczos.ritz_value(HIGH)
        if self.lowest_seen < -NEGATIVE_CURVATURE * abs(largest):
            raise NotPositiveDefiniteError("it has a negative eigenvalue")
        self.high = (1 + _HIGH_MARGIN) * largest or 1.0
        # The scaling may have been made for another matrix. Its `cond` is used only if the Ritz
        # values agree with it: a scaling of this matrix leaves a largest eigenvalue of one.
        agrees = cond and abs(largest - 1) < _HIGH_MARGIN and self.lowest_seen > 0.99 / cond
        self._known = 0.98 / cond if cond and agrees else None

    @property
    def lowest_seen(self) -> float:
        """An estimate from above of the lowest eigenvalue."""
        return self._lanczos.ritz_value(LOW)

    def low(self, most_steps: float, floor: float = 0) -> float | None:
        """A bound just below the lowest eigenvalue, if `most_steps` show it to exceed `floor`."""
        if self._known is not None:
            return self._known if self._known > floor else None
        lanczos, floor = self._lanczos, max(floor, 10 * ZERO_CURVATURE * self.high)
        while (low := (1 - _LOW_MARGIN) * self.lowest_seen) > floor:
            if lanczos.has_converged(LOW, _LOW_MARGIN):
                return low
            if lanczos.steps >= most_steps:
                break
            lanczos.advance(max(_STRIDE, lanczos.steps // 4))
        return None
