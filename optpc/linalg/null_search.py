"""Find the null space of a semidefinite operator, by filtering random vectors.

The filter is CG on M x = 0, which leaves the part of its start that lies in the null space. Where
a factorisation pays, it is inverse iteration with a tiny shift instead. Either works on all
pieces of the graph at once. The vectors that come out span the null space if they outnumber its
dimensions on every piece.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import inf

import numpy as np

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import LANES, Array, column_inners
from optpc.linalg.cg import ConjugateGradients
from optpc.linalg.memory import fits
from optpc.linalg.operators import Operator
from optpc.linalg.pencil import Deadline
from optpc.linalg.subspace import Subspace

_FIRST_WIDTH = 2
_MOST_STEPS, _STEPS_BETWEEN_CHECKS = 10_000, 25
# Each vector costs CG a solve, and all of them together may cost this many products.
_MOST_PRODUCTS = 100_000
MOST_FLOPS = 5e9
"""What the Gram matrix of a basis may cost. Each round of the low-rank method forms a few."""
_COPIES = 8
_MOST_INVERSE_STEPS = 12
# Inverse iteration has converged once the null vectors turn by less than this angle.
_SETTLED = 1e-7


@dataclass
class NullSearch:
    """`null_part` returns those Ritz vectors of an orthonormal basis that count as null vectors.

    CG goes on until M x is below `residual` times x. A factor is that of `shifted(shift)`, for
    the first of the `shifts` that has one. That matrix may be less accurate than M.
    """

    M: Operator
    pieces: Array | None
    null_part: Callable[[Subspace], Subspace]
    residual: float
    shifted: Callable[[float], Operator]
    shifts: tuple[float, ...]
    factorization_pays: Callable[[float], bool]
    rng: np.random.Generator
    out_of_time: Deadline
    _inverse: Operator | None = None
    _steps: int = 0

    def find(self, most: float = inf) -> Subspace | None:
        """The null space. None if M is indefinite, or it is too large or has well over `most`."""
        M, width = self.M, _FIRST_WIDTH
        filtered = np.empty((M.rows, 0), M.dtype)
        while (fresh := self._filtered(M.random(self.rng, width - filtered.shape[1]))) is not None:
            filtered = np.hstack([filtered, fresh])
            span = Subspace(filtered, self.pieces, M.processes)
            null = self._polished(span.orthonormal())
            if not _fills(null, width):
                return null
            # A Gaussian vector has a weight of about one on each dimension of the null space.
            weights = span.totals(np.abs(filtered) ** 2).mean(axis=1) / (1 + (M.dtype.kind == "c"))
            apart, joined = (_width_for(float(k), width) for k in (weights.max(), weights.sum()))
            width, pieces = apart, span.piece_count
            if self._flops(joined, 1) <= self._flops(apart, pieces):
                width, pieces, self.pieces = joined, 1, None
            if weights.sum() > 1.2 * most or not self._is_affordable(width, pieces):
                return None
        return None

    def _flops(self, width: int, pieces: int) -> float:
        """What it takes to make a basis orthonormal. An eigensolver takes ten times width³."""
        return float(self.M.size * width**2 + 10 * (pieces - 1) * width**3)

    def _is_affordable(self, width: int, pieces: int) -> bool:
        M = self.M
        has_room = fits(_COPIES * M.dtype.itemsize * width * (M.rows + pieces * width))
        if self._flops(width, pieces) > MOST_FLOPS or M.processes.any(not has_room):
            return False
        if self._inverse is None:
            self._gives_way(width * self._steps)
        return self._inverse is not None or width * self._steps <= _MOST_PRODUCTS

    def _filtered(self, block: Array) -> Array | None:
        # The second run removes what rounding has left of the first, whose start is far longer.
        for _ in range(2):
            if self.out_of_time():
                return None
            if self._inverse is None and (found := self._by_cg(block)) is not None:
                block = found
            elif self._inverse is None:
                return None
            else:
                block = self._by_factor(block)
        return block

    def _by_factor(self, block: Array) -> Array:
        """The shift times inv(M + shift I) block, in a form that corrects the factor's errors."""
        assert self._inverse is not None
        return block - self._inverse.multiply(self.M.multiply(block))

    def _by_cg(self, block: Array) -> Array | None:
        """None if CG fails, or gives way to a factorisation."""
        M = self.M
        cg = ConjugateGradients(M, M.multiply(block))
        for step in range(_MOST_STEPS):
            if step % _STEPS_BETWEEN_CHECKS == 0:
                rest = block - cg.solution
                enough = self.residual**2 * M.processes.sum(column_inners(rest, rest)).clip(1)
                if step and (self.out_of_time() or self._gives_way(step * block.shape[1])):
                    return None
            cg.running &= cg.precondition() > enough
            if cg.running.any():
                cg.running &= cg.new_direction() > 0
            if not cg.running.any():
                self._steps = max(self._steps, step)
                return block - cg.solution
            cg.advance()
        return None

    def _gives_way(self, products: int) -> bool:
        """Whether to leave CG: for a factor, or because M is too indefinite to have one."""
        if not self.factorization_pays(products):
            return False
        for shift in self.shifts:
            with suppress(NotPositiveDefiniteError):
                self._inverse = self.shifted(shift).factorize()
                break
        return True

    def _polished(self, basis: Subspace) -> Subspace:
        """The null part, once further steps of inverse iteration no longer change it."""
        null = self.null_part(basis)
        for _ in range(_MOST_INVERSE_STEPS):
            if self._inverse is None or _fills(null, basis.width):
                break
            basis = Subspace(self._by_factor(basis.vectors), self.pieces).orthonormal()
            before, null = null, self.null_part(basis)
            if before.dimension == null.dimension == 0:
                break
            if before.dimension == null.dimension:
                turn = np.linalg.norm(null.removed_from(before.vectors))
                if turn < _SETTLED * null.dimension**0.5:
                    break
        return null


def _fills(null: Subspace, width: int) -> bool:
    """Whether all vectors are null on some piece, which may then have more."""
    return null.width == width and bool(null.nonzero.all(axis=1).any())


def _width_for(dimension: float, samples: int) -> int:
    """More vectors than a dimension that was estimated from so many, by three deviations."""
    return max(LANES, samples + samples // 2, int(dimension + 3 * (2 * dimension / samples) ** 0.5))
