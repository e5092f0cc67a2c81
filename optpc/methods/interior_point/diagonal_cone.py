"""A cone with G = I, whose S changes only by a diagonal and by multiples of itself.

A step takes two matrix products, two Cholesky factorisations and one inverse: 5⅓ n³ operations.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optpc.linalg.arrays import Array
from optpc.methods.interior_point.cone import Cone, real_hadamard


class DiagonalCone(Cone):
    """`slack` must be positive definite. X starts as `mu` times its inverse."""

    # The last direction.
    _dual_change: Array
    _weights: Array
    _stretch: float

    def __init__(self, slack: Array, mu: float) -> None:
        super().__init__(len(slack), slack.dtype)
        slack = np.asfortranarray(slack)
        self._set_slack(slack, self._cholesky(slack, lower=True))
        dual = mu * self._inverse
        self._set_dual(dual, self._cholesky(dual, lower=True))

    def _set_slack(self, slack: Array, root: Array) -> None:
        self._slack, self._slack_root = slack, root
        inverse = self._potri(root, lower=True)[0]
        self.inverse_diagonal = inverse.diagonal().real.copy()
        self._inverse = np.add(inverse, inverse.conj().T, order="F")
        self._inverse[self._diagonal] = self.inverse_diagonal

    def _set_dual(self, dual: Array, root: Array) -> None:
        self._dual, self.block = dual, root
        self.dual_diagonal = dual.diagonal().real.copy()
        self.trace = float(np.einsum("ij,ij->", dual, self._slack.conj()).real)

    def schur_term(self) -> Array:
        return real_hadamard(self._inverse, self._dual)

    def set_direction(self, weights: Array, stretch: float, target: float) -> None:
        # dX is half + halfᴴ. The corrector's term joins `left`, so that one product serves both.
        left = self._dual * weights
        half = self._dual * (-0.5 - 0.5 * stretch)
        if target:
            left += self._dual_change * self._weights
            half += 0.5 * target * self._inverse
            if self._stretch:
                half -= 0.5 * self._stretch * self._dual_change
        half = self._hemm(-0.5, self._inverse, left, 1, half, side=1, overwrite_c=True)
        self._dual_change = np.add(half, half.conj().T, out=left)
        self._weights, self._stretch = weights, stretch

    def correction(self) -> tuple[Array, float]:
        weights, stretch, change = self._weights, self._stretch, self._dual_change
        own = change.diagonal().real
        diagonal = np.einsum("ij,ij,j->i", change, self._inverse.conj(), weights).real
        with_slack = -(1 + stretch) * self.trace - weights @ self.dual_diagonal
        return diagonal + stretch * own, float(weights @ own + stretch * with_slack)

    def lowest_changes(self, lanczos_steps: int, rng: np.random.Generator) -> tuple[float, float]:
        slack = self._lowest_eigenvalue(self._weights, self._slack_root, lanczos_steps, rng)
        dual = self._lowest_eigenvalue(self._dual_change, self.block, lanczos_steps, rng)
        return slack + self._stretch, dual

    def try_step(self, primal: float, dual: float) -> Callable[[], None]:
        slack = (1 + primal * self._stretch) * self._slack
        slack[self._diagonal] += primal * self._weights
        slack_root = self._cholesky(slack, lower=True)
        moved = dual * self._dual_change
        moved += self._dual
        root = self._cholesky(moved, lower=True)

        def take() -> None:
            self._set_slack(slack, slack_root)
            self._set_dual(moved, root)

        return take
