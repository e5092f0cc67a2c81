"""The diagonal of a matrix that is known only through products.

C. Bekas, E. Kokiopoulou and Y. Saad, An estimator for the diagonal of a matrix, 2007.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from optpc.linalg.arrays import LANES, Array
from optpc.linalg.operators import ALONE, Processes

# Up to this size, reading the diagonal off costs less than the optimisation that follows.
_EXACT = 2048
_MOST_BALANCING_ROUNDS = 30
_PROBING_ROUNDS = 16
# Six standard deviations of an estimate, as a share of the size of its row.
_NOISE = 0.66


def estimate_diagonal(
    product: Callable[[Array], Array],
    rows: int,
    dtype: Any,
    rng: np.random.Generator,
    processes: Processes = ALONE,
    *,
    definite: bool = True,
) -> Array:
    """The local diagonal: exact for a small matrix on one process, else good to about 10%.

    An estimate is positive, except on rows that are zero. If the matrix need not be `definite`,
    it has the signs or phases of the diagonal. NaN is passed on for the caller to report.
    `product` multiplies a block.
    """
    dtype = np.result_type(dtype, float)
    if processes.count == 1 and rows <= _EXACT:
        width = 4 * LANES
        blocks = (
            product(np.eye(rows, min(width, rows - k), -k, dtype)).diagonal(-k).copy()
            for k in range(0, rows, width)
        )
        exact = np.concatenate([np.empty(0), *blocks])
        return exact.real.copy() if definite else exact

    def probe() -> tuple[Array, Array]:
        signs = rng.integers(0, 2, (rows, LANES), np.int8) * 2.0 - 1
        return signs, scale[:, None] * product((scale[:, None] * signs).astype(dtype))

    # The error of a probe is the rest of the row, which can dwarf the diagonal entry. So first
    # balance the rows, as Ruiz does, from estimates of their norms.
    scale = np.ones(rows)
    for _ in range(_MOST_BALANCING_ROUNDS):
        sizes = np.abs(probe()[1]).mean(axis=1)
        sizes[~((sizes > 0) & (sizes < np.inf))] = 1
        scale /= np.sqrt(sizes)
        if not processes.any(bool((sizes > 4).any() or (sizes < 0.05).any())):
            break
    diagonal, sizes = np.zeros(rows, float if definite else dtype), np.zeros(rows)
    for _ in range(_PROBING_ROUNDS):
        signs, image = probe()
        diagonal += (signs * (image.real if definite else image)).mean(axis=1)
        sizes += np.abs(image).mean(axis=1)
    # Noise can make an estimate negative, so the size of its row sets a floor.
    if definite:
        diagonal = np.maximum(diagonal, sizes / 4)
    else:
        diagonal = _phases(diagonal, sizes, processes) * np.maximum(np.abs(diagonal), sizes / 4)
    return cast(Array, diagonal / _PROBING_ROUNDS / scale / scale)


def _phases(estimates: Array, sizes: Array, processes: Processes) -> Array:
    """The sign that most entries have, unless an estimate differs from it by more than noise.

    One wrong sign would make Jacobi indefinite for a definite matrix.
    """
    usual = 1.0 if processes.sum(float(np.sign(estimates.real).sum())) >= 0 else -1.0
    own = np.abs(estimates - usual * np.maximum(usual * estimates.real, 0)) > _NOISE * sizes
    return np.where(own, estimates / np.where(own, np.abs(estimates), 1), usual)
