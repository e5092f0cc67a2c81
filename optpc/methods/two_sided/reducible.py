"""Side "both" for a dense block triangular matrix, whose infimum is that of its worst block.

Moving the scales of different blocks apart makes the entries between them arbitrarily small. A
method for the whole matrix approaches that limit slowly, so each block is solved alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg as sl

from optpc.certificate import Certificate, least
from optpc.linalg.arrays import Array, row_norms
from optpc.methods.support.equilibration import equilibrate
from optpc.methods.support.incumbent import Incumbent, rescaled
from optpc.methods.support.run import ROUNDING, Candidate, Run
from optpc.methods.two_sided.block_triangular import Block
from optpc.methods.two_sided.drift import MOST_DRIFT, TOO_FAR_APART
from optpc.methods.two_sided.power_iteration import unit_rows
from optpc.problem import DenseProblem
from optpc.scaling import Step

# The blocks get this share of rtol, and the entries between them the rest.
_BLOCK_SHARE = 0.6
_SHRINK = 0.5

Solver = Callable[[DenseProblem, Run], Candidate]


def solve(problem: DenseProblem, blocks: list[Block], run: Run, solver: Solver) -> Candidate:
    """Scale each diagonal block with `solver`, largest first, and join the results."""
    matrix, best = problem.matrix, Incumbent(problem, run.rtol)
    best.offer(run.start)
    row, col = np.ones(len(matrix)), np.ones(problem.size)
    worst, worst_cond = Candidate(row, col, reason=ROUNDING), 1.0
    for block in sorted(blocks, key=lambda block: -len(block.columns)):
        if best.proven:
            return best.result(ROUNDING)
        part = matrix[np.ix_(block.rows, block.columns)]
        answer = _solve_part(part, best, run, solver)
        assert answer.spectrum is not None
        # The singular values of every block are centred on one.
        middle = np.sqrt(answer.spectrum.smallest * answer.spectrum.largest)
        row[block.rows], col[block.columns] = answer.row / middle, answer.col
        if answer.certificate is not None:
            best.offer_certificate(_extended(matrix, blocks, block, answer.certificate, run.rng))
        if answer.spectrum.cond > worst_cond:
            worst, worst_cond = answer, answer.spectrum.cond
    target = max((1 + best.target_gap) * best.bound, (1 + best.target_gap / 4) * worst_cond)
    joined = _join(matrix, blocks, (row, col), best, target, run)
    if not run.exhausted():
        run.record(best.cond, min(best.bound, best.cond))
    reason = worst.reason if joined else run.exhausted() or TOO_FAR_APART
    return replace(best.result(reason or ROUNDING), method=worst.method)


def _solve_part(part: Array, best: Incumbent, run: Run, solver: Solver) -> Candidate:
    """Scales and a certificate for a submatrix. Its rounds count as the run's."""

    def report(step: Step) -> None:
        run.record(best.cond, min(max(best.bound, step.lower_bound), best.cond))
        if run.exhausted():
            raise StopIteration

    row, col = equilibrate(part)
    problem = DenseProblem(row[:, None] * part * col, "both")
    if problem.baseline.cond <= best.bound or run.exhausted():
        return Candidate(row, col, reason=run.exhausted(), spectrum=problem.baseline)
    inner = replace(
        run, rtol=_BLOCK_SHARE * run.rtol, start=None, maxiter=None, observers=[report], history=[]
    )
    answer = solver(problem, inner)
    return replace(
        answer,
        row=row * answer.row,
        col=col * answer.col,
        certificate=rescaled(answer.certificate, col),
        reason=run.exhausted() or answer.reason,
    )


def _extended(
    matrix: Array, blocks: list[Block], source: Block, proof: Certificate, rng: np.random.Generator
) -> Certificate:
    """A block's certificate as one of the whole matrix.

    In the later blocks U is solved for, so that A U vanishes there. V gets random rows as long
    as the bound allows, so that A V stands far above the rounding errors of A U.
    """
    low, high = np.zeros(
        (2, matrix.shape[1], proof.low.shape[1]), np.result_type(matrix, proof.low)
    )
    low[source.columns], high[source.columns] = proof.low, proof.high
    ratio = least(proof.low, proof.high)
    position = next(k for k, block in enumerate(blocks) if block is source)
    for block in blocks[position + 1 :]:
        rows, columns = matrix[block.rows], block.columns
        if not (ratio > 0 and (rows @ low).any()):
            continue
        factors = sl.lu_factor(rows[:, columns], check_finite=False)
        # The second pass makes each row's residual small beside that row's own terms.
        for _ in range(2):
            low[columns] -= sl.lu_solve(factors, rows @ low, check_finite=False)
        noise = unit_rows(rng.standard_normal(low[columns].shape))
        high[columns] = (row_norms(low[columns]) / ratio)[:, None] * noise
    return Certificate(low, high)


def _join(
    matrix: Array,
    blocks: list[Block],
    scales: tuple[Array, Array],
    best: Incumbent,
    target: float,
    run: Run,
) -> bool:
    """Shrink the entries between the blocks until cond meets the target. Whether it did."""
    row, col = scales
    with np.errstate(divide="ignore"):
        logs = np.log(np.abs(matrix)) + np.log(row)[:, None] + np.log(col)
    for block in blocks:
        logs[np.ix_(block.rows, block.columns)] = -np.inf
    rows_in_no_block = np.setdiff1d(
        np.arange(len(row)), np.concatenate([block.rows for block in blocks])
    )
    level = 0.0
    while best.cond > target:
        # Each block drifts only as far as it must to bring its entries down to the level.
        by_row, by_col = np.zeros(len(row)), np.zeros(len(col))
        for block in blocks:
            drift = max(0.0, (logs[block.rows] + by_col).max() - level)
            by_row[block.rows] = by_col[block.columns] = drift
        by_row[rows_in_no_block] = np.maximum(
            0, (logs[rows_in_no_block] + by_col).max(axis=1) - level
        )
        if (most := by_row.max()) > MOST_DRIFT:
            return False
        best.offer_scales(row * np.exp(most / 2 - by_row), col * np.exp(by_col - most / 2))
        if np.isneginf(logs).all() or level < np.log(best.target_gap / matrix.size / target):
            # The entries between the blocks are now too small to affect cond.
            break
        if run.out_of_time():
            return False
        level += np.log(_SHRINK)
    return True
