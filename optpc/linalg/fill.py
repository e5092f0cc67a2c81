"""Whether a sparse factorisation is worth its fill, predicted without doing it.

Costs are in units of one matrix entry in one product. There are three forecasts, each dearer and
sharper than the last: a full factor, the envelope in reverse Cuthill-McKee order, and the exact
count in minimum degree order (George and Liu, "Computer Solution of Large Sparse Positive
Definite Systems", 1981). A dearer one is made only once iterating has proved dear too.
"""

from __future__ import annotations

from functools import cached_property
from math import inf

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from optpc.linalg import kernels
from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.linalg.cholesky import minimum_degree_order, sparse_inverse
from optpc.linalg.memory import fits, usable_bytes
from optpc.linalg.operators import Operator

# Measured with SuperLU on finite-element and circuit matrices. A whole optimisation spends
# _PER_FILL on each entry of the factor: on making it, and on about a hundred solves.
_PER_FILL = 500
_PER_OPERATION = 0.3
_BYTES_PER_FILL = 60
# SuperLU starts by reserving 30 times the entries of the matrix, counted in a 32-bit integer.
_MOST_ENTRIES = 2**31 // 30
# Without a factor, an optimisation takes about 6 products for each step of one eigenvalue solve.
# That is doubled here, because the forecast is made before the solve has ended.
_PRODUCTS_PER_STEP = 12
# What a product costs beyond its entries.
_PER_ROW, _PER_CALL = 6, 5000
# Minimum degree usually leaves this share of the envelope's fill, or less.
_SHARE_OF_ENVELOPE = 1 / 3
# An ordering costs some hundreds of products, so it waits for this many steps. It waits much
# longer if the envelope is _HOPELESS times over the budget, since it then rarely helps.
_STEPS_BEFORE_ORDERING, _STEPS_BEFORE_HOPELESS_ORDERING, _HOPELESS = 150, 4000, 30


def _cost(fill: float, operations: float) -> float:
    return _PER_FILL * fill + _PER_OPERATION * operations if fits(_BYTES_PER_FILL * fill) else inf


def _cost_of(counts: Array) -> float:
    """The cost of a factor with these numbers of entries in its columns."""
    counts = counts.astype(float, copy=False)
    return _cost(float(counts.sum()), float(counts @ counts))


class FillForecast:
    """Decides whether to factorise a Hermitian CSR matrix, and reuses the order that it found."""

    def __init__(self, matrix: DenseOrSparse) -> None:
        self._matrix = matrix
        self._order: Array | None = None
        self._can_factorize = matrix.nnz <= _MOST_ENTRIES

    def factorize(self) -> Operator | None:
        """The inverse. If SuperLU fails the result is None, and `pays` is false from then on."""
        inverse = sparse_inverse(self._matrix, self._order)
        self._can_factorize = inverse is not None
        return inverse

    def pays(self, steps: float) -> bool:
        """Whether to factorise, given that an eigenvalue solve takes `steps` products or more."""
        if not self._can_factorize:
            return False
        n, entries = self._matrix.shape[0], self._matrix.nnz
        budget = _PRODUCTS_PER_STEP * steps * (entries + _PER_ROW * n + _PER_CALL)
        if _cost(n * n / 2, n**3 / 3) <= budget:
            return True
        if _cost(entries, 0) > budget:
            return False
        envelope_cost = _cost_of(_SHARE_OF_ENVELOPE * self._envelope_widths)
        if kernels.native is None:
            # There is no exact count then, and the products are slower than the budget assumes.
            return bool(envelope_cost <= 2 * budget)
        if envelope_cost <= budget:
            # SciPy cannot free what SuperLU holds when it runs out of memory midway. So if
            # memory may be short, the entries are counted first.
            return fits(_BYTES_PER_FILL * self._envelope_widths.sum()) or self._exact_cost < inf
        hopeless = envelope_cost > _HOPELESS * budget
        if steps < (_STEPS_BEFORE_HOPELESS_ORDERING if hopeless else _STEPS_BEFORE_ORDERING):
            return False
        return bool(self._exact_cost <= budget)

    @cached_property
    def _envelope_widths(self) -> Array:
        """How far each row reaches left of the diagonal, in reverse Cuthill-McKee order."""
        matrix = self._matrix
        order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        place = _inverse_permutation(order)
        if not np.diff(matrix.indptr).all():
            # An empty row makes the matrix singular, which the factorisation reports at once.
            return np.zeros(1)
        widths = place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1])
        return widths.astype(float)

    @cached_property
    def _exact_cost(self) -> float:
        matrix = self._matrix
        self._order = order = minimum_degree_order(matrix)
        if order is None:
            return inf
        counts, work = np.empty_like(order), np.empty(3 * len(order), np.int32)
        pattern = (*kernels.csr_pattern(matrix), np.empty(0))
        limit = int(usable_bytes() / _BYTES_PER_FILL)
        done = kernels.native.count_fill(pattern, _inverse_permutation(order), limit, counts, work)
        return _cost_of(counts) if done else inf


def _inverse_permutation(order: Array) -> Array:
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    return place
