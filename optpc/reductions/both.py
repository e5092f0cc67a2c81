"""Side "both": a dense problem, of the adjoint if the matrix is wide."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg as sl

from optpc.linalg.arrays import Array, DenseOrSparse, adjoint, densified
from optpc.linalg.memory import require_memory
from optpc.methods import METHODS, require_method
from optpc.methods.support.equilibration import equilibrate
from optpc.methods.support.run import Candidate, Run
from optpc.options import Options
from optpc.problem import DenseProblem
from optpc.reductions.base import RANK_TOLERANCE, Reduction
from optpc.reductions.deficient import numerical_rank
from optpc.reductions.deficient_both import DeficientBothReduction, TruncatedProblem
from optpc.reductions.dense import DENSE_COPIES, DenseReduction
from optpc.reductions.units import unit_columns


def reduce_both(matrix: DenseOrSparse, options: Options, asymmetry: float) -> Reduction:
    require_method(options.method, "both", 'side="both"')
    unit = unit_columns(matrix)
    m, n = unit.matrix.shape
    if m != n:
        empty = "" if (m, n) == matrix.shape else " without its empty rows and columns"
        _require_no_inverse(options.method, f"is {m} x {n}{empty}")
    require_memory(
        DENSE_COPIES * m * n * matrix.dtype.itemsize,
        f'side="both" works on a dense copy of A, and for {m} x {n} that',
        'Use side="right", or side="left" if A is square: they keep A sparse.',
    )
    core = densified(unit.matrix)
    # Sharing the magnitude of A between the two sides keeps both in range.
    middle = unit.baseline.max() ** 0.25 * unit.baseline.min() ** 0.25
    units, active = (np.full(m, middle), unit.baseline / middle), (unit.rows, unit.columns)
    hermitian = np.array_equal(*active) and _is_hermitian(core, units[1], asymmetry)
    mirrored = m < n or (m == n and matrix.shape[0] < matrix.shape[1])
    if mirrored:
        core, units, active = adjoint(core), units[::-1], active[::-1]
    reduction = _pose(np.ascontiguousarray(core), units, active)
    if isinstance(reduction, DeficientBothReduction):
        _require_no_inverse(options.method, "is singular")
    reduction.mirrored, reduction.hermitian = mirrored, hermitian
    return reduction


def _require_no_inverse(method: str, fault: str) -> None:
    if METHODS[method].inverting:
        raise ValueError(
            f'method="{method}" takes side="both" only for a square, nonsingular matrix, and A '
            f'{fault}. Use "auto" or "interior-point".'
        )


def _is_hermitian(core: Array, baseline: Array, allowed: float) -> bool:
    """Whether the matrix that has these unit columns is Hermitian, rounding aside."""
    root = np.sqrt(baseline)
    balanced = root[:, None] * core / root
    return bool(np.abs(balanced - adjoint(balanced)).max() <= allowed)


def _pose(core: Array, units: tuple[Array, Array], active: tuple[Array, Array]) -> DenseReduction:
    problem = DenseProblem(core, "both")
    if problem.baseline.cond < 1 / RANK_TOLERANCE:
        return DenseReduction(problem, units, active)
    # Rows in very unlike units are no loss of rank: this side can undo them.
    row, col = equilibrate(core)
    balanced = row[:, None] * core * col
    rank = max(numerical_rank(sl.svdvals(part, check_finite=False)) for part in (core, balanced))
    if rank < problem.size:
        return DeficientBothReduction(TruncatedProblem(core, rank), units, active, (row, col))
    return _BalancedReduction(balanced, units, active, (row, col))


class _BalancedReduction(DenseReduction):
    """The methods start from the equilibrated matrix, since the baseline is all but singular."""

    def __init__(
        self,
        balanced: Array,
        units: tuple[Array, Array],
        active: tuple[Array, Array],
        balance: tuple[Array, Array],
    ) -> None:
        row, col = self._balance = balance
        super().__init__(DenseProblem(balanced, "both"), (units[0] * row, units[1] * col), active)

    @property
    def cond_baseline(self) -> float:
        return self.problem.spectrum(1 / self._balance[0], 1 / self._balance[1]).cond

    def solve(self, method: str, run: Run) -> Candidate:
        answer = super().solve(method, run)
        if method == "jacobi":
            return replace(
                answer, row=1 / self._balance[0], col=1 / self._balance[1], spectrum=None
            )
        return answer
