"""One semidefinite constraint S = Gᴴ diag(w) G + constant ⪰ 0, with its dual matrix X.

The coordinates change after every step so that S is the identity. S is never formed from the
data, which would square their condition number, and X stays near a multiple of the identity.
All large products go through SciPy's BLAS: NumPy's brings a second pool of threads.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf

import numpy as np
import scipy.linalg as sl

from optpc.linalg.blocks import Array, squared_row_norms
from optpc.linalg.lanczos import LOW, Lanczos
from optpc.linalg.operators import ProductOperator

# Up to this size a dense eigensolver finds a step length sooner than Lanczos.
_DENSE_STEP_LENGTH = 64
_LANCZOS_STEPS = 16


class Cone:
    """The constraint rowsᴴ diag(weights) rows ⪰ 0, which must hold strictly at the start.

    Only the first `free` weights will change. The first `kept` rows are followed through the
    changes of coordinates. X starts as `mu` times the inverse of S.
    """

    def __init__(self, rows: Array, weights: Array, free: int, kept: int, mu: float) -> None:
        self.size, self.free = rows.shape[1], free
        self._complex = rows.dtype.kind == "c"
        names = ("herk", "hemm", "hemv") if self._complex else ("syrk", "symm", "symv")
        self._herk, self._hemm, self._hemv, self._trmm, self._trsm, self._trsv = sl.get_blas_funcs(
            (*names, "trmm", "trsm", "trsv"), (rows,)
        )
        (self._potrf,) = sl.get_lapack_funcs(("potrf",), (rows,))
        self._diagonal = np.diag_indices(self.size)
        positive = weights > 0
        (factor,) = sl.qr(
            np.sqrt(weights[positive, None]) * rows[positive], mode="r", check_finite=False
        )
        rows = self._trsm(1, factor[: self.size], rows, side=1)
        factor = self._cholesky(self._combination(rows, weights))
        self._rows = self._trsm(1, factor, rows[:kept], side=1)
        identity = np.eye(self.size, dtype=rows.dtype, order="F")
        self._set_dual(mu * identity, mu**0.5 * identity)

    def _cholesky(self, matrix: Array, *, lower: bool = False) -> Array:
        factor, failed = self._potrf(matrix, lower=lower, overwrite_a=True)
        if failed or not np.isfinite(factor[-1, -1]):
            raise np.linalg.LinAlgError("a step left the cone")
        return factor

    def _set_dual(self, dual: Array, root: Array) -> None:
        self.dual, self._root = dual, root
        self.trace = float(dual.trace().real)
        self.block = self._trmm(1, root, self._rows, side=1, lower=True)
        """The kept rows times a factor of X: what a certificate is made of."""
        self.mass = squared_row_norms(self.block[: self.free])
        """The diagonal of G X Gᴴ."""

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

    def curvature(self) -> Array:
        """The upper triangle of (G Gᴴ) ∘ conj(G X Gᴴ): the Schur matrix of the weights."""
        slack = self._herk(1, self._rows[: self.free])
        self.leverage = slack.diagonal().real.copy()
        """The diagonal of G inv(S) Gᴴ."""
        dual = self._herk(1, self.block[: self.free])
        if self._complex:
            return slack.real * dual.real + slack.imag * dual.imag
        slack *= dual
        return slack

    def direct(self, weights: Array, stretch: float, target: float, *, correct: bool) -> None:
        """Take dS = Gᴴ diag(weights) G + stretch S, and the dX that aims X S at `target`."""
        change = self._combination(self._rows[: self.free], weights)
        change[self._diagonal] += stretch
        product = self._hemm(-0.5, change, self.dual, side=1)
        if correct:
            product -= self._half_correction
        product += product.conj().T
        product -= self.dual
        product[self._diagonal] += target
        self._slack_change, self._dual_change = change, product

    def correction(self) -> tuple[Array, float]:
        """Mehrotra's term C = dX dS of the last direction, as diag(G C Gᴴ) and tr(C)."""
        half = self._hemm(0.5, self._slack_change, self._dual_change, side=1)
        self._half_correction = half
        folded = half + half.conj().T
        folded[self._diagonal] /= 2
        rows = self._rows[: self.free]
        image = self._trmm(2, folded, rows, side=1)
        return np.einsum("ij,ij->i", image, rows.conj()).real, 2 * float(half.trace().real)

    def longest_steps(self, rng: np.random.Generator) -> tuple[float, float]:
        """About how far S and X can go along the last direction."""
        root, trsv, hemv = self._root, self._trsv, self._hemv
        if self.size <= _DENSE_STEP_LENGTH:
            half = self._trsm(1, root, self._dual_change, lower=True)
            relative = self._trsm(1, root, half, side=1, lower=True, trans_a=2)
            (eigenvalues,) = sl.get_lapack_funcs(("heev" if self._complex else "syev",), (root,))
            lows = [eigenvalues(m, compute_v=False)[0][0] for m in (self._slack_change, relative)]
        else:

            def dual_product(x: Array) -> Array:
                image = hemv(1, self._dual_change, trsv(root, x, lower=True, trans=2))
                return trsv(root, image, lower=True)

            lows = [
                self._lowest(lambda x: hemv(1, self._slack_change, x), rng),
                self._lowest(dual_product, rng),
            ]
        slack, dual = (-1 / float(low) if low < 0 else inf for low in lows)
        return slack, dual

    def _lowest(self, product: Callable[[Array], Array], rng: np.random.Generator) -> float:
        ones = np.ones(self.size)
        lanczos = Lanczos(ProductOperator(product, ones, self.dual.dtype), ones, rng)
        lanczos.advance(_LANCZOS_STEPS)
        return lanczos.ritz_value(LOW)

    def gap_terms(self) -> tuple[float, float]:
        """tr(dX) and tr(X dS) of the predictor, whose dX is -X - X dS."""
        change = float(self._dual_change.trace().real)
        return change, -self.trace - change

    def try_step(self, primal: float, dual: float) -> Callable[[], None]:
        """Raises `LinAlgError` if the step leaves the cone. Calling the result takes it."""
        slack = primal * self._slack_change
        slack[self._diagonal] += 1
        factor = self._cholesky(slack)
        moved = dual * self._dual_change
        moved += self.dual
        moved = self._trmm(1, factor, moved, overwrite_b=True)
        moved = self._trmm(1, factor, moved, side=1, trans_a=2, overwrite_b=True)
        root = self._cholesky(moved.copy(order="F"), lower=True)

        def take() -> None:
            self._rows = self._trsm(1, factor, self._rows, side=1, overwrite_b=True)
            self._set_dual(moved, root)

        return take
