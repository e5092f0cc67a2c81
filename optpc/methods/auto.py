"""The default: a low-rank method first, and the interior-point method for what it leaves.

A low-rank round costs O(n²) at most and an interior-point step O(n³), so the attempt is cheap
even where it fails. The better scales and the better certificate are kept, from either method.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from optpc.certificate import Certificate
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import Array, adjoint, row_norms
from optpc.linalg.dense import FactoredOperator, triangular_factor
from optpc.methods import interior_point, low_rank
from optpc.methods.baselines import ruiz
from optpc.methods.interior_point import max_spread
from optpc.methods.support.incumbent import Incumbent, rescaled
from optpc.methods.support.run import ROUNDING, STALLED, Candidate, Run, overridden
from optpc.methods.two_sided import budget, reducible, square
from optpc.methods.two_sided.block_triangular import diagonal_blocks
from optpc.methods.two_sided.drift import TOO_FAR_APART
from optpc.problem import DenseProblem, OperatorProblem, Problem

# An interior-point step then takes about ten seconds, at n = 3,000.
_MOST_STEP_FLOPS = 5e11
# Below this rtol the low-rank method needs hundreds of rounds, and mostly stalls all the same.
LOW_RANK_RTOL = 1e-4
# The low-rank method gets max(100, n) rounds, about the time of the interior-point method.
_LEAST_ROUNDS = 100


def solve(problem: Problem, run: Run) -> Candidate:
    with overridden(run, cap=None):
        answer = _solve_uncapped(problem, run)
    cap = run.cap
    if cap is None or problem.processes.count > 1:
        return answer
    if max_spread.respects(cap, problem.side, answer.row, answer.col):
        return answer
    if not interior_point.is_affordable(problem, run, _MOST_STEP_FLOPS):
        return answer
    return _finish_by_interior_point(problem, answer, run)


def _most_step_flops(problem: Problem, run: Run) -> float:
    return budget.most_step_flops(run) if problem.side == "both" else _MOST_STEP_FLOPS


def _can_finish(problem: Problem, run: Run) -> bool:
    affordable = interior_point.is_affordable(problem, run, _most_step_flops(problem, run))
    return affordable and interior_point.has_time(problem, run)


def _solve_uncapped(problem: Problem, run: Run) -> Candidate:
    if isinstance(problem, OperatorProblem):
        many_digits = run.rtol < LOW_RANK_RTOL
        if many_digits and _can_finish(problem, run):
            return replace(interior_point.solve(problem, run), method="interior-point")
        return _low_rank_first(low_rank.solve, problem, run)
    assert isinstance(problem, DenseProblem)
    if problem.side == "left":
        return _solve_whole(problem, run)
    blocks = diagonal_blocks(problem.matrix)
    if len(blocks) == 1:
        return _no_worse_than_one_side(problem, _solve_whole(problem, run), run)
    answer = reducible.solve(problem, blocks, run, _solve_whole)
    if answer.reason == TOO_FAR_APART:
        with overridden(run, start=answer):
            answer = _solve_whole(problem, run)
        answer = replace(answer, reason=run.exhausted() or TOO_FAR_APART)
    return _no_worse_than_one_side(problem, answer, run)


def _solve_whole(problem: DenseProblem, run: Run) -> Candidate:
    if problem.side == "both" and problem.shape[0] == problem.size:
        return _low_rank_first(square.solve, problem, run)
    answer = interior_point.solve(problem, run, most_flops=_most_step_flops(problem, run))
    return replace(answer, method="interior-point")


def _low_rank_first(
    first: Callable[[Problem, Run], Candidate], problem: Problem, run: Run
) -> Candidate:
    if not _can_finish(problem, run):
        return replace(first(problem, run), method="low-rank")
    rounds = len(run.history) + max(_LEAST_ROUNDS, problem.size)
    with overridden(run, maxiter=rounds if run.maxiter is None else min(rounds, run.maxiter)):
        answer = replace(first(problem, run), method="low-rank")
    out_of_rounds = answer.reason != ROUNDING and len(run.history) >= rounds
    if not (answer.reason == STALLED or out_of_rounds):
        return answer
    return _finish_by_interior_point(problem, answer, run)


def _finish_by_interior_point(problem: Problem, answer: Candidate, run: Run) -> Candidate:
    before = len(run.history)
    with overridden(run, start=answer):
        better = interior_point.solve(problem, run)
    return replace(better, method="interior-point" if len(run.history) > before else answer.method)


def _no_worse_than_one_side(problem: DenseProblem, answer: Candidate, run: Run) -> Candidate:
    """An unproven two-sided scaling may be worse than one side alone, or than Ruiz: try those."""
    best = Incumbent(problem, run.rtol, answer)
    simpler = _simpler_scalings(
        problem, replace(run, start=None, maxiter=None, observers=[], history=[])
    )
    while not (best.proven or run.exhausted()) and (scales := next(simpler, None)):
        best.offer_scales(*scales)
    return replace(best.result(answer.reason), method=answer.method)


def _simpler_scalings(problem: DenseProblem, run: Run) -> Iterator[tuple[Array, Array]]:
    (m, n), matrix = problem.shape, problem.matrix
    equilibrated = ruiz.solve(problem, run)
    yield equilibrated.row, equilibrated.col
    # One side alone leaves the other in the user's units.
    row_units, col_units = run.units or (np.ones(m), np.ones(n))
    row_units, col_units = row_units / row_units.max(), col_units / col_units.max()
    # A matrix that is too ill-conditioned has no one-sided optimum, and is passed over.
    with suppress(NotPositiveDefiniteError):
        yield 1 / row_units, optimal_columns(matrix / row_units[:, None], run)[0]
    matrix = matrix / col_units
    if m == n:
        with suppress(NotPositiveDefiniteError):
            yield optimal_columns(adjoint(matrix), run)[0], 1 / col_units
        return
    norms = row_norms(matrix)
    norms[norms == 0] = 1
    rows = DenseProblem(matrix / norms[:, None], "left")
    if rows.rounding(rows.baseline.cond) < 0.25:
        yield _solve_uncapped(rows, run).row / norms, 1 / col_units


def optimal_columns(matrix: Array, run: Run) -> tuple[Array, Certificate | None]:
    """The optimal column scales of a dense matrix, and their certificate."""
    norms = row_norms(matrix.T)
    operator = FactoredOperator(triangular_factor(matrix / norms))
    answer = _solve_uncapped(OperatorProblem(operator, "right", rtol=run.rtol, rng=run.rng), run)
    return answer.col / norms, rescaled(answer.certificate, 1 / norms)
