"""Whether a sparse factorisation is worth its fill, predicted without doing it.

Costs are in units of one matrix entry in one product. There are three forecasts, each dearer and
sharper than the last: a full factor, the envelope in breadth-first order (George and Liu,
"Computer Solution of Large Sparse Positive Definite Systems", 1981), and the exact count in the
order that would be used. A dearer one is made only once iterating has proved dear too.
"""

from __future__ import annotations

from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

from optpc.linalg import kernels
from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.linalg.cholesky import sparse_inverse
from optpc.linalg.memory import fits, usable_bytes
from optpc.linalg.operators import Operator
from optpc.linalg.supernodal import Elimination


class _Prices(NamedTuple):
    """Of an entry of the factor, for making it and for the solves of a whole optimisation; of an
    operation; and in bytes. Measured on finite-element and circuit matrices."""

    entry: float
    operation: float
    bytes: float

    def cost(self, entries: float, operations: float) -> float:
        return self.entry * entries + self.operation * operations


_COMPILED = _Prices(110, 0.1, 10)
# Relative to the slower products that an install without the kernels has.
_SUPERLU = _Prices(250, 0.15, 60)
# SuperLU starts by reserving 30 times the entries of the matrix, counted in a 32-bit integer.
_MOST_ENTRIES = 2**31 // 30
# Without a factor, an optimisation takes about 5 products for each step of one eigenvalue solve.
# That is doubled here, because the forecast is made before the solve has ended.
_PRODUCTS_PER_STEP = 10
# What a product costs beyond its entries.
_PER_ROW, _PER_CALL = 6, 5000
# A good order usually leaves this share of the envelope's widths, or less.
_SHARE_OF_ENVELOPE = 1 / 4
# An ordering costs some 30 to 300 products. The envelope says little of trees and networks, so
# after this many steps one is made in any case, and after fewer if the matrix is small.
_STEPS_BEFORE_ORDERING = 700
_SMALL_SIZE, _STEPS_BEFORE_SMALL_ORDERING = 10_000, 20


class FillForecast:
    """Decides whether to factorise a Hermitian CSR matrix, and reuses the order that it found."""

    def __init__(self, matrix: DenseOrSparse) -> None:
        self._matrix = matrix
        self._can_factorize = kernels.native is not None or matrix.nnz <= _MOST_ENTRIES

    def factorize(self) -> Operator | None:
        """The inverse. Without the memory the result is None, and `pays` is false from then on."""
        if kernels.native is None:
            inverse = sparse_inverse(self._matrix)
        else:
            inverse = None if self._elimination is None else self._elimination.factorize()
        self._can_factorize = inverse is not None
        return inverse

    def pays(self, steps: float) -> bool:
        """Whether to factorise, given that an eigenvalue solve takes `steps` products or more."""
        if not self._can_factorize:
            return False
        n, entries = int(self._matrix.shape[0]), int(self._matrix.nnz)
        budget = _PRODUCTS_PER_STEP * steps * (entries + _PER_ROW * n + _PER_CALL)
        prices = _SUPERLU if kernels.native is None else _COMPILED
        if prices.cost(entries, 0) > budget:
            return False
        if prices.cost(n * n / 2, n**3 / 3) <= budget and fits(2 * prices.bytes * n * n):
            return True
        if kernels.native is None:
            fill, operations = self._envelope
            return bool(prices.cost(fill, operations) <= budget and fits(prices.bytes * fill))
        patience = _STEPS_BEFORE_SMALL_ORDERING if n <= _SMALL_SIZE else _STEPS_BEFORE_ORDERING
        if steps < patience and (n <= _SMALL_SIZE or prices.cost(*self._envelope) > 2 * budget):
            return False
        return self._exact_cost <= budget

    @cached_property
    def _envelope(self) -> tuple[float, float]:
        """The entries and operations that the envelope suggests."""
        widths = _SHARE_OF_ENVELOPE * _envelope_widths(self._matrix)
        return float(widths.sum()), float(widths @ widths)

    @cached_property
    def _elimination(self) -> Elimination | None:
        return Elimination.of(self._matrix, usable_bytes() / _COMPILED.bytes)

    @cached_property
    def _exact_cost(self) -> float:
        if (found := self._elimination) is None or not fits(found.nbytes):
            return inf
        # The real form of a complex matrix is twice as large, and its products twice as dear.
        return _COMPILED.cost(found.entries, found.operations) / (found.dtype.itemsize // 8)


def _envelope_widths(matrix: DenseOrSparse) -> Array:
    """How far each row reaches left of the diagonal, in an order by distance from one end."""
    n = matrix.shape[0]
    graph = (
        matrix
        if matrix.dtype.kind == "f"
        else sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    )
    order = breadth_first_order(graph, 0, return_predecessors=False)
    if len(order) == n:
        order, parents = breadth_first_order(graph, order[-1])
    if len(order) == n:
        place = _inverse_permutation(order)
        return np.asarray(np.maximum(place - place[parents.clip(0)], 0))
    # This order takes several times as long, and covers a graph that is not connected.
    place = _inverse_permutation(reverse_cuthill_mckee(graph, symmetric_mode=True))
    if not np.diff(matrix.indptr).all():
        # An empty row makes the matrix singular, which the factorisation reports at once.
        return np.zeros(1)
    return np.asarray(place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1]))


def _inverse_permutation(order: Array) -> Array:
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    return place
