"""The low-rank method for a block-diagonal scaling: minimise κ with D ⪯ M ⪯ κD.

The optimum is the largest tr(Vᴴ M V) / tr(Uᴴ M U) over thin U and V with U_b U_bᴴ = V_b V_bᴴ
on the rows b of each block. A round is that of `low_rank`, with these small matrices in place
of the squared norms of rows:

1. U ← inv(M) D U, a step of inverse iteration on the pencil (M, D), with momentum.
2. V_b ← the block with V_b V_bᴴ = U_b U_bᴴ that is best aligned with (M V)_b, a few times.
3. D ← the multipliers of those constraints: D_b V_b = (M V)_b.

A block lies on one process, so only products and sums cross between processes.

References
----------
Qu et al. (see `paper`) pose the problem for a diagonal D.
Boumal, arXiv 1506.00575, for thin factors of SDPs with block-diagonal constraints, and for
adding columns when they get stuck.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

import numpy as np

from optpc.block_problem import BlockProblem
from optpc.blocks import BlockDiagonal
from optpc.certificate import Certificate
from optpc.linalg.pencil import Spectrum
from optpc.linalg.threads import single_blas_thread
from optpc.methods.block_low_rank.iteration import Iteration
from optpc.methods.low_rank import OUT_OF_REACH
from optpc.methods.support.run import ROUNDING, STALLED, Run

_FIRST_FLOOR = 0.1
# The floor steadies D but costs some of the bound. It may cost this share of the gap allowed.
_FLOOR_SHARE = 0.3
# The high end of the spectrum lags while it takes more than this share of the gap allowed.
_HIGH_SHARE = 0.2
# The rotations and the noise are sized by the gap allowed, up to this one.
_LOOSEST = 0.03
_WIDEN_AFTER = (6, 14, 28, 56)
# Progress is reviewed after this many rounds, twice as many, and so on, to detect a stall.
_FIRST_REVIEW = 40


@dataclass(frozen=True)
class BlockCandidate:
    """A scaling S, for Sᴴ M S, in a problem's coordinates."""

    scaling: BlockDiagonal
    certificate: Certificate | None = None
    reason: str = ""
    """Why the method stopped, in plain words, in case that was short of `rtol`."""
    spectrum: Spectrum | None = None


class _Incumbent:
    """The best scaling and the best certificate so far. It starts from block Jacobi."""

    def __init__(self, problem: BlockProblem, run: Run) -> None:
        self._problem, self._run = problem, run
        self.scaling, self.spectrum = problem.block_jacobi, problem.baseline
        self.bound = 1.0
        self.last_largest = inf
        """The largest eigenvalue or singular value at the last trial. It tends to one."""
        self.certificate: Certificate | None = None

    @property
    def cond(self) -> float:
        return self.spectrum.cond

    @property
    def gap(self) -> float:
        return self.cond / self.bound - 1

    def try_scaling(
        self, scaling: BlockDiagonal, limit: float, smallest_at_most: float = inf
    ) -> float:
        """Keep the scaling if its cond is below `limit`. Returns it, or an estimate from below."""
        overtime = self._problem.seconds_to_measure
        spectrum = self._problem.measure(
            scaling,
            give_up_above=limit,
            smallest_at_most=smallest_at_most,
            out_of_time=lambda grace=0.0: self._run.out_of_time(grace + overtime),
        )
        self.last_largest = spectrum.largest
        if spectrum.converged and spectrum.cond < self.cond:
            self.scaling, self.spectrum = scaling, spectrum
        return spectrum.cond

    def offer(self, certificate: Certificate, bound: float) -> None:
        if bound > self.bound:
            self.certificate, self.bound = certificate, bound


def solve(problem: BlockProblem, run: Run, start: BlockCandidate | None = None) -> BlockCandidate:
    """The result is measured, and no worse than block Jacobi, Jacobi or `start`."""
    with single_blas_thread():
        best = _Incumbent(problem, run)
        if problem.diagonal.baseline.converged and problem.diagonal.baseline.cond < best.cond:
            best.scaling, best.spectrum = problem.identity(), problem.diagonal.baseline
        if start is not None:
            best.try_scaling(start.scaling, best.cond)
            if start.certificate is not None:
                best.offer(start.certificate, problem.bound(start.certificate))
        reason = _close_gap(problem, run, best)
    return BlockCandidate(best.scaling, best.certificate, reason, best.spectrum)


def _close_gap(problem: BlockProblem, run: Run, best: _Incumbent) -> str:
    """Iterate until the gap is closed. Returns the reason to give if that is short of rtol."""
    if not problem.baseline.converged:
        return run.exhausted() or OUT_OF_REACH
    # The margin covers what the eigenvalues may still be off by.
    target_gap = max(0.9 * run.rtol, min(4 * problem.rounding, 0.1))
    if best.gap <= target_gap:
        # Where that is so without a proof, any U = V proves the bound of 1 that suffices.
        best.certificate = best.certificate or Certificate(*np.ones((2, problem.operator.rows, 1)))
        return ROUNDING
    iteration = Iteration(problem, best.scaling, best.certificate, run.rng)
    root, floor = 1 / problem.power, _FIRST_FLOOR
    rounds, next_check, next_review, reviewed_gap = 0, 0, _FIRST_REVIEW, inf
    # In the first rounds V has far to go, whatever the bound does.
    settled, reviewed_bound = True, 1.0
    while best.gap > target_gap:
        if reason := run.exhausted(reserve=problem.seconds_to_measure if rounds else 0):
            if rounds:
                best.try_scaling(iteration.scaling(), best.cond)
            return reason
        high_lags = settled and best.last_largest > 1 + _HIGH_SHARE * target_gap
        if rounds in _WIDEN_AFTER:
            iteration.widen(high=high_lags)
        iteration.advance(floor, min(target_gap, _LOOSEST), high=high_lags)
        rounds += 1
        before = best.bound
        proof, bound, quotient = iteration.certificate()
        best.offer(proof, bound**root)
        # Measuring the extreme eigenvalues costs several rounds. So it waits until the bound has
        # settled, and the Rayleigh quotient of U shows no eigenvalue that is too low.
        estimate, smallest = quotient**-root, quotient**root
        lost = max(estimate / bound**root - 1, 1e-12)
        floor = min(_FIRST_FLOOR, floor * min(max(_FLOOR_SHARE * target_gap / lost, 0.5), 1.2))
        optimistic = max(estimate, best.bound**2 / before)
        target = (1 + target_gap) * best.bound
        settled = optimistic <= target or rounds < 4
        if rounds == next_review:
            estimate = best.try_scaling(iteration.scaling(), best.cond, smallest)
        elif best.cond > target >= optimistic and rounds >= next_check:
            estimate = best.try_scaling(iteration.scaling(), target, smallest)
            next_check = rounds + 1 + rounds // 16
        run.record(max(best.bound, min(best.cond, max(estimate, optimistic))), best.bound)
        if rounds == next_review:
            rising = best.bound > (1 + 0.1 * target_gap) * reviewed_bound
            if best.gap > max(target_gap, 0.8 * reviewed_gap) and not rising:
                return STALLED
            next_review, reviewed_gap, reviewed_bound = 2 * rounds, best.gap, best.bound
    return ROUNDING
