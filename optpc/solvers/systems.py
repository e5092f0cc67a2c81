"""The kinds of problem that are solved as a positive definite system M z = defect."""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from typing import cast

import numpy as np

from optpc.certificate import Side
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import EPSILON, Array, norms, scale_rows
from optpc.linalg.operators import Operator, ProductOperator
from optpc.matrices import Matrix, StoredMatrix
from optpc.matrices.sparse import SparseMatrix
from optpc.solvers.chebyshev import panel_operator
from optpc.solvers.costs import Costs
from optpc.solvers.noise_floor import NoiseFloor

# A Gram matrix is formed if its entries cannot outnumber those of A by more than this.
_GRAM_GROWTH = 8
# So many products give the lengths of an operator's columns, each within a factor of a few.
_LENGTH_PROBES = 8
# Rough lengths that differ by more than this do more good as scales than their errors do harm.
_UNEQUAL_LENGTHS = 100
# With unit rows the residual may be this many times rtol, so that the test seldom costs a step.
# It gets no such slack if the long rows make b this many times larger than the rest would.
_ROW_SLACK, _DOMINANT_ROWS = 100.0, 1e4
# CG's directions only come near a null vector, so a curvature this far above the noise is suspect.
_SUSPECT = 2.0


class Problem:
    """What `refine` must know of a problem, whichever methods solve it."""

    side: Side
    name: str
    damp = 0.0
    diagonal: Array | None = None
    """That of A, Aᴴ A or A Aᴴ, once it is known."""
    progress = 0.7
    """A round of refinement that leaves more than this share of the defect has stalled."""
    patience = 1
    """The multiple of the usual iteration limit that is the default."""
    may_lack_rank = False
    """Whether A seems singular at the precision of its entries, so that each step is checked."""

    def __init__(self, A: Matrix) -> None:
        self.A = A
        self.noise_floor = NoiseFloor.of(A, self.damp)
        self.measures: list[Array | None] = [None]
        """The weights under which the defect must be small. None is the plain norm."""
        self._typical_weight = 0.0

    def measure_rows(self, weights: Array) -> None:
        """The plain norm alone would overlook all but the long rows, such as those of a penalty."""
        if weights.max() > _ROW_SLACK * weights.min():
            middle = len(weights) // 2
            self.measures = [None, weights]
            self._typical_weight = float(np.partition(weights, middle)[middle])

    def references(self, sizes: Array) -> Array:
        """What the tolerance is a share of, from the size of the first defect in each measure."""
        if not self._typical_weight:
            return sizes
        is_dominated = self._typical_weight * sizes[0] > _DOMINANT_ROWS * sizes[1]
        return np.array([sizes[0], np.where(is_dominated, 1, _ROW_SLACK) * sizes[1]])

    @property
    def rank_needed(self) -> int:
        """With a lower rank of A, the x that is found need not be the shortest."""
        return self.A.shape[1] if self.A.shape[1] <= self.A.rows else 0

    def first_guess(self, rhs: Array, start: Array | None) -> Array | None:
        return start

    def defect(self, residual: Array, x: Array | None) -> Array:
        """From ``residual = b - A @ x``. An x of None is zero."""
        return residual

    def noise(self, rhs_norms: Array) -> Array:
        """For each measure, the defect that rounding would cause."""
        return np.zeros((1, len(rhs_norms)))


class System(Problem, ABC):
    """A problem whose solution x improves by `lift(z)`, where M z = `defect(b, x)`."""

    least_curvature = 0.0
    """Below this share of M's norm, a Rayleigh quotient may be only the rounding of A's entries."""
    keeps_to_the_range = False
    """Whether z must get no part in the null space, as blocks or single precision would give it."""
    is_inexact = False

    def __init__(self, A: Matrix, size: int) -> None:
        super().__init__(A)
        self.jacobi: Array = np.ones(size)
        """The scales that give M a unit diagonal, or a stand-in while that is unknown."""

    @abstractmethod
    def find_diagonal(self) -> None:
        """Read the diagonal of M. For a LinearOperator that takes up to a few thousand products."""

    def lift(self, z: Array) -> Array:
        return z

    @abstractmethod
    def product(self, block: Array) -> Array:
        """M @ block."""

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

    def trusting(self, *, may_lack_rank: bool) -> System:
        """The same system, whose iterations go on at a low curvature."""
        twin = copy(self)
        twin.least_curvature, twin.may_lack_rank = 0.0, may_lack_rank
        return twin


