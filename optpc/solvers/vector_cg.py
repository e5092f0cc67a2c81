"""CG on one vector, which can be paused to see how it is doing."""

from __future__ import annotations

from math import inf, log

import numpy as np

from optpc.linalg.arrays import Array, norms
from optpc.linalg.cg import (
    NEGATIVE_CURVATURE,
    ZERO_CURVATURE,
    ConjugateGradients,
    Preconditioner,
    negative_curvature,
)
from optpc.linalg.operators import Operator
from optpc.linalg.stopping import StoppingCriterion


class VectorCG:
    """CG on one process, until the criterion holds. A `flexible` preconditioner may be inexact.

    M may be singular: the iteration ends early at a direction in the null space, which is where
    an inconsistent system leads. A positive `least_curvature` makes that an error, as negative
    curvature always is. It is a share of the largest Rayleigh quotient.
    """

    def __init__(
        self,
        operator: Operator,
        rhs: Array,
        criterion: StoppingCriterion,
        preconditioner: Preconditioner | None = None,
        *,
        flexible: bool = False,
        least_curvature: float = 0.0,
    ) -> None:
        self._cg = ConjugateGradients(operator, rhs, preconditioner, flexible=flexible)
        self._operator, self._rhs, self._criterion = operator, rhs, criterion
        self._is_preconditioned = preconditioner is not None
        self._curvatures = (
            (least_curvature, -least_curvature)
            if least_curvature
            else (ZERO_CURVATURE, NEGATIVE_CURVATURE)
        )
        weights = criterion.weights / criterion.limits
        # The weighted norms are computed only once the plain norm shows that they may be small.
        self._least_weight = weights.min(axis=1).max()
        self._roots = np.sqrt(weights, out=weights)
        self.steps, self.has_ended = 0, False

    @property
    def solution(self) -> Array:
        return self._cg.solution

    @property
    def residual(self) -> Array:
        return self._cg.residual

    def run(self, until: int) -> None:
        """Go on until it ends, or has taken so many steps in all."""
        cg, preconditioned, (zero, negative) = self._cg, self._is_preconditioned, self._curvatures
        least_weight, roots = self._least_weight, self._roots
        for step in range(self.steps, 0 if self.has_ended else until):
            r = cg.residual
            # A preconditioner is costly, so it is applied only after the test has failed.
            square = cg.inner(r, r) if preconditioned else cg.precondition()
            if square * least_weight <= 1 and all(
                cg.inner(w := root * r, w) <= 1 for root in roots
            ):
                self.steps, self.has_ended = step, True
                return
            if preconditioned:
                cg.precondition()
            if not cg.new_curved_direction(zero, negative):
                self.steps, self.has_ended = step + 1, True
                if not step:
                    self._require_null(r)
                return
            cg.advance()
        if not self.has_ended:
            self.steps = max(self.steps, until)

    def _require_null(self, direction: Array) -> None:
        """Only an indefinite M, with its unit diagonal, moves a direction without curvature."""
        image = self._operator.multiply(direction)
        moved = self._cg.inner(image, image) > 1e-6 * self._cg.inner(direction, direction)
        if moved and not self._is_preconditioned:
            raise negative_curvature()

    def steps_left(self) -> float:
        """A forecast from the rate so far, in whichever norm it has been the quicker."""
        both = np.column_stack([self._rhs, self.residual])
        (first, now), plain = self._criterion.excess(both), norms(both)
        if now <= 1:
            return 0.0
        gain = max(first / now, plain[0] / plain[1])
        return self.steps * log(now) / log(gain) if gain > 1 else inf
