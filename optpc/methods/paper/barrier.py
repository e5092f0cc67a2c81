"""The feasible region Γ(κ) and its logarithmic barrier (Qu et al., section 2.3 and appendix B)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optpc.linalg.arrays import Array, squared_row_norms
from optpc.methods.paper.constraints import ScaledConstraints, inverse_root, weighted_gram

# The paper's κ̂, which bounds the two-sided region. Its own choice, κ(AᴴA), can cut off the optimum.
_MOST_ROW_SPREAD = 1e10


@dataclass(frozen=True)
class Point:
    """A point strictly inside the region of `theta`."""

    weights: Array
    theta: float
    roots: Sequence[Array]
    """For each matrix constraint an F with F Fᴴ = the inverse of its slack."""
    margins: Array
    """The slacks of the bounds on the weights."""
    potential: float


class FeasibleRegion:
    """The weights that satisfy both matrix constraints, and their own bounds.

    The weights of one side are positive. For two sides, D₁ lies in a box, whose top is
    `headroom` times higher for some rows than for others.
    """

    def __init__(self, constraints: ScaledConstraints, headroom: Array | float = 1.0) -> None:
        self.constraints = constraints
        m, self.size = constraints.rows, constraints.free.stop - constraints.free.start
        self._index, self._signs = np.arange(self.size), np.ones(self.size)
        self._offsets = np.zeros(self.size)
        if self.size == m + constraints.columns:
            self._index, self._signs = np.tile(np.arange(m), 2), np.repeat([1.0, -1.0], m)
            self._offsets = np.append(np.full(m, -4 / _MOST_ROW_SPREAD), np.full(m, 4) * headroom)
        self.degree = 2 * constraints.columns + len(self._index)
        """The number of logarithms in the barrier."""

    def start(self) -> Point:
        """The current scaling, with a factor of two to spare in each constraint."""
        constraints = self.constraints
        rows_vary = constraints.free.start == 0
        weights = np.repeat(
            [2.0, 1.0 if rows_vary else 0.5], [constraints.rows, constraints.columns]
        )
        point = self.point(weights[constraints.free], 4.0)
        assert point is not None
        return point

    def point(self, weights: Array, theta: float) -> Point | None:
        """The point, or None if it is not strictly inside."""
        constraints, margins = self.constraints, self.margin_change(weights) + self._offsets
        if not (margins > 0).all():
            return None
        every = constraints.weights(weights)
        try:
            roots = [
                inverse_root(weighted_gram(vectors, coefficients * every))
                for vectors, coefficients in zip(
                    constraints.vectors, constraints.coefficients(theta), strict=True
                )
            ]
        except np.linalg.LinAlgError:
            return None
        log_det = -2 * sum(np.log(root.diagonal().real).sum() for root in roots)
        return Point(weights, theta, roots, margins, float(log_det + np.log(margins).sum()))

    def margin_change(self, step: Array) -> Array:
        return self._signs * step[self._index]

    def per_weight(self, per_margin: Array) -> Array:
        """The sum, for each weight, over its bounds."""
        return np.bincount(self._index, per_margin, self.size)

    def terms(self, theta: float, bases: Sequence[Array]) -> list[tuple[Array, Array]]:
        """For each constraint, the free weights' vectors in a basis, and their coefficients."""
        constraints = self.constraints
        return [
            (vectors[constraints.free] @ basis, coefficients[constraints.free])
            for vectors, coefficients, basis in zip(
                constraints.vectors, constraints.coefficients(theta), bases, strict=True
            )
        ]

    def gradient(self, point: Point) -> Array:
        """The derivative of the potential in the weights."""
        gradient = self.per_weight(self._signs / point.margins)
        for vectors, coefficients in self.terms(point.theta, point.roots):
            gradient += coefficients * squared_row_norms(vectors)
        return gradient

    def slope(self, point: Point) -> float:
        """The derivative of the potential in θ: tr(D₂ inv(θ D₂ − Bᴴ D₁ B))."""
        columns = self.constraints.weights(point.weights)[self.constraints.rows :]
        return float(columns @ squared_row_norms(point.roots[1]))

    def tightened(self, point: Point, beta: float) -> Point | None:
        """The same weights with the paper's next κ. For β < 1 only rounding can make it None."""
        return self.point(point.weights, point.theta - beta / self.slope(point))
