"""Side "both" for a matrix that is too large for an SVD. Nothing of size n x n is formed."""

from __future__ import annotations

from collections.abc import Callable
from math import inf

import numpy as np

from optpc.certificate import Certificate, lower_bound
from optpc.linalg.arrays import Array, norms
from optpc.linalg.lanczos import HIGH, Lanczos
from optpc.linalg.lu import Inverse, Plan
from optpc.linalg.operators import Operator, ProductOperator
from optpc.linalg.pencil import Spectrum
from optpc.linalg.semidefinite import nonzero_ritz_values
from optpc.linalg.threads import single_blas_thread
from optpc.matrices import Matrix, StoredMatrix
from optpc.problem import Problem, mirrored

# An inverse serves a measurement if a step of refinement changes a solution by less than this.
_MOST_SOLVE_ERROR = 1e-4
_FIRST_STEPS, _MOST_STEPS = 8, 3000
# The Gram matrix is ours, in double precision, whatever the precision of the user's entries.
_GRAM_NOISE = 1e-10


class LargeProblem(Problem):
    """The matrix may have any shape and rank, and may be spread over several processes.

    Given a `plan` and the scales that `balance` the matrix, it is factorised. If that shows it to
    be nonsingular, `is_factored` is true and `spectrum` converges. Otherwise `spectrum` is an
    estimate from below, from `steps` products with the Gram matrix.

    With a `mirror`, diag(mirror) A diag(1 / mirror) is Hermitian, and must be scaled alike on
    both sides.
    """

    side = "both"

    def __init__(
        self,
        matrix: Matrix,
        *,
        rtol: float,
        rng: np.random.Generator,
        steps: int,
        mirror: Array | None = None,
        plan: Plan | None = None,
        balance: tuple[Array, Array] | None = None,
    ) -> None:
        self.matrix, self.plan, self.steps, self.mirror = matrix, plan, steps, mirror
        self.shape, self.size = matrix.shape, matrix.global_shape[1]
        self.dtype, self.processes = matrix.dtype, matrix.processes
        # The eigenvalues are squares, so this is about twice the error of a singular value.
        self._tolerance = min(1e-3, rtol / 10)
        self._seed = int(rng.integers(2**62))
        self._factored: tuple[Inverse, Array, Array] | None = None
        if balance is not None:
            with single_blas_thread(), np.errstate(all="ignore"):
                if not self._accurate_inverse(*balance):
                    self._factored = None
        self.baseline = self.spectrum(np.ones(self.shape[0]), np.ones(self.shape[1]))

    @property
    def is_factored(self) -> bool:
        return self._factored is not None

    def settled(self, row: Array, col: Array) -> tuple[Array, Array]:
        """The very same arrays, unless they must be averaged to respect the `mirror`."""
        if self.mirror is None:
            return row, col
        mean_row, mean_col = mirrored(row, col, self.mirror)
        moved = self.processes.any(not np.allclose(mean_row, row, rtol=1e-14, atol=0))
        return (mean_row, mean_col) if moved else (row, col)

    def bound(self, certificate: Certificate) -> float:
        return lower_bound(self.matrix.multiply, "both", certificate)

    def spectrum(self, row: Array, col: Array, *, steps: int | None = None) -> Spectrum:
        """With `steps`, it is a cheap estimate from below, whether factored or not."""
        with single_blas_thread(), np.errstate(all="ignore"):
            scaled = self.matrix.scaled(row, col)
            unit = self.processes.max(float(scaled.peaks()[0].max(initial=0)))
            if not 0 < unit < inf:
                return Spectrum(0.0, inf, converged=False)
            row = row / unit
            scaled = self.matrix.scaled(row, col)
            if self.is_factored:
                found = self._measure(scaled, row, col, steps)
            else:
                found = self._estimate(scaled, steps or self.steps)
        return Spectrum(unit * found.smallest, unit * found.largest, found.converged)

    def _random(self) -> np.random.Generator:
        """Every measurement has the same start, so that estimates can be compared."""
        return np.random.default_rng(self._seed)

    def _estimate(self, scaled: Matrix, steps: int) -> Spectrum:
        m, n = scaled.global_shape
        forward, backward = scaled.multiply, scaled.multiply_adjoint
        if m < n:
            gram = self._operator(lambda x: forward(backward(x)), scaled.shape[0])
        else:
            gram = self._operator(lambda x: backward(forward(x)), scaled.shape[1])
        smallest, largest = nonzero_ritz_values(gram, self._random(), steps, _GRAM_NOISE)
        # The iteration overlooks a few tiny rows or columns, which bound the smallest value too.
        sizes, least = scaled.magnitudes(), smallest**0.5
        if m <= n:
            least = min(least, self.processes.extremes(sizes.multiply(np.ones(self.shape[1])))[0])
        if m >= n:
            sums = sizes.multiply_adjoint(np.ones(self.shape[0]))
            least = min(least, self.processes.extremes(sums)[0])
        return Spectrum(least, largest**0.5, converged=False)

    def _operator(self, product: Callable[[Array], Array], rows: int) -> Operator:
        return ProductOperator(product, np.ones(rows), self.dtype, self.processes)

    def _measure(self, scaled: Matrix, row: Array, col: Array, steps: int | None) -> Spectrum:
        largest, high_done = self._norm(scaled.multiply, scaled.multiply_adjoint, steps)
        is_accurate = self._accurate_inverse(row, col, scaled, refactor=steps is None)
        inverse = self.inverse(row, col)
        solution = inverse.solve(scaled.random(self._random(), 1))
        size = float(norms(solution)[0])
        if not 0 < size < inf:
            return Spectrum(0.0, largest, converged=False)
        if not is_accurate:
            # However wrong the solution is, its Rayleigh quotient lies within the spectrum.
            return Spectrum(float(norms(scaled.multiply(solution / size))[0]), largest, False)
        # Dividing by the size of a solution keeps the squares in range.
        share, low_done = self._norm(
            lambda x: inverse.solve(x) / size, lambda x: inverse.solve_adjoint(x) / size, steps
        )
        return Spectrum(1 / (share * size), largest, high_done and low_done and steps is None)

    def _norm(
        self,
        forward: Callable[[Array], Array],
        backward: Callable[[Array], Array],
        steps: int | None,
    ) -> tuple[float, bool]:
        """The 2-norm of a square matrix from below, and whether it has converged."""
        gram = self._operator(lambda x: backward(forward(x)), self.size)
        lanczos, done = Lanczos(gram, np.ones(self.size), self._random()), False
        for _ in range(_MOST_STEPS):
            lanczos.advance(max(_FIRST_STEPS, lanczos.steps // 8))
            done = lanczos.has_converged(HIGH, self._tolerance)
            if done or lanczos.steps >= (steps or _MOST_STEPS):
                break
        return lanczos.ritz_value(HIGH) ** 0.5, done

    def inverse(self, row: Array, col: Array) -> Inverse:
        """The inverse of the scaled matrix, from the latest factors."""
        assert self._factored is not None
        factors, factored_row, factored_col = self._factored
        return factors.scaled(row / factored_row, col / factored_col)

    def _accurate_inverse(
        self, row: Array, col: Array, scaled: Matrix | None = None, *, refactor: bool = True
    ) -> bool:
        """Whether `inverse` is accurate for these scales, with new factors if need be.

        Rounding errors that were small under one scaling can be large under a very unlike one.
        """
        scaled = scaled or self.matrix.scaled(row, col)
        if self.is_factored and self._solves(self.inverse(row, col), scaled):
            return True
        if not (refactor and self.plan and isinstance(scaled, StoredMatrix)):
            return False
        factors = self.plan.factorize(scaled.entries)
        if factors is None or not self._solves(factors, scaled):
            return False
        self._factored = factors, row, col
        return True

    def _solves(self, inverse: Inverse, scaled: Matrix) -> bool:
        rhs = scaled.random(self._random(), 1)
        solution = inverse.solve(rhs)
        correction = inverse.solve(rhs - scaled.multiply(solution))
        return bool(norms(correction)[0] <= _MOST_SOLVE_ERROR * norms(solution)[0] < inf)
