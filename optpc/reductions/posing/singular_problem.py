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

from contextlib import suppress
from math import inf
from typing import Any

import numpy as np

from optpc.certificate import Certificate, Side
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import Array, row_norms, scale_rows, squared_row_norms
from optpc.linalg.iterative import solve_columns
from optpc.linalg.lifted import Lifted, PinnedFactor
from optpc.linalg.pencil import Deadline, Pencil, no_deadline
from optpc.linalg.subspace import Subspace
from optpc.linalg.threads import single_blas_thread
from optpc.matrices import Matrix, StoredMatrix
from optpc.methods.support.run import Run
from optpc.problem import SemidefiniteProblem

# The shares of rtol that the proof may lose: to noise in V, to rounding off the corners of the
# Fermat-Weber problem, and to rows of F that are too long.
_NOISE, _SMOOTHING, _EXCESS = 0.02, 0.01, 0.01
_WEISZFELD_STEPS_IN_A_ROUND, _MOST_WEISZFELD_STEPS, _MOST_SOLVES = 3, 100, 60


class SingularProblem(SemidefiniteProblem):
    """Raises `NotPositiveDefiniteError` if M is indefinite, or singular beyond `null`.

    The eigenvalues that count as zero are at most `dropped` in size.
    """

    def __init__(self, M: Matrix, side: Side, null: Subspace, dropped: float, run: Run) -> None:
        self.null, self._rng, self._out_of_time = null, run.rng, run.out_of_time
        self.tolerance = min(1e-3, run.rtol / 10)
        self._factor = PinnedFactor(M, null, M.shifted) if isinstance(M, StoredMatrix) else None
        self.pencil = Pencil(Lifted(M, null, self._factor, run.rng), run.rng)
        self._has_baseline = False
        self.dropped = dropped
        with single_blas_thread():
            super().__init__(M, side)

    def eigenvalues(
        self,
        col: Array,
        *,
        give_up_above: float = inf,
        smallest_at_most: float = inf,
        out_of_time: Deadline = no_deadline,
        **hints: Any,
    ) -> tuple[float, float, bool]:
        ones = np.ones(len(col))
        if not self._has_baseline:
            self._has_baseline = True
            found = self.pencil.measure(ones, self.tolerance, out_of_time=self._out_of_time)
            return found.smallest, found.largest, found.converged
        lifted = Lifted(self.operator, self.null, self._factor, self._rng, col)
        with suppress(NotPositiveDefiniteError):
            found = Pencil(lifted, self._rng).measure(
                ones,
                self.tolerance,
                give_up_above=give_up_above**self.power,
                smallest_at_most=smallest_at_most**self.power,
                out_of_time=out_of_time,
            )
            return max(found.smallest, 0.0), found.largest, found.converged
        # These scales have pushed an eigenvalue out of sight.
        return 0.0, self.processes.extremes(col)[1] ** 2, False

    def inverse_iteration(self, diagonal: Array, guess: Array) -> Array:
        outside = self.null.removed_from
        rhs = scale_rows(diagonal, outside(guess, diagonal))
        return outside(self.pencil.solve(rhs, outside(guess)), diagonal)

    def shortest_solution(self, rhs: Array) -> Array:
        """M⁺ rhs, for a block in the range of M."""
        pencil = self.pencil
        if pencil.inverse is not None and pencil.is_factored:
            return pencil.inverse.multiply(rhs)
        return solve_columns(pencil.operator, rhs, steps=10 * self.size, rtol=1e-6)

    def bound(self, certificate: Certificate) -> float:
        """An estimate of what `certificate` will prove from the method's blocks."""
        bound = self.round_bound(certificate, self.operator.energy(certificate.low))
        return float(max(1.0, bound) ** (1 / self.power))

    def round_bound(self, proof: Certificate, low_energy: float) -> float:
        M = self.operator
        image = M.multiply(proof.high)
        lengths, low = row_norms(image), proof.low
        for _ in range(_WEISZFELD_STEPS_IN_A_ROUND):
            before, (low, weights) = low, self._weiszfeld_step(low, lengths, self.tolerance / 10)
            squares = squared_row_norms(low)
            step = (
                M.inner(weights, squared_row_norms(low - before)) / M.inner(weights, squares)
            ) ** 0.5
            if step < self.tolerance / 4:
                break
        # Where U has two values with a gap between them, the sum goes on falling at this rate.
        least = M.inner(lengths, np.sqrt(squares)) / (1 + step)
        return float(least**2 / (low_energy * M.inner(proof.high, image)))

    def _weiszfeld_step(self, low: Array, lengths: Array, smoothing: float) -> tuple[Array, Array]:
        """A better U - N C, and weights that make it orthogonal to N, with about these lengths."""
        squares = squared_row_norms(low)
        mean = self.processes.sum(float(squares.sum())) / self.size
        weights = lengths / np.sqrt(squares + smoothing * mean)
        return self.null.removed_from(low, weights), weights

    def certificate(self, blocks: Certificate, wanted: float, run: Run) -> Certificate:
        """From the method's blocks to those for `semidefinite_bound`.

        It stops once they prove the cond `wanted`, or nearly all that they can.
        """
        M, outside, rtol = self.operator, self.null.removed_from, min(run.rtol, 1) * self.power
        # The least ratio over rows is spoilt by rows of M V that are shorter than the error of
        # the solve. Noise lengthens them.
        noise = M.random(run.rng, blocks.high.shape[1])
        noise *= (_NOISE * rtol * M.energy(blocks.high) / M.energy(noise)) ** 0.5
        high = outside(blocks.high + noise)
        image = M.multiply(high)
        lengths, enough = row_norms(image), wanted**self.power * M.inner(high, image)
        target = self._best_image(blocks.low, lengths, enough * (1 + _NOISE * rtol), rtol)
        low, least_excess = outside(blocks.low), self._excess(target, lengths)
        for _ in range(_MOST_SOLVES):
            low = outside(self.pencil.solve(target, low))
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
        for step in range(_MOST_WEISZFELD_STEPS):
            before, (low, weights) = low, self._weiszfeld_step(ahead, lengths, _SMOOTHING * rtol)
            image = scale_rows(weights, low)
            excess = self._excess(image, lengths)
            if (promised := M.inner(image, low) ** 2 / (energy * excess)) > most:
                most, best = promised, image
            if promised >= enough or excess <= 1 + _EXCESS * rtol:
                break
            ahead = low + step / (step + 3) * (low - before)
        return best

    def _excess(self, block: Array, lengths: Array) -> float:
        """The square of the most by which a row is too long."""
        return self.processes.max(float((row_norms(block) / lengths).max(initial=0))) ** 2
