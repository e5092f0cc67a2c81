"""Side "both" for a matrix that is too large for an SVD. Nothing of size n x n is formed."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from math import inf

import numpy as np

from optpc.certificate import Certificate, lower_bound
from optpc.linalg.arrays import Array, norms
from optpc.linalg.lanczos import HIGH, Lanczos
from optpc.linalg.lu import Factors, Inverse, Plan
from optpc.linalg.operators import Operator, ProductOperator
from optpc.linalg.pencil import Deadline, Spectrum, no_deadline
from optpc.linalg.semidefinite import nonzero_ritz_values
from optpc.linalg.threads import single_blas_thread
from optpc.matrices import Matrix, StoredMatrix
from optpc.problem import Problem, mirrored

# An inverse serves a measurement if a step of refinement changes a solution by less than this.
_MOST_SOLVE_ERROR = 1e-4
# A residual above this share of the solution is the fault of the factors, and not of the matrix.
_MOST_BACKWARD_ERROR = 1e-13
# Rows are alike if each has an entry of this share of the largest.
_LIKE_ROWS = 0.01
_FIRST_STEPS, _MOST_STEPS = 8, 20_000
# A measurement may go on for so many seconds past the time limit.
_GRACE = 1.0
# The Gram matrix is ours, in double precision, whatever the precision of the user's entries.
_GRAM_NOISE = 1e-10


class LargeProblem(Problem):
    """The matrix may have any shape and rank, and may be spread over several processes.

    Each of the `attempts` is a plan, with scales that balance the matrix. If one of them shows it
    to be nonsingular, `is_factored` is true and `spectrum` converges. Otherwise `spectrum` is an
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
        attempts: Iterable[tuple[Plan, Array, Array]] = (),
        out_of_time: Deadline = no_deadline,
    ) -> None:
        self.matrix, self.steps, self.mirror = matrix, steps, mirror
        self.shape, self.size = matrix.shape, matrix.global_shape[1]
        self.dtype, self.processes = matrix.dtype, matrix.processes
        # The eigenvalues are squares, so this is about twice the error of a singular value.
        self._tolerance = min(1e-3, rtol / 10)
        self._seed = int(rng.integers(2**62))
        self._out_of_time, self._seconds_to_factorize = out_of_time, 0.0
        self._factored: tuple[Factors, Array, Array] | None = None
        self.plan: Plan | None = None
        self.balance: tuple[Array, Array] | None = None
        """The scales under which it was first factorised."""
        with single_blas_thread(), np.errstate(all="ignore"):
            for plan, row, col in attempts:
                self.plan = plan
                if self._factorize(row, col):
                    self.balance = row, col
                if self.is_factored or out_of_time(-self._seconds_to_factorize):
                    break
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
        inverse, is_accurate = self._best_inverse(scaled, row, col, may_refactor=steps is None)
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
            if done or lanczos.steps >= (steps or _MOST_STEPS) or self._out_of_time(_GRACE):
                break
        return lanczos.ritz_value(HIGH) ** 0.5, done

    def factors(self, row: Array, col: Array) -> Factors:
        """The latest factors, as those of the scaled matrix."""
        assert self._factored is not None
        factors, factored_row, factored_col = self._factored
        return factors.scaled(row / factored_row, col / factored_col)

    def _factorize(self, row: Array, col: Array) -> bool:
        """Keep the factors of the scaled matrix, unless a diagonal block is all but singular."""
        assert self.plan is not None
        assert isinstance(self.matrix, StoredMatrix)
        scaled, began = self.matrix.scaled(row, col), time.perf_counter()
        factors = self.plan.factorize(scaled.entries)
        self._seconds_to_factorize = time.perf_counter() - began
        if self.plan.form.count > 1:
            scaled = scaled.with_entries(self.plan.form.split(scaled.entries)[0])
        if factors is None or not self._tested(factors.blocks, scaled)[1]:
            return False
        self._factored = factors, row, col
        return True

    def _best_inverse(
        self, scaled: Matrix, row: Array, col: Array, *, may_refactor: bool
    ) -> tuple[Inverse, bool]:
        """An inverse of the scaled matrix, and whether it is accurate.

        Rounding errors that were small under one scaling can be large under a very unlike one.
        """
        inverse, is_accurate, is_stable = self._tested(self.factors(row, col).whole, scaled)
        is_worthwhile = may_refactor and not (is_accurate or is_stable)
        if is_worthwhile and self._can_refactor(scaled) and self._factorize(row, col):
            return self._best_inverse(scaled, row, col, may_refactor=False)
        return inverse, is_accurate

    def _can_refactor(self, scaled: Matrix) -> bool:
        """Among unlike rows the pivots would leave the diagonal, and void the plan's forecast."""
        assert self.plan is not None
        is_foreseen = self.plan.threshold == 1 or scaled.peaks()[0].min() > _LIKE_ROWS
        return is_foreseen and not self._out_of_time(-self._seconds_to_factorize)

    def _tested(self, inverse: Inverse, scaled: Matrix) -> tuple[Inverse, bool, bool]:
        """The inverse, refined if need be; whether it is accurate; and whether it is stable."""
        rhs = scaled.random(self._random(), 1)
        for solver in (inverse, inverse.refined(scaled.multiply, scaled.multiply_adjoint)):
            solution = solver.solve(rhs)
            residual, size = rhs - scaled.multiply(solution), norms(solution)[0]
            is_accurate = norms(solver.solve(residual))[0] <= _MOST_SOLVE_ERROR * size < inf
            is_stable = not norms(residual)[0] > _MOST_BACKWARD_ERROR * size
            if is_accurate or is_stable:
                break
        return solver, bool(is_accurate), is_stable
