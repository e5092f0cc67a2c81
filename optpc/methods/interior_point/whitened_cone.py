"""A cone in coordinates that change after every step so that S is the identity.

S is never formed from the data, which would square their condition number, and X stays near a
multiple of the identity. A step costs about 15 n³ operations for a square G.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg as sl

from optpc.linalg.arrays import Array, squared_row_norms
from optpc.methods.interior_point.cone import Cone, real_hadamard

_LEAST_PANEL = 48


class WhitenedCone(Cone):
    """The constraint rowsᴴ diag(weights) rows ⪰ 0, which must hold strictly at the start.

    Only the first `free` weights will change. The first `kept` rows are carried into each
    new basis. X starts as `mu` times the inverse of S.
    """

    _half_correction: Array

    def __init__(self, rows: Array, weights: Array, free: int, kept: int, mu: float) -> None:
        super().__init__(rows.shape[1], rows.dtype)
        self._free, self._schur_term = free, np.zeros((free, free), order="F")
        (self._gemm,) = sl.get_blas_funcs(("gemm",), (rows,))
        positive = weights > 0
        (factor,) = sl.qr(
            np.sqrt(weights[positive, None]) * rows[positive], mode="r", check_finite=False
        )
        rows = self._trsm(1, factor[: self.size], rows, side=1)
        factor = self._cholesky(self._combination(rows, weights))
        self._rows = self._trsm(1, factor, rows[:kept], side=1)
        identity = np.eye(self.size, dtype=rows.dtype, order="F")
        self._set_dual(mu * identity, mu**0.5 * identity)

    def _set_dual(self, dual: Array, root: Array) -> None:
        self._dual, self._root = dual, root
        self.trace = float(dual.trace().real)
        self.block = self._trmm(1, root, self._rows, side=1, lower=True)
        self.dual_diagonal = squared_row_norms(self.block[: self._free])

    def _combination(self, rows: Array, weights: Array) -> Array:
        """The upper triangle of rowsᴴ diag(weights) rows, in half the work of a full product."""
        total = np.zeros((self.size, self.size), rows.dtype, order="F")
        for sign in (1, -1):
            (chosen,) = np.nonzero(sign * weights > 0)
            if len(chosen):
                part = rows.T.take(chosen, axis=1)
                part *= np.sqrt(sign * weights[chosen])
                total = self._herk(sign, part.T, 1, total, trans=2, overwrite_c=True)
        return total

    def schur_term(self) -> Array:
        k = self._free
        factors = [np.ascontiguousarray(part[:k]).T for part in (self._rows, self.block)]
        self.inverse_diagonal = squared_row_norms(factors[0].T)
        # For a tall G memory traffic dominates, so the products are formed in cache-sized panels.
        width = max(_LEAST_PANEL, self.size // 4)
        for first in range(0, k, width):
            last = min(first + width, k)
            panels = (self._gemm(1, f[:, :last], f[:, first:last], trans_a=2) for f in factors)
            self._schur_term[:last, first:last] = real_hadamard(*panels)
        return self._schur_term

    def set_direction(self, weights: Array, stretch: float, target: float) -> None:
        change = self._combination(self._rows[: self._free], weights)
        change[self._diagonal] += stretch
        product = self._hemm(-0.5, change, self._dual, side=1)
        if target:
            product -= self._half_correction
        product += product.conj().T
        product -= self._dual
        product[self._diagonal] += target
        self._slack_change, self._dual_change = change, product

    def correction(self) -> tuple[Array, float]:
        half = self._hemm(0.5, self._slack_change, self._dual_change, side=1)
        self._half_correction = half
        folded = half + half.conj().T
        folded[self._diagonal] /= 2
        rows = self._rows[: self._free]
        image = self._trmm(2, folded, rows, side=1)
        return np.einsum("ij,ij->i", image, rows.conj()).real, 2 * float(half.trace().real)

    def lowest_changes(self, lanczos_steps: int, rng: np.random.Generator) -> tuple[float, float]:
        slack = self._lowest_eigenvalue(self._slack_change, None, lanczos_steps, rng)
        return slack, self._lowest_eigenvalue(self._dual_change, self._root, lanczos_steps, rng)

    def try_step(self, primal: float, dual: float) -> Callable[[], None]:
        slack = primal * self._slack_change
        slack[self._diagonal] += 1
        factor = self._cholesky(slack)
        moved = dual * self._dual_change
        moved += self._dual
        moved = self._trmm(1, factor, moved, overwrite_b=True)
        moved = self._trmm(1, factor, moved, side=1, trans_a=2, overwrite_b=True)
        root = self._cholesky(moved, lower=True)

        def take() -> None:
            self._rows = self._trsm(1, factor, self._rows, side=1, overwrite_b=True)
            self._set_dual(moved, root)

        return take
