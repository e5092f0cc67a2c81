"""The three kinds of problem, each as a positive definite system M z = defect."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cache, cached_property
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from optpc import validation
from optpc.certificate import Side
from optpc.errors import nonfinite_product
from optpc.linalg.arrays import EPSILON, Array, DenseOrSparse, adjoint, norms
from optpc.linalg.dense import DenseOperator
from optpc.linalg.diagonal import estimate_diagonal
from optpc.linalg.kernels import CsrKernel
from optpc.linalg.operators import Operator, ProductOperator
from optpc.linalg.sparse import SparseOperator, scale_matrix
from optpc.reductions.units import column_norms
from optpc.solvers.chebyshev import panel_operator
from optpc.solvers.costs import Costs
from optpc.solvers.errors import REMEDY, our_remedy

# A Gram matrix is formed if its entries cannot outnumber those of A by more than this.
_GRAM_GROWTH = 8
# So many products give the lengths of an operator's columns, each within a factor of a few.
_LENGTH_PROBES = 8
# Rough lengths that differ by more than this do more good as scales than their errors do harm.
_UNEQUAL_LENGTHS = 100
# Seeding a generator takes as long as several products with a matrix of this size.
_KEPT_PROBE_LENGTH = 8192


class Factor:
    """Products with a dense or CSR matrix or a LinearOperator, and with its adjoint."""

    def __init__(self, matrix: DenseOrSparse) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        self.stored = not isinstance(matrix, LinearOperator)
        self.dtype = np.result_type(matrix.dtype, np.float64)
        self._kernel = CsrKernel(matrix) if sp.issparse(matrix) else None

    @cached_property
    def adjoint(self) -> Factor:
        if not self.stored:
            return Factor(self.matrix.H)
        return Factor(sp.csr_array(adjoint(self.matrix)) if self._kernel else adjoint(self.matrix))

    def __call__(self, block: Array) -> Array:
        if block.dtype.kind == "c" and self.dtype.kind != "c":
            pairs = np.ascontiguousarray(block).view(float)
            return np.ascontiguousarray(self(pairs)).view(complex)
        if self._kernel:
            return self._kernel.multiply(block)
        if self.stored:
            return cast(Array, self.matrix @ block)
        if not block.size:
            return np.zeros((self.shape[0], 0), self.dtype)
        # A copy, since the user's function may hand back its argument or a buffer of its own.
        image = self.matrix @ (block[:, 0] if block.shape[1:] == (1,) else block)
        if np.iscomplexobj(image) and self.dtype.kind != "c":
            raise TypeError("A has a real dtype and complex products. Give it dtype=complex.")
        return np.array(image, self.dtype, order="C").reshape(self.shape[0], *block.shape[1:])


class System(ABC):
    """A problem whose solution x improves by `lift(z)`, where M z = `defect(b, x)`."""

    side: Side
    damp = 0.0
    knows_diagonal = False

    def __init__(self, A: Factor, size: int) -> None:
        self.A = A
        self.jacobi: Array = np.ones(size)
        """The scales that give M a unit diagonal, or a stand-in while that is unknown."""

    def probe_diagonal(self) -> None:
        """Find the diagonal for a LinearOperator, from at most a few thousand products."""
        rng = np.random.default_rng(0)
        diagonal = estimate_diagonal(self._undamped, len(self.jacobi), self.A.dtype, rng)
        if not np.isfinite(diagonal).all():
            raise nonfinite_product()
        self._adopt(diagonal)

    @abstractmethod
    def _adopt(self, diagonal: Array) -> None:
        """Take this as the diagonal of the undamped M."""

    @property
    def measures(self) -> list[Array | None]:
        """The weights under which the defect must be small. None is the plain norm."""
        return [None]

    @property
    def rank_needed(self) -> int:
        """With a lower rank of A, the x that is found need not be the shortest."""
        return len(self.jacobi)

    def defect(self, residual: Array, x: Array | None) -> Array:
        """From ``residual = b - A @ x``. An x of None is zero."""
        return residual

    def noise(self, rhs_norms: Array) -> Array:
        """For each measure, the defect that rounding the right-hand side would cause."""
        return np.zeros((1, len(rhs_norms)))

    def lift(self, z: Array) -> Array:
        return z

    @abstractmethod
    def _undamped(self, block: Array) -> Array: ...

    def product(self, block: Array) -> Array:
        """M @ block."""
        image = self._undamped(block)
        return image + self.damp * (self.damp * block) if self.damp else image

    @abstractmethod
    def explicit(self, scale: Array) -> DenseOrSparse | None:
        """diag(scale) M diag(scale), if it can be stored and is then quicker."""

    def operator(self, scale: Array, *, tuned: bool) -> tuple[Operator, Costs]:
        """The scaled M. A `tuned` one takes longer to make, and multiplies faster."""
        matrix = self.explicit(scale) if tuned and self.A.stored else None
        if matrix is None:
            costs = Costs.of(self.A.matrix, len(scale), passes=1 + (self.side != "symmetric"))
            return ProductOperator(self.product, scale, self.A.dtype), costs
        if sp.issparse(matrix) and (fused := panel_operator(matrix)):
            return fused, Costs.of(matrix, len(scale), fused=True)
        kind = SparseOperator if sp.issparse(matrix) else DenseOperator
        return kind(matrix), Costs.of(matrix, len(scale))


def _probes(length: int) -> Array:
    return np.random.default_rng(0).uniform(-0.5, 0.5, (2, length))


@cache
def _kept_probes() -> Array:
    return _probes(_KEPT_PROBE_LENGTH)


class Definite(System):
    """A x = b for a Hermitian positive definite A, which is M."""

    side = "symmetric"

    def __init__(self, A: Factor, diagonal: Array | None, asymmetry: float) -> None:
        super().__init__(A, A.shape[0])
        diagonal = A.matrix.diagonal() if A.stored else diagonal
        if diagonal is not None:
            self._adopt(diagonal)
        self._require_hermitian(asymmetry)

    def _adopt(self, diagonal: Array) -> None:
        with our_remedy():
            self.jacobi = validation.positive_diagonal(diagonal) ** -0.5
        self.knows_diagonal = True

    def _require_hermitian(self, allowed: float) -> None:
        """Two products clear a Hermitian matrix. Any other is searched for the entry at fault."""
        n = len(self.jacobi)
        probes = _kept_probes()[:, :n] if n <= _KEPT_PROBE_LENGTH else _probes(n)
        u, v = (self.jacobi * probes).astype(self.A.dtype, copy=False)
        image = self.A(v)
        skew = abs(complex(np.vdot(u, image)) - complex(np.vdot(self.A(u), v)))
        size = norms((self.jacobi * image)[:, None])[0]
        if not np.isfinite(skew):
            raise nonfinite_product()
        if self.A.stored and skew > 1e-12 * size:
            with our_remedy():
                validation.hermitian_part(self.explicit(self.jacobi), self.A.matrix, allowed)
        elif skew > max(allowed, 1e-6) * size:
            raise ValueError(f"A is not Hermitian (symmetric): uᴴ A v is not (A u)ᴴ v. {REMEDY}")

    def _undamped(self, block: Array) -> Array:
        return self.A(block)

    def explicit(self, scale: Array) -> DenseOrSparse:
        return scale_matrix(scale, self.A.matrix, scale)


class _Gram(System):
    """M = Tᴴ T + damp² I, where T is A or Aᴴ."""

    def __init__(self, A: Factor, diagonal: Array | None, damp: float = 0.0) -> None:
        self.damp = damp
        self._tall, self._wide = (A, A.adjoint) if self.side == "right" else (A.adjoint, A)
        super().__init__(A, self._tall.shape[1])
        self._lengths = np.zeros(len(self.jacobi))
        if A.stored:
            self._adopt_lengths(column_norms(self._tall.matrix))
            return
        try:
            A.adjoint(np.ones(A.shape[0], A.dtype))
        except (NotImplementedError, TypeError) as error:
            raise TypeError(
                "least squares needs products with Aᴴ. Give the LinearOperator an rmatvec."
            ) from error
        if diagonal is not None:
            self._adopt(diagonal)

    def _adopt(self, diagonal: Array) -> None:
        self._adopt_lengths(np.sqrt(np.maximum(diagonal, 0)))

    def _adopt_lengths(self, lengths: Array) -> None:
        self._lengths, self.jacobi = lengths, self._unit_scales(lengths)
        self.knows_diagonal = True

    def _unit_scales(self, lengths: Array) -> Array:
        damped = np.hypot(lengths, self.damp)
        return 1 / np.where(damped > 0, damped, 1)

    def _undamped(self, block: Array) -> Array:
        return self._wide(self._tall(block))

    def explicit(self, scale: Array) -> DenseOrSparse | None:
        tall, size = self._tall.matrix, len(scale)
        sparse = sp.issparse(tall)
        entries = min(size**2, (np.diff(tall.indptr) ** 2.0).sum()) if sparse else size**2
        if entries > (_GRAM_GROWTH * tall.nnz if sparse else 2 * tall.size):
            return None
        unit, shift = scale_matrix(None, tall, scale), (self.damp * scale) ** 2
        gram = adjoint(unit) @ unit
        return sp.csr_array(gram + sp.diags_array(shift)) if sparse else gram + np.diag(shift)


class LeastSquares(_Gram):
    """Minimise ‖A x - b‖² + damp² ‖x‖², by the normal equations with a residual from A itself."""

    side = "right"

    def __init__(self, A: Factor, diagonal: Array | None, damp: float) -> None:
        super().__init__(A, diagonal, damp)
        if self.knows_diagonal:
            return
        # The stopping rule cannot wait for the diagonal.
        rng, m = np.random.default_rng(0), A.shape[0]
        images = [A.adjoint(rng.standard_normal(m).astype(A.dtype)) for _ in range(_LENGTH_PROBES)]
        self._lengths = norms(np.array(images)) / _LENGTH_PROBES**0.5
        if not np.isfinite(self._lengths).all():
            raise nonfinite_product()
        scales = self._units[self._lengths > 0]
        if scales.size and scales.max() / _UNEQUAL_LENGTHS > scales.min():
            self.jacobi = self._units

    @property
    def _units(self) -> Array:
        """The scales that give the columns unit length, roughly if the diagonal is unknown."""
        return self.jacobi if self.knows_diagonal else self._unit_scales(self._lengths)

    @property
    def rank_needed(self) -> int:
        return 0 if self.damp else int(np.count_nonzero(self._lengths))

    @property
    def measures(self) -> list[Array | None]:
        # The plain norm alone would overlook the unknowns whose columns are short.
        return [None, self._units]

    def defect(self, residual: Array, x: Array | None) -> Array:
        gradient = self._wide(residual)
        return gradient - self.damp * (self.damp * x) if self.damp and x is not None else gradient

    def noise(self, rhs_norms: Array) -> Array:
        lengths = np.column_stack([self._lengths, self._units * self._lengths])
        return cast(Array, EPSILON * np.outer(norms(lengths), rhs_norms))


class MinimumNorm(_Gram):
    """The shortest x with A x = b, for a wide A: x = Aᴴ z with A Aᴴ z = b."""

    side = "left"

    @property
    def rank_needed(self) -> int:
        return 0

    def lift(self, z: Array) -> Array:
        return self._tall(z)


def pose(A: Any, least_squares: bool | None, damp: float, diagonal: Any) -> System:
    """Check A, and choose the problem that its shape and the switches ask for."""
    factor = Factor(A if isinstance(A, LinearOperator) else validation.as_matrix(A))
    m, n = factor.shape
    if not (m and n):
        raise ValueError(f"A is empty, with the shape {(m, n)}. It needs a row and a column.")
    if least_squares is None:
        least_squares = m != n or damp > 0
    elif not least_squares and (m != n or damp > 0):
        raise ValueError(
            f"least_squares=False needs a square A and no damp, but A is {m} x {n} and "
            f"damp={damp}. Leave least_squares out."
        )
    wide = m < n and not damp
    if diagonal is not None:
        diagonal = _as_diagonal(diagonal, factor, m if wide else n)
    if not least_squares:
        return Definite(factor, diagonal, validation.asymmetry_allowed(A))
    return MinimumNorm(factor, diagonal) if wide else LeastSquares(factor, diagonal, damp)


def _as_diagonal(diagonal: Any, A: Factor, size: int) -> Array:
    if A.stored:
        raise ValueError("diagonal= is for a LinearOperator, and A has entries. Leave it out.")
    values = np.asarray(diagonal)
    if values.shape != (size,) or values.dtype.kind not in "iufc":
        raise ValueError(f"diagonal= has the shape {values.shape}. Pass {size} numbers.")
    if not (np.isfinite(values).all() and (values.real >= 0).all()):
        raise ValueError("diagonal= has a negative entry, NaN or inf. Pass the true diagonal.")
    return values.real.astype(float)
