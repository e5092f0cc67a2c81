"""Certificates for "right" in the form of "left" on the adjoint: blocks in the range of A."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from optpc.certificate import Certificate, lower_bound
from optpc.linalg.arrays import LANES, Array, DenseOrSparse, adjoint, inner, row_norms
from optpc.linalg.iterative import solve_columns
from optpc.methods.support.run import Candidate, Run
from optpc.problem import OperatorProblem
from optpc.reductions.base import ColumnReduction, embed
from optpc.reductions.units import UnitColumns

_REFINEMENTS = 2


def fortified(
    proof: Certificate,
    padding: Array,
    bound: Callable[[Certificate], float],
    rtol: float,
    size: Callable[[Array], float] = lambda block: inner(block, block) ** 0.5,
) -> tuple[Certificate, float]:
    """The certificate, with a trace of `padding` beside V if that proves more, and its bound.

    The least ratio over rows is spoilt by rows that are all rounding error. Padding lifts
    them, and costs only its share of the total.
    """
    best = proof, bound(proof)
    padding = padding * (size(proof.high) / size(padding))
    low = np.hstack([proof.low, np.zeros_like(padding)])
    for share in (1e-5 * rtol, 1e-2 * rtol):
        padded = Certificate(low, np.hstack([proof.high, share**0.5 * padding]))
        # A bound that needs no padding may still owe that to luck in the rounding.
        if (proven := bound(padded)) > best[1] * (1 - 1e-5 * rtol):
            best = padded, proven
    return best


def shortest(matrix: DenseOrSparse, target: Array, solve: Callable[[Array], Array]) -> Array:
    """The least X with Aᴴ X = target, where `solve` inverts Aᴴ A.

    Refinement repairs what the normal equations lose.
    """
    solution = matrix @ solve(target)
    for _ in range(_REFINEMENTS):
        solution += matrix @ solve(target - adjoint(matrix) @ solution)
    return cast(Array, solution)


def range_proof(
    unit: UnitColumns, proof: Certificate, padding: Array, rtol: float
) -> tuple[Certificate, float]:
    """Blocks in the range of `unit.matrix` as the user's certificate, and what they prove."""
    flipped = adjoint(unit.matrix)
    proof, bound = fortified(
        proof, padding, lambda blocks: lower_bound(flipped.__matmul__, "left", blocks), rtol
    )
    # The constant keeps the squares of U and of Aᴴ U in range.
    size = unit.baseline.max() ** 0.25 * unit.baseline.min() ** 0.25
    low, high = (embed(size * b, unit.rows, len(unit.rows), 0) for b in (proof.low, proof.high))
    return Certificate(low, high), bound


class RangeReduction(ColumnReduction):
    """Full column rank, where the certificate is wanted for the adjoint: a square "left"."""

    def __init__(self, problem: OperatorProblem, unit: UnitColumns) -> None:
        super().__init__(problem, unit.baseline, len(unit.rows), unit.columns)
        self._unit = unit

    def inward(self, start: Candidate) -> Candidate:
        return super().inward(replace(start, certificate=None))

    def proof(self, answer: Candidate, run: Run) -> tuple[Certificate | None, float]:
        """V becomes A V, and U the shortest block that Aᴴ maps to U with the row norms of M V."""
        if answer.certificate is None:
            return None, 1.0
        matrix, low = self._unit.matrix, answer.certificate.low
        high = matrix @ answer.certificate.high
        lengths = row_norms(low)
        stretch = row_norms(adjoint(matrix) @ high) / np.where(lengths > 0, lengths, np.inf)
        low = shortest(matrix, stretch[:, None] * low, self._solve)
        padding = matrix @ self.problem.operator.random(run.rng, LANES)
        return range_proof(self._unit, Certificate(low, high), padding, run.rtol)

    def _solve(self, rhs: Array) -> Array:
        pencil, operator = self.problem.pencil, self.problem.operator
        if pencil.inverse is not None and pencil.is_factored:
            return pencil.inverse.multiply(rhs)
        return solve_columns(operator, rhs, steps=10 * operator.size, rtol=1e-4)
