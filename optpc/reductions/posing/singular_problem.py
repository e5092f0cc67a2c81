"""The problem of the low-rank method for a semidefinite M whose null space N is known.

With D the inverse square of the scales, the nonzero eigenvalues are those of the pencil (M, D)
on the vectors that are D-orthogonal to N. So the method needs only one change to its steps: U is
kept D-orthogonal to N, which moves with the scales.

The bound is another, because the problem is convex in W = inv(D) and not in D. If the nonzero
eigenvalues lie in [1, κ], then for any blocks U and V

    tr(Uᴴ M U) <= Σ Wᵢ ‖(M U)ᵢ‖²    and    Σ Wᵢ ‖(M V)ᵢ‖² <= κ tr(Vᴴ M V).

So κ >= tr(Uᴴ M U) / tr(Vᴴ M V) if no row of M U is longer than that of M V, which is
`certificate.semidefinite_bound`. The method's blocks meet that only in the limit. But M U may be
replaced by any F that is orthogonal to N and has such rows, and tr(Fᴴ M⁺ F) is at least
tr(Fᴴ U)² / tr(Uᴴ M U). The best F gives

    κ >= (min over C of Σ ‖(M V)ᵢ‖ ‖(U - N C)ᵢ‖)² / (tr(Uᴴ M U) tr(Vᴴ M V)).

The minimum is a Fermat-Weber problem, for Weiszfeld's iteration (H. W. Kuhn, A note on Fermat's
problem, 1973). A round estimates this bound. Only `certificate` solves for M⁺ F, to prove it.
"""

from __future__ import annotations

from math import sqrt
from typing import Any, cast

import numpy as np

from optpc.certificate import Certificate, Side
from optpc.linalg.arrays import Array, in_double, uniform_noise
from optpc.linalg.rows import mix_rows, row_squares
from optpc.linalg.singular_pencil import SingularPencil
from optpc.linalg.subspace import Projection, Subspace
from optpc.linalg.threads import single_blas_thread
from optpc.matrices import Matrix, StoredMatrix
from optpc.methods.support.run import Run
from optpc.problem import SemidefiniteProblem

# The shares of rtol that the proof may lose: to noise in V, to rounding off the corners of the
# Fermat-Weber problem, and to rows of F that are too long.
_NOISE, _SMOOTHING, _EXCESS = 0.02, 0.01, 0.01
_FINEST_RTOL = 1e-5
_WEISZFELD_STEPS_IN_A_ROUND, _MOST_SOLVES = 3, 60