class Definite(System):
    """A x = b, where M is A, or is made Hermitian and positive by the signs of `reductions.signs`.

    `phases` multiply the rows. The `dirichlet` unknowns are set at the start, after which their
    columns no longer matter. With `is_inexact`, M is only the Hermitian part of A, and refinement
    must make up for the rest.
    """

    side, name = "symmetric", "positive definite"

    def __init__(
        self,
        A: Matrix,
        M: Matrix,
        diagonal: Array | None,
        *,
        phases: Array | None = None,
        dirichlet: Array | None = None,
        is_inexact: bool = False,
    ) -> None:
        super().__init__(A, A.rows)
        self._M, self._phases, self._dirichlet, self.is_inexact = M, phases, dirichlet, is_inexact
        if phases is not None:
            self.name = "definite"
        if is_inexact:
            # Each round is a whole solve, so slow progress is better left to another method.
            self.progress = 0.01
        if self.noise_floor:
            self.least_curvature = _SUSPECT * self.noise_floor.share
        if diagonal is not None:
            self._take_diagonal(diagonal)

    def find_diagonal(self) -> None:
        diagonal = self._M.diagonal()
        self._take_diagonal(diagonal if self._phases is None else diagonal / self._phases)

    def _take_diagonal(self, diagonal: Array) -> None:
        sizes = (diagonal if self._phases is None else self._phases * diagonal).real
        if not (least := sizes.min()) > 0:
            # An empty row, such as that of an isolated node, leaves M semidefinite.
            if self._M.nonempty_rows(np.random.default_rng(0))[~(sizes > 0)].any():
                raise NotPositiveDefiniteError("its diagonal is not positive")
            sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
            least = sizes.min()
        self.diagonal, self.jacobi = diagonal, 1 / np.sqrt(sizes)
        # Jacobi's scales on both sides would leave a penalty of 1e30 at 1e15.
        self.measure_rows(least / sizes)

    def first_guess(self, rhs: Array, start: Array | None) -> Array | None:
        if (known := self._dirichlet) is None or self.diagonal is None:
            return start
        x = np.zeros_like(rhs) if start is None else start.copy()
        x[known] = rhs[known] / self.diagonal[known, None]
        return x

    def defect(self, residual: Array, x: Array | None) -> Array:
        return residual if self._phases is None else scale_rows(self._phases, residual)

    def lift(self, z: Array) -> Array:
        if self._dirichlet is not None:
            z[self._dirichlet] = 0
        return z

    def product(self, block: Array) -> Array:
        return self._M.multiply(block)

    def explicit(self, scale: Array) -> StoredMatrix | None:
        return self._M.scaled(scale, scale) if isinstance(self._M, StoredMatrix) else None


