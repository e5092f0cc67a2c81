"""The reduction of a tall or square matrix whose rows are scaled: sides "left" and "both"."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg as sl

from optpc.certificate import Certificate
from optpc.linalg.arrays import EPSILON, Array, scale_rows
from optpc.methods.support.run import Candidate
from optpc.problem import DenseProblem
from optpc.reductions.base import Reduction, embed

DENSE_COPIES = 6
"""How many arrays of the matrix's size a dense reduction and its method hold at once."""


def cond_from_below(matrix: Array, rank: int) -> float:
    """The cond over `rank` singular values, less what rounding may have added to it."""
    values = sl.svdvals(matrix, check_finite=False)
    return max(1.0, float(values[0] / (values[rank - 1] + 4 * EPSILON * values[0])))


class DenseReduction(Reduction):
    """`problem.matrix` is the `active` rows and columns of a matrix, scaled by `units`."""

    problem: DenseProblem
    hermitian = False
    """Whether the user's `row` must equal `col`."""

    def __init__(
        self, problem: DenseProblem, units: tuple[Array, Array], active: tuple[Array, Array]
    ) -> None:
        self.problem, self.side, self.units, self.active = problem, problem.side, units, active
        self.shape = (len(active[0]), len(active[1]))
        self.rank = problem.size
        # The constant keeps the squares of U and of A U in range.
        middle = [float(unit.max() ** 0.25 * unit.min() ** 0.25) for unit in units]
        self._block_scale = units[1] / middle[1] * middle[0]

    def settle(self, answer: Candidate) -> Candidate:
        """For a Hermitian A, log cond is convex and symmetric in the two scalings' logarithms.

        So their geometric mean is no worse than the pair.
        """
        if not self.hermitian:
            return answer
        row, col = self.units
        mean = np.sqrt(answer.row) * np.sqrt(answer.col)
        tilt = np.sqrt(col) / np.sqrt(row)
        return replace(answer, row=mean * tilt, col=mean / tilt, spectrum=None)

    def inward(self, start: Candidate) -> Candidate:
        scales = []
        for given, unit, active in zip(
            (start.row, start.col), self.units, self.active, strict=True
        ):
            logs = np.log(given[active]) - np.log(unit)
            scales.append(np.exp(np.clip(logs - (logs.max() + logs.min()) / 2, -150, 150)))
        proof = self._proof_inward(start.certificate, self._block_scale, self.active[1])
        return Candidate(scales[0], scales[1], proof)

    def outward(self, answer: Candidate) -> Candidate:
        (m, n), (rows, columns) = self.shape, self.active
        row, col = embed(self.units[0] * answer.row, rows, m, 1), np.ones(n)
        if self.side == "both":
            col[columns] = self.units[1] * answer.col
        if self.hermitian and np.allclose(row, col, rtol=1e-12, atol=0):
            row = col
        proof = answer.certificate
        if proof is not None:
            proof = Certificate(self._block_outward(proof.low), self._block_outward(proof.high))
        return Candidate(row, col, proof)

    def _block_outward(self, block: Array) -> Array:
        return embed(scale_rows(self._block_scale, block), self.active[1], self.shape[1], 0)

    def cond_before(self, answer: Candidate) -> float:
        row, col = self.units
        assert self.rank is not None
        unscaled = (row.min() / row)[:, None] * self.problem.matrix * (col.min() / col)
        return cond_from_below(unscaled, self.rank)
