"""Rank deficiency under two scalings. The problem is not convex, so nothing is proven of it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg as sl

from optpc import methods
from optpc.linalg.arrays import Array, adjoint
from optpc.linalg.pencil import Spectrum
from optpc.methods.support.run import Candidate, Run
from optpc.problem import DenseProblem
from optpc.reductions.chain import Chain
from optpc.reductions.deflate import MOST_RANK, solve_rows
from optpc.reductions.posing.dense import ReducedToDense
from optpc.reductions.posing.reduced import rank_caveat

_SHARPNESSES = (10, 100, 1000)
_STEPS = 40
# The infimum may need scales without limit, which would lift the singular values that are noise.
_REACH = float(np.log(100))


class TruncatedProblem(DenseProblem):
    """Side "both", over the `rank` largest singular values."""

    def __init__(self, matrix: Array, rank: int) -> None:
        self.rank = rank
        super().__init__(matrix, "both")

    def spectrum(self, row: Array, col: Array) -> Spectrum:
        values = sl.svdvals(row[:, None] * self.matrix * col, check_finite=False)
        return Spectrum(float(values[self.rank - 1]), float(values[0]))


class SingularBoth(ReducedToDense):
    """Descends from the best of the two one-sided optima and of the `balance` of the norms."""

    problem: TruncatedProblem

    def __init__(self, problem: TruncatedProblem, chain: Chain, balance: Candidate) -> None:
        super().__init__(problem, chain)
        self.rank, self.caveat = problem.rank, rank_caveat(problem.rank, problem.size)
        self._balance = balance

    def solve(self, method: str, run: Run) -> Candidate:
        if methods.METHODS[method].heuristic:
            return super().solve(method, run)
        if self.problem.rank > MOST_RANK and method == "auto":
            reason = "the matrix is too large for more than equal row and column norms"
            return replace(self._balance, reason=reason, method="sinkhorn")
        starts = [self._balance, *([run.start] if run.start else [])]
        if "left" in methods.METHODS[method].sides:
            starts += self._one_sided(method, run)
        best = min((self.settle(start) for start in starts), key=self._cond)
        for sharpness in _SHARPNESSES:
            if run.exhausted():
                break
            best = min(best, self.settle(self._descend(best, sharpness, run)), key=self._cond)
            run.record(self._cond(best), 1.0)
        reason = "two scalings of a singular matrix can only be optimised locally"
        return replace(best, reason=run.exhausted() or reason)

    def _cond(self, candidate: Candidate) -> float:
        return self.problem.spectrum(candidate.row, candidate.col).cond

    def _one_sided(self, method: str, run: Run) -> list[Candidate]:
        """The optima of "left" and of "right" for the user's matrix."""
        # Their bounds hold for one side only, so they stay out of the run's history.
        quiet = replace(run, observers=[], history=[])
        matrix, (row, col) = self.problem.matrix, self.units
        row_undone, col_undone = row.min() / row, col.min() / col
        scales = []
        for part, unit in ((matrix * col_undone, row), (adjoint(matrix) * row_undone, col)):
            left, values, _ = sl.svd(part, full_matrices=False, lapack_driver="gesvd")
            rank = self.problem.rank
            norms = np.linalg.norm(part, axis=1)
            if norms.min() > 0 and values[rank - 1] > 1e-14 * values[0]:
                root = left[:, :rank] * values[:rank] / norms[:, None]
                scales.append(solve_rows(root, method, quiet, units=unit / norms).row / norms)
            else:
                scales.append(np.ones(len(part)))
        return [Candidate(scales[0], col_undone), Candidate(row_undone, scales[1])]

    def _descend(self, start: Candidate, sharpness: float, run: Run) -> Candidate:
        """L-BFGS on a soft maximum less a soft minimum of the logarithms of the singular values."""
        # Importing these takes longer than most scalings do.
        from scipy.optimize import minimize
        from scipy.special import logsumexp, softmax

        matrix, rank, m = self.problem.matrix, self.problem.rank, len(start.row)

        def candidate(logs: Array) -> Candidate:
            return self.settle(Candidate(np.exp(logs[:m]), np.exp(logs[m:])))

        def objective(logs: Array) -> tuple[float, Array]:
            if run.out_of_time():
                return 0.0, np.zeros_like(logs)
            point = candidate(logs)
            left, values, right = np.linalg.svd(
                point.row[:, None] * matrix * point.col, full_matrices=False
            )
            sharp = sharpness * np.log(np.maximum(values[:rank], 1e-300))
            weights = softmax(sharp) - softmax(-sharp)
            by_row, by_col = (np.abs(v[:, :rank]) ** 2 @ weights for v in (left, right.T))
            if self.hermitian:
                by_row = by_col = (by_row + by_col) / 2
            value = (logsumexp(sharp) + logsumexp(-sharp)) / sharpness
            return float(value), np.concatenate([by_row, by_col])

        first = np.log(np.concatenate([start.row, start.col]))
        bounds = np.column_stack([first - _REACH, first + _REACH])
        found = minimize(
            objective,
            first,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": _STEPS},
        )
        return candidate(found.x)