class SingularProblem(SemidefiniteProblem):
    """Raises `NotPositiveDefiniteError` if M is indefinite, or singular beyond `null`.

    The eigenvalues that count as zero are at most `dropped` in size.
    """

    def __init__(self, M: Matrix, side: Side, null: Subspace, dropped: float, run: Run) -> None:
        self.null, self.dropped = null, dropped
        self.tolerance = min(1e-3, run.rtol / 10)
        shifted = M.shifted if isinstance(M, StoredMatrix) else None
        with single_blas_thread():
            self.pencil = SingularPencil(M, null, shifted, run.rng)
            super().__init__(M, side, out_of_time=run.out_of_time)

    def eigenvalues(self, col: Array, **limits: Any) -> tuple[float, float, bool]:
        for name in limits.keys() & {"give_up_above", "smallest_at_most"}:
            limits[name] **= self.power
        found = self.pencil.measure(col, self.tolerance, **limits)
        return max(found.smallest, 0.0), found.largest, found.converged

    def inverse_iteration(self, diagonal: Array, guess: Array) -> tuple[Array, float]:
        outside = Projection(self.null, diagonal)
        rhs = outside(guess)
        guess = guess if self.pencil.is_factored else self.null.removed_from(guess)
        low = outside(self.pencil.solve(mix_rows(diagonal, rhs, out=rhs), guess), overwrite=True)
        return low, self.operator.energy(low)

    def solution(self, rhs: Array) -> Array:
        """An accurate solution for a block in the range of M."""
        return self.pencil.solve_accurately(rhs, 1e-6)

    def bound(self, certificate: Certificate) -> float:
        """An estimate of what `certificate` will prove from the method's blocks."""
        bound = self.round_bound(certificate, self.operator.energy(certificate.low))
        return float(max(1.0, bound) ** (1 / self.power))

    def round_bound(self, proof: Certificate, low_energy: float) -> float:
        M, high = self.operator, in_double(proof.high)
        image = M.multiply(high)
        lengths, low = np.sqrt(row_squares(image)), proof.low
        high_energy, squares = M.inner(high, image), row_squares(low)
        for _ in range(_WEISZFELD_STEPS_IN_A_ROUND):
            weights = self._weights(squares, lengths, self.tolerance / 10)
            before = M.inner(weights, squares)
            low = Projection(self.null, weights)(low, overwrite=low is not proof.low)
            squares = row_squares(low)
            # The relative length of the step, by Pythagoras.
            step = sqrt(max(0.0, before / M.inner(weights, squares) - 1))
            if step < self.tolerance / 4:
                break
        # Where U has two values with a gap between them, the sum goes on falling at this rate.
        least = M.inner(lengths, np.sqrt(squares)) / (1 + step)
        return least * least / (low_energy * high_energy)

    def _weights(self, squares: Array, lengths: Array, smoothing: float) -> Array:
        """Weiszfeld's, which give about these lengths to rows that have these squared norms."""
        mean = self.processes.sum(float(squares.sum())) / self.size
        return cast(Array, lengths / np.sqrt(squares + smoothing * mean))

    def certificate(self, blocks: Certificate, wanted: float, run: Run) -> Certificate:
        """From the method's blocks to those for `semidefinite_bound`.

        It stops once they prove the cond `wanted`, or nearly all that they can.
        """
        M, outside, rtol = self.operator, self.null.removed_from, min(run.rtol, 1) * self.power
        # The least ratio over rows is spoilt by rows of M V that are shorter than the error of
        # the solve. Noise lengthens them.
        noise = uniform_noise(M.rows, M.dtype, run.rng, blocks.high.shape[1])
        noise *= (_NOISE * rtol * M.energy(blocks.high) / M.energy(noise)) ** 0.5
        high = outside(blocks.high + noise)
        image = M.multiply(high)
        lengths, enough = np.sqrt(row_squares(image)), wanted**self.power * M.inner(high, image)
        target = self._best_image(blocks.low, lengths, enough * (1 + _NOISE * rtol), rtol)
        low, least_excess = outside(blocks.low), self._excess(target, lengths)
        for _ in range(_MOST_SOLVES):
            if self.pencil.preconditioner is None:
                low = outside(self.pencil.solve(target, low))
            else:
                # Restarted after a few steps, CG would stall before each row is accurate.
                low += outside(self.solution(outside(target - M.multiply(low))))
            image = M.multiply(low)
            excess = self._excess(image, lengths)
            if (
                M.inner(low, image) >= enough * excess
                or excess <= least_excess * (1 + _EXCESS * rtol)
                or run.out_of_time(self.pencil.seconds_to_measure)
            ):
                break
            if self.pencil.is_factored:
                low += outside(self.pencil.solve(outside(target - image), low))
                break
        return Certificate(low, high)

    def _best_image(self, low: Array, lengths: Array, enough: float, rtol: float) -> Array:
        """F, by Weiszfeld's iteration with momentum, until tr(Fᴴ M⁺ F) is `enough`."""
        M = self.operator
        energy, most, best, ahead = M.energy(low), -1.0, low, low
        smoothing = _SMOOTHING * max(rtol, _FINEST_RTOL)
        # The sharper the corners, the shorter the steps near them.
        for step in range(int(3 / sqrt(smoothing))):
            weights = self._weights(row_squares(ahead), lengths, smoothing)
            before, low = low, Projection(self.null, weights)(ahead)
            image = mix_rows(weights, low)
            excess = self._excess(image, lengths)
            if (promised := M.inner(image, low) ** 2 / (energy * excess)) > most:
                most, best = promised, image
            if promised >= enough or excess <= 1 + _EXCESS * rtol:
                break
            momentum = step / (step + 3)
            ahead = mix_rows(1 + momentum, low, -momentum, before)
        return best

    def _excess(self, block: Array, lengths: Array) -> float:
        """The square of the most by which a row is too long."""
        return self.processes.max(float((row_squares(block) / lengths**2).max(initial=0)))
