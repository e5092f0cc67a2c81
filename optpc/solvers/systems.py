"""The three kinds of problem, each as a positive definite system M z = defect."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cache
from typing import Any, cast

import numpy as np

from optpc.certificate import Side
from optpc.linalg.arrays import EPSILON, Array, norms
from optpc.linalg.operators import Operator, ProductOperator
from optpc.matrices import Matrix, StoredMatrix, as_matrix
from optpc.matrices.checks import positive_diagonal
from optpc.matrices.sparse import SparseMatrix
from optpc.reductions.keywords.hints import as_diagonal
from optpc.solvers.chebyshev import panel_operator
from optpc.solvers.costs import Costs
from optpc.solvers.errors import our_remedy

# A Gram matrix is formed if its entries cannot outnumber those of A by more than this.
_GRAM_GROWTH = 8
# So many products give the lengths of an operator's columns, each within a factor of a few.
_LENGTH_PROBES = 8
# Rough lengths that differ by more than this do more good as scales than their errors do harm.
_UNEQUAL_LENGTHS = 100
# Seeding a generator takes as long as several products with a matrix of this size.
_KEPT_PROBE_LENGTH = 8192


class System(ABC):
    """A problem whose solution x improves by `lift(z)`, where M z = `defect(b, x)`."""

    side: Side
    damp = 0.0
    knows_diagonal = False

    def __init__(self, A: Matrix, size: int) -> None:
        self.A = A
        self.jacobi: Array = np.ones(size)
        """The scales that give M a unit diagonal, or a stand-in while that is unknown."""

    @abstractmethod
    def find_diagonal(self) -> None:
        """Read the diagonal of M. For a LinearOperator that takes up to a few thousand products."""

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
    def explicit(self, scale: Array) -> StoredMatrix | None:
        """diag(scale) M diag(scale), if it can be stored and is then quicker."""

    def operator(self, scale: Array, *, tuned: bool) -> tuple[Operator, Costs]:
        """The scaled M. A `tuned` one takes longer to make, and multiplies faster."""
        matrix = self.explicit(scale) if tuned else None
        if matrix is None:
            costs = Costs.of(self.A, len(scale), passes=1 + (self.side != "symmetric"))
            return ProductOperator(self.product, scale, self.A.dtype), costs
        fused = panel_operator(matrix.entries) if isinstance(matrix, SparseMatrix) else None
        return fused or matrix, Costs.of(matrix, len(scale), fused=fused is not None)


def _probes(length: int) -> Array:
    return np.random.default_rng(0).uniform(-0.5, 0.5, (length, 2))


@cache
def _kept_probes() -> Array:
    return _probes(_KEPT_PROBE_LENGTH)


class Definite(System):
    """A x = b for a Hermitian positive definite A, which is M."""

    side = "symmetric"

    def __init__(self, A: Matrix, diagonal: Array | None) -> None:
        super().__init__(A, n := A.rows)
        if diagonal is not None or A.has_entries:
            self.find_diagonal(diagonal)
        probes = _kept_probes()[:n] if n <= _KEPT_PROBE_LENGTH else _probes(n)
        with our_remedy():
            A.require_hermitian(probes, self.jacobi)

    def find_diagonal(self, given: Array | None = None) -> None:
        diagonal = self.A.diagonal() if given is None else given
        with our_remedy():
            self.jacobi = positive_diagonal(diagonal) ** -0.5
        self.knows_diagonal = True

    def _undamped(self, block: Array) -> Array:
        return self.A.multiply(block)

    def explicit(self, scale: Array) -> StoredMatrix | None:
        return self.A.scaled(scale, scale) if isinstance(self.A, StoredMatrix) else None


class _Gram(System):
    """M = Tᴴ T + damp² I, where T is A or Aᴴ."""

    def __init__(self, A: Matrix, diagonal: Array | None, damp: float = 0.0) -> None:
        self.damp = damp
        self._tall, self._wide = (A, A.adjoint) if self.side == "right" else (A.adjoint, A)
        super().__init__(A, self._tall.shape[1])
        self._lengths = np.zeros(len(self.jacobi))
        if diagonal is not None or A.has_entries:
            self.find_diagonal(diagonal)
        if not A.has_entries:
            # An operator without an adjoint is refused here, and not in the middle of a solve.
            A.multiply_adjoint(np.ones(A.rows, A.dtype))

    def find_diagonal(self, given: Array | None = None) -> None:
        lengths = self._tall.column_norms() if given is None else np.sqrt(given)
        self._lengths, self.jacobi = lengths, self._unit_scales(lengths)
        self.knows_diagonal = True

    def _unit_scales(self, lengths: Array) -> Array:
        damped = np.hypot(lengths, self.damp)
        return 1 / np.where(damped > 0, damped, 1)

    def _undamped(self, block: Array) -> Array:
        return self._wide.multiply(self._tall.multiply(block))

    def explicit(self, scale: Array) -> StoredMatrix | None:
        if not isinstance(tall := self._tall, StoredMatrix):
            return None
        growth = _GRAM_GROWTH if isinstance(tall, SparseMatrix) else 2
        if tall.most_gram_entries > growth * tall.entries.size:
            return None
        return tall.scaled(None, scale).stored_gram().shifted((self.damp * scale) ** 2)


class LeastSquares(_Gram):
    """Minimise ‖A x - b‖² + damp² ‖x‖², by the normal equations with a residual from A itself."""

    side = "right"

    def __init__(self, A: Matrix, diagonal: Array | None, damp: float) -> None:
        super().__init__(A, diagonal, damp)
        if self.knows_diagonal:
            return
        # The stopping rule cannot wait for the diagonal.
        rng, m = np.random.default_rng(0), A.shape[0]
        images = [A.multiply_adjoint(rng.standard_normal(m)) for _ in range(_LENGTH_PROBES)]
        self._lengths = norms(np.array(images)) / _LENGTH_PROBES**0.5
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
        gradient = self._wide.multiply(residual)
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
        return self._tall.multiply(z)


def pose(A: Any, least_squares: bool | None, damp: float, diagonal: Any) -> System:
    """Check A, and choose the problem that its shape and the switches ask for."""
    matrix = as_matrix(A).checked()
    m, n = matrix.shape
    if least_squares is None:
        least_squares = m != n or damp > 0
    elif not least_squares and (m != n or damp > 0):
        raise ValueError(
            f"least_squares=False needs a square A and no damp, but A is {m} x {n} and "
            f"damp={damp}. Leave least_squares out."
        )
    wide = m < n and not damp
    if diagonal is not None:
        if matrix.has_entries:
            raise ValueError("diagonal= is for a LinearOperator, and A has entries. Leave it out.")
        diagonal = as_diagonal(diagonal, m if wide else n, matrix.processes)
    if not least_squares:
        return Definite(matrix, diagonal)
    return MinimumNorm(matrix, diagonal) if wide else LeastSquares(matrix, diagonal, damp)
