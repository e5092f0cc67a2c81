"""A tall or square dense matrix whose rows are scaled: sides "left" and "both"."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
import scipy.linalg as sl

from optpc.linalg.arrays import EPSILON, Array
from optpc.methods.support.run import Candidate
from optpc.problem import DenseProblem, mirrored
from optpc.reductions.posing.reduced import Reduced


def cond_from_below(matrix: Array, rank: int) -> float:
    """The cond over `rank` singular values, less what rounding may have added to it."""
    values = sl.svdvals(matrix, check_finite=False)
    return max(1.0, float(values[0] / (values[rank - 1] + 4 * EPSILON * values[0])))


def mirror_of(units: tuple[Array, Array]) -> Array:
    """What `mirrored` needs for a Hermitian matrix that has been given these scales."""
    return cast(Array, np.sqrt(units[1]) / np.sqrt(units[0]))


class TwoScalings(Reduced):
    hermitian = False
    """Whether the user's `row` must equal `col`."""

    def outward(self, answer: Candidate) -> Candidate:
        answer = super().outward(answer)
        if not self.hermitian:
            return answer
        differ = not np.allclose(answer.row, answer.col, rtol=1e-12, atol=0)
        return answer if self.problem.processes.any(differ) else replace(answer, row=answer.col)


class ReducedToDense(TwoScalings):
    problem: DenseProblem

    def settle(self, answer: Candidate) -> Candidate:
        if not self.hermitian:
            return answer
        row, col = mirrored(answer.row, answer.col, mirror_of(self.units))
        return replace(answer, row=row, col=col, spectrum=None)

    def outward(self, answer: Candidate) -> Candidate:
        if self.problem.side == "left":
            answer = replace(answer, col=np.ones(self.problem.size))
        return super().outward(answer)

    def cond_before(self, answer: Candidate) -> float:
        row, col = self.units
        assert self.rank is not None
        unscaled = (row.min() / row)[:, None] * self.problem.matrix * (col.min() / col)
        return cond_from_below(unscaled, self.rank)
