"""The question as the methods see it.

A problem's matrix is tall or square, has full column rank, and is already scaled by the
baseline, so that scales of one mean Jacobi. `optpc.reductions` brings user input to this form.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from math import inf
from typing import Any

import numpy as np
import scipy.linalg as sl

from optpc.certificate import Certificate, Side, lower_bound
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import EPSILON, LANES, Array
from optpc.linalg.dense import FactoredOperator, cholesky
from optpc.linalg.operators import ALONE, Operator, Processes
from optpc.linalg.pencil import Deadline, Spectrum, no_deadline
from optpc.linalg.pencil_solves import SolvingPencil
from optpc.linalg.rows import mix_rows, row_squares
from optpc.linalg.threads import single_blas_thread

# Up to this size a dense eigensolver is as quick as Lanczos, and exact.
_ALWAYS_DENSE = 100
# Up to this size it is quicker where many digits of a cluster are wanted.
_DENSE_FOR_MANY_DIGITS = 3000
# OpenBLAS takes an inner product of this length on one thread.
_UNTHREADED_ENTRIES = 10_000


class Problem(ABC):
    """Minimise the condition number of diag(row) @ matrix @ diag(col)."""

    side: Side
    shape: tuple[int, int]
    """The lengths of `row` and `col` on this process."""
    size: int
    """The number of columns, over all processes."""
    dtype: np.dtype[np.generic]
    processes: Processes = ALONE
    baseline: Spectrum
    """The spectrum with scales of one."""
    _is_slight = False
    """Whether BLAS sees only vectors that it would not split over threads anyway."""

    @property
    def power(self) -> int:
        """The SDPs work with Gram matrices, whose condition number is cond ** power."""
        return 1 if self.side == "symmetric" else 2

    @abstractmethod
    def spectrum(self, row: Array, col: Array) -> Spectrum:
        """The converged extreme singular values of the scaled matrix."""

    @abstractmethod
    def bound(self, certificate: Certificate) -> float:
        """The lower bound on the optimal condition number that the certificate proves."""

    def rounding(self, cond: float) -> float:
        """The relative error that double precision leaves in a condition number this large."""
        return EPSILON * (cond + 8)

    def single_blas_thread(self) -> AbstractContextManager[None]:
        """For work on thin blocks. Setting the limit costs as much as ten small products."""
        return nullcontext() if self._is_slight else single_blas_thread()


class OperatorProblem(Problem):
    """Side "symmetric" for A = M, or side "right" for any A with Aᴴ A = M.

    M has a diagonal of about one. `row` is ignored: for both sides the task is the condition
    number of diag(col) M diag(col). Raises `NotPositiveDefiniteError` unless M is.
    """

    def __init__(
        self,
        operator: Operator,
        side: Side,
        *,
        rtol: float,
        rng: np.random.Generator,
        out_of_time: Deadline = no_deadline,
    ) -> None:
        self.operator, self.side = operator, side
        self.shape, self.size = (operator.rows, operator.rows), operator.size
        self.dtype, self.processes = operator.dtype, operator.processes
        self.pencil = SolvingPencil(operator, rng)
        self.tolerance = min(1e-3, rtol / 10)
        """How far an eigenvalue of M can lie beyond the one that we report."""
        is_short = operator.has_single_precision and LANES * self.size <= _UNTHREADED_ENTRIES
        self._is_slight = is_short and side == "symmetric" and not self._is_measured_densely
        with self.single_blas_thread():
            self.baseline = self.measure(np.ones(operator.rows), out_of_time=out_of_time)
        if self.rounding(self.baseline.cond) > 0.25:
            raise NotPositiveDefiniteError("it is singular to working precision")

    @cached_property
    def gram(self) -> Array:
        """M as a dense array."""
        return self.operator.to_dense()

    @cached_property
    def factor(self) -> Array:
        """The dense upper triangular R with Rᴴ R = M. More accurate than `gram`, if they differ."""
        if isinstance(self.operator, FactoredOperator):
            return self.operator.factor
        return cholesky(self.gram)

    @property
    def _is_measured_densely(self) -> bool:
        limit = _ALWAYS_DENSE if self.tolerance > 5e-6 else _DENSE_FOR_MANY_DIGITS
        return self.size <= limit and self.processes.count == 1

    def measure(
        self,
        col: Array,
        *,
        give_up_above: float = inf,
        smallest_at_most: float = inf,
        out_of_time: Deadline = no_deadline,
    ) -> Spectrum:
        """`spectrum`, but it may stop unconverged: see `Pencil.measure`."""
        dense = self._is_measured_densely
        # Even then Lanczos goes first: it prepares the pencil's solves, and gives up cheaply.
        rough = 1e-2 if give_up_above == inf or self.size <= _ALWAYS_DENSE else 1e-5
        ends = self.pencil.measure(
            col,
            rough if dense else self.tolerance,
            give_up_above=give_up_above**self.power,
            smallest_at_most=smallest_at_most**self.power,
            out_of_time=out_of_time,
        )
        if dense and ends.converged:
            values = sl.svdvals(self.factor * col, check_finite=False) ** (2 / self.power)
            return Spectrum(float(values[-1]), float(values[0]))
        root = 1 / self.power
        return Spectrum(max(ends.smallest, 0) ** root, ends.largest**root, ends.converged)

    def spectrum(self, row: Array, col: Array) -> Spectrum:
        with self.single_blas_thread():
            return self.measure(col)

    def inverse_iteration(self, diagonal: Array, guess: Array) -> tuple[Array, float]:
        """A step U towards the lowest eigenvectors of (M, diag(diagonal)), and tr(Uᴴ M U)."""
        rhs, operator = mix_rows(diagonal, guess), self.operator
        low = self.pencil.solve(rhs, guess)
        return low, operator.inner(low, rhs) if self.pencil.is_factored else operator.energy(low)

    def round_bound(self, proof: Certificate, low_energy: float) -> float:
        """The bound on the cond of M from blocks with equal row norms, given tr(Uᴴ M U)."""
        return self.operator.energy(proof.high) / low_energy

    def bound(self, certificate: Certificate) -> float:
        low, high = row_squares(certificate.low), row_squares(certificate.high)
        used = high > 0
        least = self.processes.min(float((low[used] / high[used]).min(initial=inf)))
        top, bottom = self.operator.energy(certificate.high), self.operator.energy(certificate.low)
        if not (bottom > 0 and least < inf):
            return 1.0
        return float(max(1.0, least * top / bottom) ** (1 / self.power))

    def rounding(self, cond: float) -> float:
        squared = self.side == "right" and not isinstance(self.operator, FactoredOperator)
        return super().rounding(cond * cond if squared else cond)


class SemidefiniteProblem(OperatorProblem):
    """The condition number of diag(col) M diag(col) over its nonzero eigenvalues.

    A subclass says how the eigenvalues are found.
    """

    def __init__(self, operator: Operator, side: Side, **limits: Any) -> None:
        # The parent's constructor insists on a positive definite operator.
        self.operator, self.side = operator, side
        self.shape, self.size = (operator.rows, operator.rows), operator.size
        self.dtype, self.processes = operator.dtype, operator.processes
        self.baseline = self.measure(np.ones(operator.rows), **limits)

    def measure(self, col: Array, **limits: Any) -> Spectrum:
        smallest, largest, converged = self.eigenvalues(col, **limits)
        return Spectrum(smallest ** (1 / self.power), largest ** (1 / self.power), converged)

    @abstractmethod
    def eigenvalues(self, col: Array, **limits: Any) -> tuple[float, float, bool]:
        """The least and the largest nonzero eigenvalue, and whether they have converged."""


class DenseProblem(Problem):
    """Side "left" or "both" for a dense matrix."""

    def __init__(self, matrix: Array, side: Side) -> None:
        self.matrix, self.side = matrix, side
        m, n = matrix.shape
        self.shape, self.size, self.dtype = (m, n), n, matrix.dtype
        self.baseline = self.spectrum(np.ones(m), np.ones(n))

    def spectrum(self, row: Array, col: Array) -> Spectrum:
        values = sl.svdvals(row[:, None] * self.matrix * col, check_finite=False)
        return Spectrum(float(values[-1]), float(values[0]))

    def bound(self, certificate: Certificate) -> float:
        return lower_bound(self.matrix.__matmul__, self.side, certificate)


def mirrored(row: Array, col: Array, mirror: Array) -> tuple[Array, Array]:
    """Scales that are alike on both sides of the Hermitian diag(mirror) A diag(1 / mirror).

    Its log cond is convex and symmetric in the logarithms of the two scalings. So their geometric
    mean is no worse than the pair.
    """
    mean = np.sqrt(row) * np.sqrt(col)
    return mean * mirror, mean / mirror
