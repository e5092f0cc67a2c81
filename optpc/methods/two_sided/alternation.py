"""The low-rank method for side "both" on a square matrix: a nonlinear power iteration.

The condition number of R A C is ‖R A C‖ ‖inv(C) inv(A) inv(R)‖. Thin blocks U and Z follow the
right and left singular vectors of the second factor, by a solve with A and one with Aᴴ a round.
Between the solves, sweeps with A and Aᴴ seek the V with the row norms of U whose image A V is
largest, when its rows are weighted by those of Z. The squared scales are the factors by which
a sweep must stretch the rows, and they give R A C a norm of one.

It extends `low_rank` to two sides.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from optpc.linalg.arrays import Array, row_norms, scale_rows, squared_row_norms
from optpc.linalg.lu import Inverse
from optpc.linalg.triangular_form import TriangularForm
from optpc.matrices import Matrix

# A sweep is cheaper than a solve, and its end of the spectrum is the more clustered.
_SWEEPS_BEFORE_SOLVE, _SWEEPS = 2, 4
# Only the sweeps get momentum. On the solves it makes the scales of saddle-point matrices swing.
_MOMENTUM = 0.7
# Row norms go this share of the way to their new values, on a logarithmic scale.
_DAMPED_STEP = 0.8
# The newest round's share of the mean of the logarithms of the scales.
_NEWEST_SHARE = 0.25
# Rows outside the part of the matrix that decides its cond would tend to zero, and their scales
# would be erratic. So all rows together keep this share of rtol as their least weight.
_FLOOR_SHARE, _MOST_FLOOR = 0.01, 1e-4
# Noise of this share of the floor keeps every singular vector present.
_NOISE_SHARE = 1e-4
_TINY = 1e-150


def unit_rows(block: Array) -> Array:
    """Each row divided by its norm. A row of zeros stays one."""
    return scale_rows(1 / np.maximum(row_norms(block), _TINY), block)


class PowerIteration:
    """Starts from scales of one. If `form` has several blocks, the matrix must have no entries
    between them, and each block is iterated on as if it were alone."""

    def __init__(
        self,
        matrix: Matrix,
        inverse: Inverse,
        form: TriangularForm,
        width: int,
        rtol: float,
        rng: np.random.Generator,
    ) -> None:
        self._matrix, self._inverse, self.form, self._rng = matrix, inverse, form, rng
        self._directions = unit_rows(matrix.random(rng, width))
        floors = min(_FLOOR_SHARE * rtol, _MOST_FLOOR) / np.bincount(form.of_row)
        self._row_floor, self._col_floor = floors[form.of_row], floors[form.of_column]
        self.rounds, self._sweeps = 0, 0
        self._row_squares = self._col_squares = np.ones(matrix.rows)
        self._mean_logs = np.zeros((2, matrix.rows))
        self.estimates = np.ones(form.count)
        """The scaled condition number of each block, roughly."""
        low = self._normalized(inverse.solve(self._noise()), self._col_squares, form.of_column)[0]
        self._low_norms = np.sqrt(squared_row_norms(low) + self._col_floor)
        self._high = self._last_high = scale_rows(self._low_norms, self._noise())
        self._solve_adjoint(low)
        self._left_norms = np.sqrt(squared_row_norms(self._left) + self._row_floor)

    def _noise(self) -> Array:
        return np.roll(self._directions, self._rng.integers(self._matrix.rows), axis=0)

    def _normalized(self, block: Array, squares: Array, labels: Array) -> tuple[Array, Array]:
        """The block with a scaled norm of one in each diagonal block, and the norms it had."""
        sizes = np.sqrt(np.bincount(labels, squared_row_norms(block) / squares))
        return scale_rows(1 / sizes[labels], block), sizes

    def advance(self) -> None:
        floor = self._row_floor * self._row_squares
        left = self._left + scale_rows(np.sqrt(_NOISE_SHARE * floor), self._noise())
        self._left_norms = _damped(self._left_norms, left, floor)
        for sweep in range(_SWEEPS):
            momentum = min(_MOMENTUM, self._sweeps / (self._sweeps + 3))
            image = self._matrix.multiply(self._high + momentum * (self._high - self._last_high))
            self._last_high, self._sweeps = self._high, self._sweeps + 1
            self._row_squares = self._left_norms / np.maximum(row_norms(image), _TINY)
            if sweep == _SWEEPS_BEFORE_SOLVE:
                low = self._solve(left)
            back = self._matrix.multiply_adjoint(scale_rows(self._row_squares, image))
            self._col_squares = self._low_norms / np.maximum(row_norms(back), _TINY)
            self._high = scale_rows(self._col_squares, back)
        self._solve_adjoint(low)
        self.rounds += 1
        # The logarithm of cond is convex in those of the scales, so a mean evens out their swings.
        logs = np.log([self._row_squares, self._col_squares]) / 2
        self._mean_logs += max(1 / self.rounds, _NEWEST_SHARE) * (logs - self._mean_logs)

    def _solve(self, left: Array) -> Array:
        left = self._normalized(left, self._row_squares, self.form.of_row)[0]
        low = self._inverse.solve(scale_rows(1 / self._row_squares, left))
        low, self.estimates = self._normalized(low, self._col_squares, self.form.of_column)
        norms = _damped(self._low_norms, low, self._col_floor * self._col_squares)
        self._last_high = scale_rows(norms / self._low_norms, self._last_high)
        self._low_norms = norms
        return low

    def _solve_adjoint(self, low: Array) -> None:
        left = self._inverse.solve_adjoint(scale_rows(1 / self._col_squares, low))
        self._left = self._normalized(left, self._row_squares, self.form.of_row)[0]

    def scales(self) -> tuple[Array, Array]:
        """The mean over the last few rounds."""
        return np.exp(self._mean_logs[0]), np.exp(self._mean_logs[1])

    def singular_vectors(self) -> tuple[Array, Array, Array, Array]:
        """The latest scales, and under them Z and V as singular vectors of the scaled matrix."""
        row, col = np.sqrt(self._row_squares), np.sqrt(self._col_squares)
        return row, col, scale_rows(1 / row, self._left), scale_rows(1 / col, self._high)


def _damped(norms: Array, block: Array, floor: Array) -> Array:
    aim = np.sqrt(squared_row_norms(block) + floor)
    return cast(Array, norms * (aim / norms) ** _DAMPED_STEP)
