"""Deflation: approximate low eigenvectors (modes) from earlier solves speed up later ones.

Y. Saad, M. Yeung, J. Erhel and F. Guyomarc'h, A deflated version of the conjugate gradient
algorithm, 2000. The preconditioner is A-DEF2 of J. M. Tang, R. Nabben, C. Vuik and Y. A. Erlangga,
Comparison of two-level preconditioners derived from deflation, domain decomposition and multigrid
methods, 2009.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from optpc.linalg.arrays import Array, adjoint
from optpc.linalg.block_cg import whiten
from optpc.linalg.cg import Preconditioner
from optpc.linalg.operators import Operator

# Below this share of the largest eigenvalue a mode may be a null vector, and is not divided by.
_NULL = 1e-13
# Nearly dependent candidates add rounding errors and no new direction.
_DEPENDENT = 1e-9


class Deflation:
    """Ritz vectors W of M with Wᴴ M W = I, and the exact solve within their span.

    They are the lowest in the span of the candidates. `most` limits their number, and `below`
    their Ritz values. `largest` is about the norm of M. With `keep_images` it stores M W too,
    which saves a product each step. With a `metric` D, they are those of M x = λ D x.
    """

    def __init__(
        self,
        operator: Operator,
        candidates: Sequence[Array],
        *,
        most: int,
        below: float,
        largest: float,
        keep_images: bool,
        metric: Preconditioner | None = None,
    ) -> None:
        self._operator = operator
        span = np.hstack(candidates)
        gram = adjoint(span) @ (metric(span) if metric else span)
        edges = np.cumsum([0, *(block.shape[1] for block in candidates)])
        energies = np.zeros_like(gram)
        for block, begin, end in zip(candidates, edges, edges[1:], strict=False):
            energies[:end, begin:end] = adjoint(span[:, :end]) @ operator.multiply(block)
        energies = np.triu(energies) + adjoint(np.triu(energies, 1))
        # Without the shift, normalising a null vector in the norm of M would divide by zero.
        shifted = energies + _NULL * largest * gram
        inverse, _ = whiten(shifted, shifted.diagonal().real, _DEPENDENT)
        reciprocals, vectors = np.linalg.eigh(adjoint(inverse) @ gram @ inverse)
        usable = (reciprocals > 1 / below) & (reciprocals < 0.5 / (_NULL * largest))
        lowest = np.flatnonzero(usable)[::-1][:most]
        modes = span @ (inverse @ vectors[:, lowest])
        images = operator.multiply(modes)
        energies = adjoint(modes) @ images
        inverse, _ = whiten(energies, np.ones(len(lowest)), 0.1)
        self.modes: Array = modes @ inverse
        self._images = images @ inverse if keep_images else None

    @property
    def count(self) -> int:
        return int(self.modes.shape[1])

    def solve(self, residual: Array) -> Array:
        """The best solution of M x = residual among the modes."""
        return cast(Array, self.modes @ (adjoint(self.modes) @ residual))

    def after(self, smooth: Preconditioner) -> Preconditioner:
        """The preconditioner that first smooths, then solves for the modes in what is left.

        It is symmetric on residuals from which `solve` has removed the modes, and it removes
        again what rounding brings back.
        """

        def precondition(residual: Array) -> Array:
            search = smooth(residual)
            if self._images is None:
                left = self._operator.multiply(search)
                search += self.solve(np.subtract(residual, left, out=left))
            else:
                weights = adjoint(self.modes) @ residual - adjoint(self._images) @ search
                search += self.modes @ weights
            return search

        return precondition
