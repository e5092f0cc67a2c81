"""The three semidefinite programs. Each minimises κ, a condition number of a Gram matrix.

The unknowns are y = (d, κ, floors): the squared scales, the objective, and one floor for each
side whose spread is capped. Each program has a lower and an upper cone, in that order.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import cast

import numpy as np

from optpc.certificate import Certificate, Side
from optpc.linalg.arrays import Array
from optpc.linalg.pencil import Spectrum
from optpc.methods.interior_point.cone import Cone
from optpc.methods.interior_point.diagonal_cone import DiagonalCone
from optpc.methods.interior_point.inequalities import Inequalities, SpreadLimit
from optpc.methods.interior_point.whitened_cone import WhitenedCone
from optpc.problem import DenseProblem, OperatorProblem, Problem

# How far inside both cones the first point lies, as a factor on the eigenvalues.
_MARGIN = 2.0


@dataclass(frozen=True)
class Linearization:
    """How a cone follows the unknowns: its weights change by signs * dd + column * dκ + offset,
    and besides S grows by stretch * dκ times itself."""

    signs: Array
    column: Array
    stretch: float = 0.0
    offset: Array | None = None

    def weights(self, change: Array) -> Array:
        k = len(self.signs)
        weights = self.signs * change[:k] + self.column * change[k]
        return cast(Array, weights if self.offset is None else weights + self.offset)


class Program(ABC):
    cones: tuple[Cone, Cone]

    def __init__(
        self, weights: Array, spectrum: Spectrum, spreads: list[SpreadLimit], *, positive: bool
    ) -> None:
        kappa = _MARGIN**2 * spectrum.cond**2
        self.count, self._spreads = len(weights), spreads
        self.unknowns = np.concatenate([weights, [kappa], [s.floor(weights) for s in spreads]])
        self.inequalities = Inequalities(self.unknowns, self.count, spreads, positive, kappa)

    @property
    def weights(self) -> Array:
        return self.unknowns[: self.count]

    @property
    def kappa(self) -> float:
        return float(self.unknowns[self.count])

    @abstractmethod
    def linearize(self) -> tuple[Linearization, Linearization]: ...

    def cap_binds(self) -> bool:
        return any(spread.is_nearly_used(self.weights) for spread in self._spreads)

    def gauge(self) -> Array | None:
        """A vector to which steps are orthogonal, if the unknowns have a free common factor."""
        return None

    def move(self, change: Array, length: float) -> None:
        self.unknowns = self.unknowns + length * change

    def upper(self) -> float:
        """The condition number of the scaled Gram matrix is at most this."""
        return self.kappa

    @abstractmethod
    def lower(self) -> float:
        """The lower bound that `certificate` proves of that condition number, in O(n) work."""

    @abstractmethod
    def scales(self) -> tuple[Array, Array]: ...

    def certificate(self) -> Certificate:
        """The factors of the dual matrices, which a cone's last rows hold."""
        low, high = (cone.block[-cone.size :] for cone in self.cones)
        return Certificate(low, high)


class _OneSided(Program):
    """C ⪯ Bᴴ D B ⪯ κ C."""

    def linearize(self) -> tuple[Linearization, Linearization]:
        ones = np.ones(self.count)
        # C = (S + Bᴴ D B) / κ in the upper cone, so no product with C is ever needed.
        return (
            Linearization(ones, 0 * ones),
            Linearization(-ones, self.weights / self.kappa, 1 / self.kappa),
        )

    def lower(self) -> float:
        below, above = self.cones
        top = self.weights @ below.dual_diagonal - below.trace
        bottom = (self.weights @ above.dual_diagonal + above.trace) / self.kappa
        return float((above.dual_diagonal / below.dual_diagonal).min() * top / bottom)


class ColumnProgram(_OneSided):
    """M ⪯ D ⪯ κ M, for side "symmetric" or "right". `spectrum` is that with the scales `col`.

    Forming κ M - D loses as many digits as κ has. With `precise` it is never formed.
    """

    def __init__(
        self,
        problem: OperatorProblem,
        col: Array,
        spectrum: Spectrum,
        spreads: list[SpreadLimit],
        *,
        precise: bool,
    ) -> None:
        n, half = len(col), problem.power / 2
        spectrum = Spectrum(spectrum.smallest**half, spectrum.largest**half)
        super().__init__(_MARGIN * (spectrum.largest / col) ** 2, spectrum, spreads, positive=False)
        d, gram = self.weights, problem.gram
        above: Cone
        if precise:
            rows = np.vstack([np.eye(n), problem.factor])
            above = WhitenedCone(rows, np.r_[-d, np.full(n, self.kappa)], n, n, self.kappa)
        else:
            above = DiagonalCone(self.kappa * gram - np.diag(d), self.kappa)
        self.cones = DiagonalCone(np.diag(d) - gram, self.kappa), above

    def scales(self) -> tuple[Array, Array]:
        col = self.weights**-0.5
        return col, col

    def certificate(self) -> Certificate:
        return Certificate(self.cones[1].block, self.cones[0].block)


