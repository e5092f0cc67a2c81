"""The low-rank method for side "both" on a square matrix: a nonlinear power iteration.

The condition number of R A C is ‖R A C‖ ‖inv(C) inv(A) inv(R)‖. Thin blocks U and Z follow the
right and left singular vectors of the second factor, by a solve with A and one with Aᴴ a round.
Between the solves, sweeps with A and Aᴴ seek the V with the row norms of U whose image A V is
largest, when its rows are weighted by those of Z. The squared scales are the factors by which
a sweep must stretch the rows, and they give R A C a norm of one.

It extends `low_rank` to two sides.
"""

from __future__ import annotations

from math import isqrt
from typing import cast

import numpy as np
import scipy.linalg as sl

from optpc.certificate import Certificate
from optpc.linalg.arrays import LANES, Array, row_norms, scale_rows, squared_row_norms
from optpc.linalg.lu import Inverse
from optpc.linalg.triangular_form import TriangularForm
from optpc.matrices import Matrix
from optpc.matrices.dense import DenseMatrix
from optpc.methods.support.run import Run

# A sweep is cheaper than a solve, and its end of the spectrum is the more clustered.
_SWEEPS_BEFORE_SOLVE, _SWEEPS = 2, 4
# Only the sweeps get momentum. On the solves it makes the scales of saddle-point matrices swing.
_MOMENTUM = 0.7
# The mean of the logarithms of the scales is over about the last of so many parts of the rounds.
_PARTS = 4
# Rows outside the part of the matrix that decides its cond would tend to zero, and their scales
# would be erratic. So all rows together keep this share of rtol as their least weight.
_FLOOR_SHARE, _MOST_FLOOR = 0.01, 1e-4
# Noise of this share of the floor keeps every singular vector present.
_NOISE_SHARE = 0.1
# The size of the random part of a warm start.
_RANDOM_SHARE = 0.01
_TINY = 1e-150


def unit_rows(block: Array) -> Array:
    """Each row divided by its norm. A row of zeros stays one."""
    return scale_rows(1 / np.maximum(row_norms(block), _TINY), block)


class PowerIteration:
    """Starts from scales of one. If `form` has several blocks, the matrix must have no entries
    between them, and each block is iterated on as if it were alone. The certificate of a
    `similar` matrix gives the first U and V."""

    def __init__(
        self,
        matrix: Matrix,
        inverse: Inverse,
        form: TriangularForm,
        run: Run,
        similar: Certificate | None = None,
    ) -> None:
        self._matrix, self._inverse, self.form, self._rng = matrix, inverse, form, run.rng
        # On dense matrices the rank of the optimal blocks grows like the root of the size.
        width = max(LANES, isqrt(matrix.rows)) if isinstance(matrix, DenseMatrix) else LANES
        self._directions = unit_rows(matrix.random(run.rng, width))
        floors = min(_FLOOR_SHARE * run.rtol, _MOST_FLOOR) / np.bincount(form.of_row)
        self._row_floor, self._col_floor = floors[form.of_row], floors[form.of_column]
        self.rounds, self._sweeps = 0, 0
        self._row_squares = self._col_squares = np.ones(matrix.rows)
        self._mean_logs = np.zeros((2, matrix.rows))
        self.estimates = np.ones(form.count)
        """The scaled condition number of each block, roughly."""
        low, high = inverse.solve(self._noise()), self._noise()
        if similar is not None:
            low, high = _mixed(similar.low, low), unit_rows(_mixed(similar.high, high))
        low = self._normalized(low, self._col_squares, form.of_column)[0]
        self._low_norms = np.sqrt(squared_row_norms(low) + self._col_floor)
        self._high = self._last_high = scale_rows(self._low_norms, high)
        self._solve_adjoint(low)

    def _noise(self) -> Array:
        return np.roll(self._directions, self._rng.integers(self._matrix.rows), axis=0)

    def _normalized(self, block: Array, squares: Array, labels: Array) -> tuple[Array, Array]:
        """The block with a scaled norm of one in each diagonal block, and the norms it had."""
        sizes = np.sqrt(np.bincount(labels, squared_row_norms(block) / squares))
        return scale_rows(1 / sizes[labels], block), sizes

    def advance(self) -> None:
        floor = self._row_floor * self._row_squares
        left = self._left + scale_rows(np.sqrt(_NOISE_SHARE * floor), self._noise())
        left_norms = np.sqrt(squared_row_norms(left) + floor)
        for sweep in range(_SWEEPS):
            momentum = min(_MOMENTUM, self._sweeps / (self._sweeps + 3))
            image = self._matrix.multiply(self._high + momentum * (self._high - self._last_high))
            self._last_high, self._sweeps = self._high, self._sweeps + 1
            self._row_squares = left_norms / np.maximum(row_norms(image), _TINY)
            if sweep == _SWEEPS_BEFORE_SOLVE:
                low = self._solve(left)
            back = self._matrix.multiply_adjoint(scale_rows(self._row_squares, image))
            self._col_squares = self._low_norms / np.maximum(row_norms(back), _TINY)
            self._high = scale_rows(self._col_squares, back)
        self._solve_adjoint(low)
        self.rounds += 1
        # The logarithm of cond is convex in those of the scales, so a mean evens out their swings.
        logs = np.log([self._row_squares, self._col_squares]) / 2
        self._mean_logs += _PARTS / (self.rounds + _PARTS - 1) * (logs - self._mean_logs)

    def _solve(self, left: Array) -> Array:
        left = self._normalized(left, self._row_squares, self.form.of_row)[0]
        low = self._inverse.solve(scale_rows(1 / self._row_squares, left))
        low, self.estimates = self._normalized(low, self._col_squares, self.form.of_column)
        norms = np.sqrt(squared_row_norms(low) + self._col_floor * self._col_squares)
        self._last_high = scale_rows(norms / self._low_norms, self._last_high)
        self._low_norms = norms
        return low

    def _solve_adjoint(self, low: Array) -> None:
        left = self._inverse.solve_adjoint(scale_rows(1 / self._col_squares, low))
        self._left = self._normalized(left, self._row_squares, self.form.of_row)[0]

    @property
    def estimate(self) -> float:
        """That of the worst block."""
        return float(np.maximum(self.estimates.max(), 1))

    def scales(self) -> tuple[Array, Array]:
        """The mean over the latest rounds."""
        return np.exp(self._mean_logs[0]), np.exp(self._mean_logs[1])

    def singular_vectors(self) -> tuple[Array, Array, Array, Array]:
        """The latest scales, and under them Z and V as singular vectors of the scaled matrix."""
        row, col = np.sqrt(self._row_squares), np.sqrt(self._col_squares)
        return row, col, scale_rows(1 / row, self._left), scale_rows(1 / col, self._high)


def _mixed(known: Array, random: Array) -> Array:
    """The leading part of a known block, with a little of a random one, and in its shape."""
    mixed = _RANDOM_SHARE / np.linalg.norm(random) * random
    part = leading(known, random.shape[1])
    part = part if random.dtype.kind == "c" else part.real
    mixed[:, : part.shape[1]] += part / max(float(np.linalg.norm(part)), _TINY)
    return cast(Array, mixed)


def leading(block: Array, width: int) -> Array:
    """A thin block with nearly the same outer product. Small rows keep their relative accuracy."""
    vectors = sl.svd(block, full_matrices=False, check_finite=False)[2]
    return cast(Array, block @ vectors[:width].conj().T)
