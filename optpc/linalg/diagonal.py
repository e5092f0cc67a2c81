"""The diagonal of a positive semidefinite matrix that is known only through products.

C. Bekas, E. Kokiopoulou and Y. Saad, An estimator for the diagonal of a matrix, 2007.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from optpc.linalg.arrays import LANES, Array
from optpc.linalg.operators import ALONE, Processes

# Up to this size, reading the diagonal off costs less than the optimisation that follows.
_EXACT = 2048
_MOST_BALANCING_ROUNDS = 30
_PROBING_ROUNDS = 16


def estimate_diagonal(
    product: Callable[[Array], Array],
    rows: int,
    dtype: Any,
    rng: np.random.Generator,
    processes: Processes = ALONE,
) -> Array:
    """The local diagonal: exact for a small matrix on one process, else good to about 10%.

    An estimate is positive, except on rows that are zero. NaN is passed on for the caller to
    report. `product` multiplies a block.
    """
    dtype = np.result_type(dtype, float)
    if processes.count == 1 and rows <= _EXACT:
        width = 4 * LANES
        blocks = (
            product(np.eye(rows, min(width, rows - k), -k, dtype)).diagonal(-k).real.copy()
            for k in range(0, rows, width)
        )
        return np.concatenate([np.empty(0), *blocks])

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
    diagonal, sizes = np.zeros(rows), np.zeros(rows)
    for _ in range(_PROBING_ROUNDS):
        signs, image = probe()
        diagonal += (signs * image.real).mean(axis=1)
        sizes += np.abs(image).mean(axis=1)
    # Noise can make an estimate negative, so the size of its row sets a floor.
    return np.maximum(diagonal, sizes / 4) / _PROBING_ROUNDS / scale / scale
