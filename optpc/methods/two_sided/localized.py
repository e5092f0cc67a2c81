"""Certificates for side "both" from the singular vectors at the two ends of the spectrum.

The bound takes the least ratio of A V to A U over all rows. Where one part of the matrix decides
its cond, the other rows have next to no weight and any ratio. They spoil the bound until A U is
zero in them. So the power iteration goes on without them, and what is still too long is trimmed.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np

from optpc.certificate import Certificate
from optpc.linalg.arrays import Array, row_norms, scale_rows, squared_row_norms
from optpc.linalg.lu import Inverse
from optpc.matrices import Matrix
from optpc.methods.two_sided.power_iteration import unit_rows

# The dropped rows have a weight that rises between these shares of the gap. Dropping too few
# leaves the bound spoiled, and dropping one too many can cost far more than its weight.
_DROPPED_SHARES = (1e-4, 0.5)
# Trimming may cost this share of the gap.
_TRIMMED_SHARE = 0.25
_ROUNDS_IN_A_STAGE, _TRIMS = 4, 4
# In a dropped row, A V must stand far above the rounding errors of A U. So V gets further columns
# that are random, with this share of the gap as their weight.
_RANDOM_COLUMNS, _RANDOM_SHARE = 2, 0.02
# A row of V that meets only dropped rows is all random, and this much shorter than that of U.
_IDLE_LENGTH = 0.25
_TINY = 1e-150


def certificates(
    matrix: Matrix,
    inverse: Inverse,
    left: Array,
    high: Array,
    gap: float,
    stages: int,
    rng: np.random.Generator,
) -> Iterator[Certificate]:
    """Certificates of a well-scaled matrix that aim at this gap. Each stage drops more rows.

    `left` holds left singular vectors of the smallest singular values, and `high` right ones of
    the largest. Rows in which `left` is zero are dropped from the start.
    """
    accurate = inverse.refined(matrix.multiply, matrix.multiply_adjoint)
    random = unit_rows(matrix.random(rng, high.shape[1] + _RANDOM_COLUMNS))
    live = np.ones(len(left), bool)
    for share in np.geomspace(*_DROPPED_SHARES, stages):
        live &= _heavy_rows(np.where(live[:, None], left, 0), share * gap)
        for _ in range(_ROUNDS_IN_A_STAGE):
            left = np.where(live[:, None], left, 0)
            left /= np.linalg.norm(left)
            lengths, image = row_norms(left), matrix.multiply(high)
            rhs = scale_rows(row_norms(image), unit_rows(left))
            back = matrix.multiply_adjoint(scale_rows(lengths, unit_rows(image)))
            pulls = row_norms(back)
            # The columns that no live row meets can be far larger than the others.
            low = np.where(pulls[:, None] > 0, inverse.solve(rhs), 0)
            high = scale_rows(row_norms(low) / np.linalg.norm(low), unit_rows(back))
            left = inverse.solve_adjoint(scale_rows(pulls, unit_rows(low)))
        directions = _with_random_columns(unit_rows(back), random, _RANDOM_SHARE * gap)
        yield from _trimmed(matrix, accurate, rhs, directions, lengths, _TRIMMED_SHARE * gap)


def _heavy_rows(left: Array, share: float) -> Array:
    """All but the lightest rows, which together have at most this share of the weight."""
    weights = squared_row_norms(left)
    ascending = np.sort(weights)
    sums = np.cumsum(ascending)
    return cast(Array, weights >= ascending[np.count_nonzero(sums < share * sums[-1])])


def _with_random_columns(directions: Array, random: Array, share: float) -> Array:
    added = unit_rows(random[:, :_RANDOM_COLUMNS])
    mixed = np.hstack([(1 - share) ** 0.5 * directions, share**0.5 * added])
    return np.where(directions.any(axis=1, keepdims=True), mixed, _IDLE_LENGTH * random)


def _trimmed(
    matrix: Matrix, inverse: Inverse, rhs: Array, directions: Array, weights: Array, slack: float
) -> Iterator[Certificate]:
    """Certificates with A U = rhs, whose rows are shortened wherever their ratio is too low."""
    target = None
    for _ in range(_TRIMS):
        low = inverse.solve(rhs)
        high = scale_rows(_safe_row_norms(low), directions)
        peak = np.abs(low).max()
        yield Certificate(np.pad(low / peak, ((0, 0), (0, _RANDOM_COLUMNS))), high / peak)
        reached, needed = np.where(weights > 0, row_norms(matrix.multiply(high)), 0), row_norms(rhs)
        target = target or (1 - slack) * (weights @ reached) / (weights @ needed)
        ratios = reached / np.maximum(target * needed, _TINY)
        # Shortening a row also lowers its own part of A V, so it must overshoot.
        rhs = scale_rows(np.where(ratios < 1, (1 - slack) * ratios**2, 1), rhs)


def _safe_row_norms(block: Array) -> Array:
    """Far from the live rows U is so small that its squares underflow."""
    peaks = np.maximum(np.abs(block).max(axis=1), np.finfo(float).tiny)
    return cast(Array, peaks * row_norms(block / peaks[:, None]))
