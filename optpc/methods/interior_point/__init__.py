"""A primal-dual interior-point method for all four sides: the default after the low-rank ones.

All constraint matrices have rank one, so the Schur matrix is a sum of Hadamard products and a
step costs O(n³). The factors of the two dual matrices are the certificate.

`programs` states the SDPs in terms of `cone` and `inequalities`, `newton` takes one step, and
`path` decides when to stop. `repair` makes the certificate, and `working_set` takes tall matrices.

Qu et al. (see `paper`), sections 2.1 and 3.1, for the programs. `newton` cites the method.
"""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from math import inf

import numpy as np

from optpc.certificate import Side
from optpc.linalg.arrays import EPSILON
from optpc.linalg.memory import fits, require_memory
from optpc.linalg.threads import single_blas_thread
from optpc.methods.interior_point import max_spread, working_set
from optpc.methods.interior_point.path import follow
from optpc.methods.interior_point.programs import (
    ColumnProgram,
    dense_program,
    flops_per_step,
    memory_needed,
    step_flops,
)
from optpc.methods.support.equilibration import equilibrate
from optpc.methods.support.incumbent import Incumbent
from optpc.methods.support.run import CAPPED, ROUNDING, STALLED, Candidate, Run
from optpc.problem import DenseProblem, OperatorProblem, Problem
from optpc.spelling import option

# Below this many operations a step, further BLAS threads cost more than they give.
_LEAST_FLOPS_FOR_THREADS = 4e9
# The faster `DiagonalCone` is used where its rounding errors are this many times below rtol.
_ROUNDING_MARGIN = 3000
_BALANCING_SWEEPS = 10
# A path must start strictly feasible, so its first scales use this share of log(max_spread).
_INSIDE_CAP = 0.8
# A larger max_spread is lowered to this, because its square must not overflow.
_WIDEST_CAP = 1e100


def _rows(problem: Problem, run: Run) -> int:
    m, n = problem.shape
    return working_set.first_size(m, n) if run.cap is None else m


def first_step_flops(side: Side, m: int, n: int, dtype: np.dtype[np.generic]) -> float:
    """What a step costs on a tall or square dense matrix, without `max_spread`."""
    return step_flops(side, working_set.first_size(m, n), n, dtype)


def has_time(problem: Problem, run: Run) -> bool:
    """Whether the time limit leaves room to set up a path, and for one step on it."""
    return run.has_time_for(2 * flops_per_step(problem, _rows(problem, run)))


def is_affordable(problem: Problem, run: Run, most_flops: float) -> bool:
    """Whether the method can run here, with at most `most_flops` operations a step."""
    rows = _rows(problem, run)
    return (
        problem.processes.count == 1
        and flops_per_step(problem, rows) <= most_flops
        and fits(memory_needed(problem, rows))
    )


def solve(problem: Problem, run: Run, *, most_flops: float = inf) -> Candidate:
    """A working set of rows stops growing at `most_flops` operations a step."""
    rows = _rows(problem, run)
    require_memory(
        memory_needed(problem, rows),
        f"{option('method', 'interior-point')} on a matrix with {problem.size:,} columns",
        f"Use {option('method', 'low-rank')}."
        if isinstance(problem, OperatorProblem)
        else f"Use {option('side', 'right')}, or {option('method', 'ruiz')}.",
    )
    small = flops_per_step(problem, rows) < _LEAST_FLOPS_FOR_THREADS
    with single_blas_thread() if small else nullcontext():
        best = _incumbent(problem, run)
        if best.proven:
            return best.result(ROUNDING)
        if reason := run.exhausted():
            return best.result(reason)
        if not has_time(problem, run):
            return best.result(run.time_ran_out)
        if run.cap is not None and run.cap.limit <= 1 + 1e-9:
            return best.result(CAPPED)
        try:
            if isinstance(problem, DenseProblem) and rows < problem.shape[0]:
                reason = working_set.solve(problem, best, run, most_flops)
            else:
                reason = _follow_paths(problem, best, run)
        except np.linalg.LinAlgError:
            # Not even the first point could be factorised.
            reason = ROUNDING if run.cap is None else CAPPED
        return best.result(reason)


def _incumbent(problem: Problem, run: Run) -> Incumbent:
    """The better of the baseline and the start, within the cap."""
    cap, start = run.cap, run.start
    if cap is None:
        best = Incumbent(problem, run.rtol)
        best.offer(start)
        return best
    m, n = problem.shape
    row, col = max_spread.clipped(cap, problem.side, np.ones(m), np.ones(n), 1)
    best = Incumbent(problem, run.rtol, Candidate(row, col))
    if start is not None:
        row, col = max_spread.clipped(cap, problem.side, start.row, start.col, 1)
        best.offer(Candidate(row, col, start.certificate))
    return best


def _follow_paths(problem: Problem, best: Incumbent, run: Run) -> str:
    # A path starts near the baseline: good scales lie on the boundary, where it would stall.
    row, col = (np.ones(length) for length in problem.shape)
    if isinstance(problem, DenseProblem) and problem.side == "both":
        row, col = equilibrate(problem.matrix, _BALANCING_SWEEPS)
    cap = run.cap
    if cap is not None:
        cap = replace(cap, limit=min(cap.limit, _WIDEST_CAP))
        row, col = max_spread.clipped(cap, problem.side, row, col, _INSIDE_CAP)
    spreads = max_spread.spreads(cap, problem.side)
    if isinstance(problem, DenseProblem):
        return follow(problem, dense_program(problem, row, col, spreads), best, run)
    assert isinstance(problem, OperatorProblem)
    spectrum = problem.baseline if cap is None else problem.spectrum(row, col)
    if _ROUNDING_MARGIN * EPSILON * spectrum.cond**problem.power < run.rtol:
        reason = follow(
            problem, ColumnProgram(problem, col, spectrum, spreads, precise=False), best, run
        )
        if best.proven or reason not in (ROUNDING, STALLED):
            return reason
    return follow(problem, ColumnProgram(problem, col, spectrum, spreads, precise=True), best, run)