class RowProgram(_OneSided):
    """I ⪯ Aᴴ D A ⪯ κ I. `spectrum` is that of A with the scales `row`."""

    def __init__(
        self, matrix: Array, row: Array, spectrum: Spectrum, spreads: list[SpreadLimit]
    ) -> None:
        m, n = matrix.shape
        super().__init__(_MARGIN * (row / spectrum.smallest) ** 2, spectrum, spreads, positive=True)
        rows, d, ones = np.vstack([matrix, np.eye(n)]), self.weights, np.ones(n)
        self.cones = (
            WhitenedCone(rows, np.r_[d, -ones], m, m + n, self.kappa),
            WhitenedCone(rows, np.r_[-d, self.kappa * ones], m, m + n, self.kappa),
        )

    def scales(self) -> tuple[Array, Array]:
        return np.sqrt(self.weights), np.ones(self.cones[0].size)


class TwoSidedProgram(Program):
    """D₂ ⪯ Aᴴ D₁ A ⪯ E with E = κ D₂. `spectrum` is that of A with the scales `row` and `col`.

    The product κ D₂ is linearised anew at every step, and what a step leaves of E - κ D₂ is
    the next one's residual. So one path does the work of a whole bisection on κ.
    """

    def __init__(
        self, matrix: Array, row: Array, col: Array, spectrum: Spectrum, spreads: list[SpreadLimit]
    ) -> None:
        m, n = matrix.shape
        self._m = m
        first, second = _MARGIN * (row / spectrum.smallest) ** 2, col**-2.0
        super().__init__(np.r_[first, second], spectrum, spreads, positive=True)
        self._ceiling = self.kappa * second
        rows = np.vstack([matrix, np.eye(n)])
        self.cones = (
            WhitenedCone(rows, np.r_[first, -second], m + n, m + n, self.kappa),
            WhitenedCone(rows, np.r_[-first, self._ceiling], m + n, m + n, self.kappa),
        )

    def linearize(self) -> tuple[Linearization, Linearization]:
        m, second = self._m, self.weights[self._m :]
        signs = np.ones(self.count)
        signs[m:] = -1
        upper, column, offset = -signs, 0 * signs, 0 * signs
        upper[m:], column[m:], offset[m:] = self.kappa, second, self.kappa * second - self._ceiling
        return Linearization(signs, 0 * signs), Linearization(upper, column, offset=offset)

    def gauge(self) -> Array:
        # With this vector, the gauge's Lagrange multiplier lowers all columns' ratios in the
        # bound by the same factor, so that no single column spoils it.
        gauge = np.zeros(len(self.unknowns))
        gauge[self._m : self.count] = self.cones[1].dual_diagonal[self._m :]
        return gauge

    def move(self, change: Array, length: float) -> None:
        second, step = self.weights[self._m :], change[self._m : self.count]
        aim = self.kappa * (second + step) + change[self.count] * second
        self._ceiling = self._ceiling + length * (aim - self._ceiling)
        super().move(change, length)

    def upper(self) -> float:
        return float((self._ceiling / self.weights[self._m :]).max())

    def lower(self) -> float:
        ratios = self.cones[0].dual_diagonal / self.cones[1].dual_diagonal
        return float(ratios[self._m :].min() / ratios[: self._m].max())

    def scales(self) -> tuple[Array, Array]:
        return np.sqrt(self.weights[: self._m]), self.weights[self._m :] ** -0.5


def dense_program(
    problem: DenseProblem, row: Array, col: Array, spreads: list[SpreadLimit]
) -> Program:
    """The program for side "left" or "both" that starts from these scales."""
    spectrum = problem.spectrum(row, col)
    if problem.side == "left":
        return RowProgram(problem.matrix, row, spectrum, spreads)
    return TwoSidedProgram(problem.matrix, row, col, spectrum, spreads)


def memory_needed(problem: Problem, rows: int) -> float:
    """The peak, in bytes, of a program on this many of the problem's rows."""
    n, entry = problem.size, problem.dtype.itemsize
    weights = rows + n if problem.side == "both" else rows
    followed = rows + n if isinstance(problem, DenseProblem) else n
    return float(entry * (3 * weights**2 + 8 * followed * n + 16 * n**2) + 16 * weights**2)


def flops_per_step(problem: Problem, rows: int) -> float:
    """About how many floating-point operations a step takes."""
    side = problem.side if isinstance(problem, DenseProblem) else "right"
    return step_flops(side, rows, problem.size, problem.dtype)


def step_flops(side: Side, rows: int, n: int, dtype: np.dtype[np.generic]) -> float:
    k = float(rows + n if side == "both" else rows)
    products = 4 * k * k * n + 10 * k * n * n + 17 * n**3 if side != "right" else 16 * n**3
    return k**3 / 3 + products * (4 if dtype.kind == "c" else 1)
