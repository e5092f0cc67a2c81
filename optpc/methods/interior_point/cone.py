"""One semidefinite constraint S ⪰ 0 with its dual matrix X, as a Newton step sees them.

S changes by Gᴴ diag(w) G and by multiples of itself. All large products go through SciPy's
BLAS, because NumPy's would start a second, competing pool of threads.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import scipy.linalg as sl

from optpc.linalg.arrays import Array
from optpc.linalg.lanczos import LOW, Lanczos
from optpc.linalg.operators import ProductOperator

# Up to this size a dense eigensolver finds a step length sooner than Lanczos.
_DENSE_STEP_LENGTH = 64


class Cone(ABC):
    trace: float
    """tr(X S)."""
    dual_diagonal: Array
    """The diagonal of G X Gᴴ."""
    inverse_diagonal: Array
    """The diagonal of G inv(S) Gᴴ, once `schur_term` has been called."""
    block: Array
    """G times a factor of X. A certificate consists of two such blocks."""

    def __init__(self, size: int, dtype: Any) -> None:
        self.size, self._dtype = size, np.dtype(dtype)
        self._diagonal = np.diag_indices(size)
        kind = "he" if self._dtype.kind == "c" else "sy"
        self._herk, self._hemm, self._hemv, self._trmm, self._trsm, self._trsv = sl.get_blas_funcs(
            (f"{kind}rk", f"{kind}mm", f"{kind}mv", "trmm", "trsm", "trsv"), dtype=dtype
        )
        self._potrf, self._potri, self._heev = sl.get_lapack_funcs(
            ("potrf", "potri", f"{kind}ev"), dtype=dtype
        )

    @abstractmethod
    def schur_term(self) -> Array:
        """The upper triangle of (G inv(S) Gᴴ) ∘ conj(G X Gᴴ): the Schur matrix of the weights."""

    @abstractmethod
    def set_direction(self, weights: Array, stretch: float, target: float) -> None:
        """Take dS = Gᴴ diag(weights) G + stretch S, and the dX that aims X S at `target`.

        A target of zero is the predictor. Any other includes the last `correction`.
        """

    @abstractmethod
    def correction(self) -> tuple[Array, float]:
        """Mehrotra's term C = dX dS inv(S) of the predictor, as diag(G C Gᴴ) and tr(C S)."""

    @abstractmethod
    def lowest_changes(self, lanczos_steps: int, rng: np.random.Generator) -> tuple[float, float]:
        """The lowest eigenvalues of inv(S) dS and inv(X) dX, which limit the step lengths."""

    @abstractmethod
    def try_step(self, primal: float, dual: float) -> Callable[[], None]:
        """Raises `LinAlgError` if the step leaves the cone. Calling the result takes it."""

    def _cholesky(self, matrix: Array, *, lower: bool = False) -> Array:
        factor, failed = self._potrf(matrix, lower=lower)
        if failed or not np.isfinite(factor[-1, -1]):
            raise np.linalg.LinAlgError("a step left the cone")
        return cast(Array, factor)

    def _lowest_eigenvalue(
        self, change: Array, root: Array | None, lanczos_steps: int, rng: np.random.Generator
    ) -> float:
        """The lowest eigenvalue of inv(L) change inv(L)ᴴ, for a lower triangular `root` L.

        `change` is a diagonal, or a Hermitian matrix. Without a root its upper half will do.
        """
        if self.size <= _DENSE_STEP_LENGTH:
            matrix = np.diag(change) if change.ndim == 1 else change
            if root is not None:
                matrix = self._trsm(1, root, matrix, lower=True)
                matrix = self._trsm(1, root, matrix, side=1, lower=True, trans_a=2)
            return float(self._heev(matrix, compute_v=False)[0][0])

        def product(x: Array) -> Array:
            if root is not None:
                x = self._trsv(root, x, lower=True, trans=2)
            x = change * x if change.ndim == 1 else self._hemv(1, change, x)
            return x if root is None else self._trsv(root, x, lower=True)

        if not np.isfinite(change.sum()):
            raise np.linalg.LinAlgError("the Newton direction overflows")
        ones = np.ones(self.size)
        lanczos = Lanczos(ProductOperator(product, ones, self._dtype), ones, rng)
        lanczos.advance(lanczos_steps)
        return lanczos.ritz_value(LOW)


def real_hadamard(first: Array, second: Array) -> Array:
    """The real part of first ∘ conj(second)."""
    if first.dtype.kind == "c":
        return cast(Array, first.real * second.real + first.imag * second.imag)
    return first * second
