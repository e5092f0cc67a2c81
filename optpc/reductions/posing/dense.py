"""A tall or square dense matrix whose rows are scaled: sides "left" and "both"."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg as sl

from optpc.linalg.arrays import EPSILON, Array
from optpc.methods.support.run import Candidate
from optpc.problem import DenseProblem
from optpc.reductions.posing.reduced import Reduced


def cond_from_below(matrix: Array, rank: int) -> float:
    """The cond over `rank` singular values, less what rounding may have added to it."""
    values = sl.svdvals(matrix, check_finite=False)
    return max(1.0, float(values[0] / (values[rank - 1] + 4 * EPSILON * values[0])))


class ReducedToDense(Reduced):
    problem: DenseProblem
    hermitian = False
    """Whether the user's `row` must equal `col`."""

    def settle(self, answer: Candidate) -> Candidate:
        """For a Hermitian A, log cond is convex and symmetric in the two scalings' logarithms.

        So their geometric mean is no worse than the pair.
        """
        if not self.hermitian:
            return answer
        row, col = self.units
        mean = np.sqrt(answer.row) * np.sqrt(answer.col)
        ratio = np.sqrt(col) / np.sqrt(row)
        return replace(answer, row=mean * ratio, col=mean / ratio, spectrum=None)

    def outward(self, answer: Candidate) -> Candidate:
        if self.problem.side == "left":
            answer = replace(answer, col=np.ones(self.problem.size))
        answer = super().outward(answer)
        if self.hermitian and np.allclose(answer.row, answer.col, rtol=1e-12, atol=0):
            return replace(answer, row=answer.col)
        return answer

    def cond_before(self, answer: Candidate) -> float:
        row, col = self.units
        assert self.rank is not None
        unscaled = (row.min() / row)[:, None] * self.problem.matrix * (col.min() / col)
        return cond_from_below(unscaled, self.rank)
