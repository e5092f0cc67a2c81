"""Whether a sparse factorisation is worth its fill, predicted without doing it.

Costs are in units of one matrix entry in one product. The forecast looks harder, and so
costs more, only as the price of the iterative alternative grows.
"""

from __future__ import annotations

from functools import cached_property
from math import inf

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from optpc.linalg import kernels
from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.linalg.cholesky import minimum_degree_order
from optpc.linalg.memory import fits, usable_bytes

# Measured with SuperLU on finite-element and circuit matrices. A whole optimisation spends
# _PER_FILL on each entry of the factor: on making it, and on about a hundred solves.
_PER_FILL = 500
_PER_OPERATION = 0.3
_BYTES_PER_FILL = 60
# Without a factor, it takes this many products for each step of one eigenvalue solve. The
# figure is doubled, since that solve has not ended when we are asked.
_PRODUCTS_PER_STEP = 12
_PER_ROW, _PER_CALL = 6, 5000
# An ordering costs some hundreds of products. Where the envelope is hopeless, it rarely helps.
_STEPS_BEFORE_ORDERING, _STEPS_BEFORE_HOPELESS_ORDERING, _HOPELESS = 150, 4000, 30


def _cost(fill: float, operations: float) -> float:
    return _PER_FILL * fill + _PER_OPERATION * operations if fits(_BYTES_PER_FILL * fill) else inf


def _cost_of(counts: Array) -> float:
    """The cost of a factor with these numbers of entries in its columns."""
    counts = counts.astype(float)
    return _cost(float(counts.sum()), float(counts @ counts))


class FillForecast:
    def __init__(self, matrix: DenseOrSparse) -> None:
        self._matrix = matrix
        self.order: Array | None = None
        """The elimination order, if the forecast went as far as finding one."""

    def pays(self, steps: float) -> bool:
        """Whether to factorise, given that an eigenvalue solve takes `steps` products or more."""
        n, entries = self._matrix.shape[0], self._matrix.nnz
        budget = _PRODUCTS_PER_STEP * steps * (entries + _PER_ROW * n + _PER_CALL)
        if _cost(n * n / 2, n**3 / 3) <= budget:
            return True
        if _cost(entries, 0) > budget:
            return False
        if self._envelope_cost <= budget:
            return True
        if kernels.native is None:
            # There is no exact count then, and the products are slower than the budget assumes.
            return bool(self._envelope_cost <= 2 * budget)
        hopeless = self._envelope_cost > _HOPELESS * budget
        if steps < (_STEPS_BEFORE_HOPELESS_ORDERING if hopeless else _STEPS_BEFORE_ORDERING):
            return False
        return bool(self._exact_cost <= budget)

    @cached_property
    def _envelope_cost(self) -> float:
        """That of a band solver. Minimum degree usually needs a third of its fill, or less."""
        matrix = self._matrix
        order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        place = _inverse_permutation(order)
        if not np.diff(matrix.indptr).all():
            return 0.0  # singular, which the factorisation reports at once
        widths = place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1])
        return _cost_of(widths / 3)

    @cached_property
    def _exact_cost(self) -> float:
        matrix = self._matrix
        self.order = minimum_degree_order(matrix)
        counts, work = np.empty_like(self.order), np.empty(3 * len(self.order), np.int32)
        pattern = (*kernels.csr_pattern(matrix), np.empty(0))
        limit = int(usable_bytes() / _BYTES_PER_FILL)
        done = kernels.native.count_fill(
            pattern, _inverse_permutation(self.order), limit, counts, work
        )
        return _cost_of(counts) if done else inf


def _inverse_permutation(order: Array) -> Array:
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    return place
