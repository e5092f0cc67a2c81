"""Tall matrices: solve on a few rows, and add those that spoil the certificate.

At the optimum at most about n² rows carry weight, and usually far fewer. The others get scales
so small that they cannot move the largest singular value; they can only raise the smallest.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as sl

from optpc.linalg.blocks import Array, row_norms, squared_row_norms
from optpc.linalg.memory import fits
from optpc.methods.incumbent import Incumbent
from optpc.methods.interior_point.path import Path
from optpc.methods.interior_point.programs import dense_program, memory_needed
from optpc.methods.interior_point.repair import offer_repaired
from optpc.methods.run import ROUNDING, STALLED, Run
from optpc.problem import DenseProblem

# With fewer rows than this, one solve on all of them is quicker than several on a part.
_ALWAYS_ALL = 1000
_FIRST_ROWS_PER_COLUMN = 4
_LEAST_ADDED = 100
_PATIENCE = 6


def first_size(m: int, n: int) -> int:
    """How many of the m rows the first program has."""
    part = max(_FIRST_ROWS_PER_COLUMN * n, _LEAST_ADDED)
    return m if m <= max(_ALWAYS_ALL, 2 * part) else part


def _first_rows(matrix: Array, rng: np.random.Generator) -> Array:
    """Rows that span the space well, and a sample drawn by leverage."""
    m, n = matrix.shape
    basis = sl.qr(matrix, mode="economic", check_finite=False)[0]
    leverage = squared_row_norms(basis)
    drawn = np.argsort(leverage / rng.exponential(size=m))[-(first_size(m, n) - n) :]
    spanning = sl.qr(basis.T, mode="r", pivoting=True, check_finite=False)[1][:n]
    return np.union1d(spanning, drawn)


def solve(problem: DenseProblem, best: Incumbent, run: Run) -> str:
    """Improve `best` until it is proven, or return why that was not to be had."""
    matrix, n = problem.matrix, problem.size
    col = best.col
    chosen = _first_rows(matrix * col, run.rng)
    tolerance, waited, mark, last_outer = 0.1, 0, np.inf, np.inf
    while waited < _PATIENCE and fits(memory_needed(problem, len(chosen))):
        lengths = row_norms(matrix * col)
        lengths[lengths == 0] = 1
        part = DenseProblem(matrix[chosen], problem.side)
        program = dense_program(part, 1 / lengths[chosen], col, [])
        path, gap = Path(program, run), np.inf
        for gap in path:
            run.record(min(best.cond, program.upper() ** 0.5), best.bound)
            if min(gap, program.upper() - 1) <= tolerance:
                break
        scales, col = program.scales()
        shares = (scales * row_norms(part.matrix * col)) ** 2
        lengths = np.maximum(row_norms(matrix * col), np.finfo(float).tiny ** 0.25)
        row = (0.02 * best.goal * shares.sum() / (n * len(matrix))) ** 0.5 / lengths
        row[chosen] = scales
        best.offer_scales(row, col)
        proof = program.certificate()
        offer_repaired(problem, proof, best)
        if best.proven or path.reason not in ("", STALLED, ROUNDING):
            return path.reason or ROUNDING

        low, high = (squared_row_norms(matrix @ block) for block in (proof.low, proof.high))
        ratios = np.divide(low, high, out=np.zeros(len(low)), where=high > 0)
        ratios[chosen] = 0
        spoiling = np.flatnonzero(ratios > 1)
        count = max(_LEAST_ADDED, n, len(chosen) // 2)
        added = spoiling[np.argsort(ratios[spoiling])[-count:]]
        outer = best.cond / best.bound - 1
        if not len(added) and (path.reason or tolerance < 1e-2 * best.goal):
            return path.reason or STALLED
        improved = best.cond < (1 - best.goal) * mark
        if improved:
            # Rows are dropped only after progress, so the same set never comes back.
            idle = shares < 0.1 * np.median(shares[shares >= shares.mean() * 1e-3]) * tolerance
            chosen = chosen[~idle] if _spans(part.matrix[~idle] * col) else chosen
        chosen = np.union1d(chosen, added)
        tolerance = (
            min(tolerance, max(0.05 * outer, best.goal / 2)) if len(added) else tolerance / 8
        )
        waited = 0 if improved or outer < 0.9 * last_outer else waited + 1
        mark, last_outer = min(mark, best.cond), outer
    return STALLED


def _spans(rows: Array) -> bool:
    values = sl.svdvals(rows, check_finite=False)
    return len(values) == rows.shape[1] and bool(values[-1] > 1e-12 * values[0])