class _Gram(System):
    """M = Tᴴ T + damp² I, where T is A or Aᴴ."""

    def __init__(self, A: Matrix, diagonal: Array | None, damp: float = 0.0) -> None:
        self.damp = damp
        self._tall, self._wide = (A, A.adjoint) if self.side == "right" else (A.adjoint, A)
        super().__init__(A, self._tall.shape[1])
        self._lengths = np.zeros(len(self.jacobi))
        if self.noise_floor:
            self.least_curvature = (_SUSPECT * self.noise_floor.share) ** 2
        if diagonal is not None or A.has_entries:
            self.find_diagonal(diagonal)
        if not A.has_entries:
            # An operator without an adjoint is refused here, and not in the middle of a solve.
            A.multiply_adjoint(np.ones(A.rows, A.dtype))

    def find_diagonal(self, given: Array | None = None) -> None:
        lengths = self._tall.column_norms() if given is None else np.sqrt(given)
        with np.errstate(over="ignore", under="ignore"):
            self.diagonal = lengths * lengths
        self._take_lengths(lengths)

    @abstractmethod
    def _take_lengths(self, lengths: Array) -> None: ...

    def _unit_scales(self, lengths: Array) -> Array:
        damped = np.hypot(lengths, self.damp)
        return 1 / np.where(damped > 0, damped, 1)

    def _rough_lengths(self) -> Array:
        rng, m = np.random.default_rng(0), self._tall.rows
        images = [self._wide.multiply(rng.standard_normal(m)) for _ in range(_LENGTH_PROBES)]
        return cast(Array, norms(np.array(images)) / _LENGTH_PROBES**0.5)

    def product(self, block: Array) -> Array:
        image = self._wide.multiply(self._tall.multiply(block))
        return image + self.damp * (self.damp * block) if self.damp else image

    def explicit(self, scale: Array) -> StoredMatrix | None:
        if not isinstance(tall := self._tall, StoredMatrix):
            return None
        growth = _GRAM_GROWTH if isinstance(tall, SparseMatrix) else 2
        if tall.most_gram_entries > growth * tall.entries.size:
            return None
        return tall.scaled(None, scale).stored_gram().shifted((self.damp * scale) ** 2)


class LeastSquares(_Gram):
    """Minimise ‖A x - b‖² + damp² ‖x‖², by the normal equations with a residual from A itself."""

    side, name = "right", "least squares"

    def __init__(self, A: Matrix, diagonal: Array | None, damp: float) -> None:
        super().__init__(A, diagonal, damp)
        if self.diagonal is None:
            # The stopping rule cannot wait for the diagonal.
            self._take_lengths(self._rough_lengths())
            scales = self.jacobi[self._lengths > 0]
            if not (scales.size and scales.max() / _UNEQUAL_LENGTHS > scales.min()):
                self.jacobi = np.ones_like(self.jacobi)

    def _take_lengths(self, lengths: Array) -> None:
        self._lengths, self.jacobi = lengths, self._unit_scales(lengths)
        # The plain norm alone would overlook the unknowns whose columns are short.
        self._units = self.jacobi
        self.measures = [None, self._units]

    @property
    def rank_needed(self) -> int:
        return 0 if self.damp else int(np.count_nonzero(self._lengths))

    def defect(self, residual: Array, x: Array | None) -> Array:
        gradient = self._wide.multiply(residual)
        return gradient - self.damp * (self.damp * x) if self.damp and x is not None else gradient

    def noise(self, rhs_norms: Array) -> Array:
        lengths = np.column_stack([self._lengths, self._units * self._lengths])
        epsilon = self.A.epsilon if self.may_lack_rank else EPSILON
        return cast(Array, epsilon * np.outer(norms(lengths), rhs_norms))


class ShortestLeastSquares(LeastSquares):
    """For a wide A with dependent rows. Any scaling of its columns would lose the shortest x."""

    keeps_to_the_range = True

    def __init__(self, A: Matrix) -> None:
        super().__init__(A, None, 0.0)
        self.diagonal = self._lengths
        self.jacobi = np.full_like(self.jacobi, 1 / (self._lengths.max() or 1.0))
        self.least_curvature = 0.0
        self.may_lack_rank = self.noise_floor is not None and self.noise_floor.is_rounded


class MinimumNorm(_Gram):
    """The shortest x with A x = b, for a wide A: x = Aᴴ z with A Aᴴ z = b."""

    side, name = "left", "minimum norm"

    def _take_lengths(self, lengths: Array) -> None:
        self._lengths, self.jacobi = lengths, self._unit_scales(lengths)
        self.measure_rows(1 / np.where(lengths > 0, lengths, lengths.max() or 1.0))

    def lift(self, z: Array) -> Array:
        return self._tall.multiply(z)
