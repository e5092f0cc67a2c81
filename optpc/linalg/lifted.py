"""A semidefinite operator made definite, by lifting its zero eigenvalues in among the others.

The result has the same extreme eigenvalues as the operator has on its range, and the same
solutions there. So the eigensolvers and the solvers of definite operators serve for it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from optpc.linalg.arrays import Array, scale_rows
from optpc.linalg.operators import Operator, ProductOperator
from optpc.linalg.subspace import Subspace

Product = Callable[[Array], Array]

# An eigensolver can take a solve of this accuracy as exact.
_ACCURACY = 1e-5
_MOST_REFINEMENTS = 4


class PinnedFactor:
    """Solves with a singular M, from the factor of M with one unknown pinned for each null vector.

    That matrix has the pattern of M, and its inverse is a generalised inverse of M (P. Bochev and
    R. B. Lehoucq, On the finite element solution of the pure Neumann problem, 2005). `shifted`
    adds a vector to the diagonal of M.
    """

    def __init__(self, M: Operator, null: Subspace, shifted: Callable[[Array], Operator]) -> None:
        self._M, self._null, self._shifted = M, null, shifted
        self.inverse: Operator | None = None
        self._refinements = 0

    @cached_property
    def pinned(self) -> Operator:
        pins = np.zeros(self._M.rows)
        pins[self._null.pivots()] = 1
        return self._shifted(pins)

    def factorize(self, rng: np.random.Generator) -> None:
        self.inverse = self.pinned.factorize()
        if self.inverse is None:
            return
        # If M is singular only up to rounding in a low precision, the pins bear a load.
        M, rhs = self._M, self._null.removed_from(self._M.random(rng))
        solution = self.solve(rhs)
        while self._refinements < _MOST_REFINEMENTS:
            solution += (change := self._correction(rhs, solution))
            if M.inner(change, change) <= _ACCURACY**2 * M.inner(solution, solution):
                break
            self._refinements += 1

    def solve(self, rhs: Array) -> Array:
        """A solution for a vector or a block in the range of M."""
        assert self.inverse is not None
        solution = self.inverse.multiply(rhs)
        for _ in range(self._refinements):
            solution = self._null.removed_from(solution)
            solution += self._correction(rhs, solution)
        return solution

    def _correction(self, rhs: Array, solution: Array) -> Array:
        assert self.inverse is not None
        outside = self._null.removed_from
        return outside(self.inverse.multiply(outside(rhs - self._M.multiply(outside(solution)))))


class Lifted(Operator):
    """S M S + σ Q Qᴴ, where S is diag(scale), and Q spans the null space of S M S.

    `null` is that of M, so Q spans inv(S) times it. σ is a Rayleigh quotient on the range.
    Only the operator without scales, which is measured first, decides whether to factorise.
    """

    def __init__(
        self,
        M: Operator,
        null: Subspace,
        factor: PinnedFactor | None,
        rng: np.random.Generator,
        scale: Array | None = None,
    ) -> None:
        super().__init__(M.rows, M.dtype, M.processes)
        self._M, self._factor, self._rng, self._scale = M, factor, rng, scale
        self._null = null if scale is None else null.scaled(1 / scale)
        self._singular = (
            M if scale is None else ProductOperator(M.multiply, scale, M.dtype, M.processes)
        )
        self.has_single_precision = M.has_single_precision and scale is None
        probe = self._singular.multiply(self.random(rng))
        self._lift = self._singular.energy(probe) / self.inner(probe, probe)
        if M.approximate_inverse is not None:
            self.approximate_inverse = partial(self._inverted, M.approximate_inverse)

    def multiply(self, block: Array) -> Array:
        image = self._singular.multiply(block)
        image += self._null.combine(self._lift * self._null.inner(block))
        return image

    def _inverted(self, solve: Product, block: Array) -> Array:
        """The inverse times a block, from a function that solves with M on its range."""
        inside, scale = self._null.component(block), self._scale
        rhs = block - inside
        solution = solve(rhs) if scale is None else solve(scale_rows(1 / scale, rhs))
        solution = solution if scale is None else scale_rows(1 / scale, solution)
        return self._null.removed_from(solution) + inside / self._lift

    def factorization_pays(self, products: float) -> bool:
        if (factor := self._factor) is None:
            return False
        if factor.inverse is not None:
            return True
        return self._scale is None and factor.pinned.factorization_pays(products)

    def factorize(self) -> Operator | None:
        factor = self._factor
        assert factor is not None
        if factor.inverse is None:
            factor.factorize(self._rng)
        if factor.inverse is None:
            return None
        inverted = partial(self._inverted, factor.solve)
        return ProductOperator(inverted, np.ones(self.rows), self.dtype, self.processes)

    def relax(self, block: Array, rhs: Array, other: Array, weight: float, step: float) -> None:
        """For an `rhs` in the range only. The lift does nothing there, so M's kernel serves."""
        self._singular.relax(block, rhs, other, weight, step)
