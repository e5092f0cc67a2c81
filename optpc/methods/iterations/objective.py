"""From a reduced problem to the scaling with the fewest iterations, within the run's budget."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from math import log

import numpy as np

from optpc.linalg.arrays import EPSILON, Array
from optpc.linalg.pencil import Spectrum
from optpc.linalg.threads import single_blas_thread
from optpc.methods.iterations.counting import IterationCounter, OutOfTimeError, RightHandSides
from optpc.methods.iterations.search import Search
from optpc.methods.support.run import Candidate, Run, overridden
from optpc.problem import OperatorProblem, Problem, SemidefiniteProblem

# The lowest condition number is one proposal among many, so "auto" does not insist on it.
_ROUNDS_OF_AUTO = 30
# The shares of a time limit for the lowest condition number, and for the last trial.
_OPTIMUM_TIME = _LAST_TRIAL_TIME = 0.25
# Rounding delays CG far beyond the n steps of theory.
_STEPS_PER_ROW, _LEAST_LIMIT = 50, 1000

Solve = Callable[[str, Run], Candidate]


@dataclass(frozen=True)
class Outcome:
    """The answer, measured, and the mean iterations on the last trial if there was time for it."""

    answer: Candidate
    converged: bool
    status: str
    iterations: float | None = None
    baseline_iterations: float | None = None


def fewest_iterations(
    problem: Problem, probes: RightHandSides, solve: Solve, method: str, run: Run
) -> Outcome:
    """`solve(method, run)` finds the lowest condition number, which is one of the candidates."""
    assert isinstance(problem, OperatorProblem) and run.units is not None  # noqa: PT018
    optimum = _optimum(problem, solve, method, run)
    bound = 1.0 if optimum is None or not run.history else run.history[-1].lower_bound
    with np.errstate(all="ignore"):
        suggestions = [2 * np.log(known.col) for known in (run.start, optimum) if known is not None]
    reserve = _LAST_TRIAL_TIME * (run.time_limit or 0)
    limit = iteration_limit(problem)
    trials = IterationCounter(
        problem.operator, run.units[1], limit, partial(run.out_of_time, -reserve)
    )
    with single_blas_thread():
        search = Search(trials, probes, run.rng, partial(_within_cap, problem=problem, run=run))
        reason = run.exhausted(reserve)
        try:
            for more in () if reason else search.rounds(suggestions):
                run.record(max(_estimate(problem, search.best), bound), bound)
                if more and (reason := run.exhausted(reserve)):
                    break
        except OutOfTimeError:
            reason = run.exhausted(reserve)
        trials.out_of_time = run.out_of_time
        try:
            selection = search.select()
        except OutOfTimeError:
            selection, reason = None, run.exhausted()
        logs = search.baseline if selection is None else selection.logs
        col = np.exp(logs / 2)
        answer = Candidate(
            col,
            col,
            optimum.certificate if optimum else None,
            spectrum=_spectrum(problem, logs, run),
            method="trials",
        )
    counts = selection and (selection.iterations, selection.baseline_iterations)
    baseline = "Jacobi" if run.cap is None else "Jacobi within max_spread"
    return judged(answer, counts, limit, reason, baseline)


def iteration_limit(problem: Problem) -> int:
    return max(_STEPS_PER_ROW * problem.size, _LEAST_LIMIT)


def judged(
    answer: Candidate, counts: tuple[float, float] | None, limit: int, reason: str, baseline: str
) -> Outcome:
    """`counts` are those of the answer and of the baseline in the last trial, if it ended."""
    if counts is None:
        return Outcome(answer, False, f"not converged: {reason} before the trials ended")
    if counts[0] >= limit:
        reason = f"CG did not reach its tolerance in {limit} iterations"
    summary = f"no scaling that was tried takes fewer CG iterations than {baseline}"
    if saved := 1 - counts[0] / counts[1]:
        summary = f"{100 * saved:.2g}% fewer CG iterations than {baseline} in the last trial"
    status = f"not converged: {reason}; {summary}" if reason else f"converged: {summary}"
    return Outcome(answer, not reason, status, *counts)


def budget_for_optimum(run: Run, *, capped: bool) -> AbstractContextManager[None]:
    """Within the block, the run has only the part of its budget that is for the lowest cond."""
    rounds = ([] if run.maxiter is None else [run.maxiter // 2]) + [_ROUNDS_OF_AUTO] * capped
    seconds = None if run.time_limit is None else _OPTIMUM_TIME * run.time_limit
    return overridden(run, maxiter=min(rounds, default=None), time_limit=seconds)


def _optimum(problem: Problem, solve: Solve, method: str, run: Run) -> Candidate | None:
    """What the method makes of the condition number."""
    if method == "auto" and isinstance(problem, SemidefiniteProblem):
        return None
    with budget_for_optimum(run, capped=method == "auto"):
        return solve("low-rank" if method == "auto" else method, run)


def _within_cap(logs: Array, problem: OperatorProblem, run: Run) -> Array:
    """The user's scales clipped to the widest interval allowed, in the middle of their range."""
    if run.cap is None:
        return logs
    units = np.log(run.cap.col)
    scales, half = logs / 2 + units, log(run.cap.limit) / 2
    middle = sum(problem.processes.extremes(scales)) / 2
    return 2 * (np.clip(scales, middle - half, middle + half) - units)


def _estimate(problem: OperatorProblem, logs: Array) -> float:
    """The condition number, cheaply, for the record of a round."""
    if not problem.processes.any(logs.any()):
        return problem.baseline.cond
    if isinstance(problem, SemidefiniteProblem):
        return problem.measure(np.exp(logs / 2)).cond
    return float(
        min(problem.pencil.estimate(np.exp(logs / 2)).cond, 1 / EPSILON) ** (1 / problem.power)
    )


def _spectrum(problem: OperatorProblem, logs: Array, run: Run) -> Spectrum:
    if not problem.processes.any(logs.any()):
        return problem.baseline
    spectrum = problem.measure(np.exp(logs / 2), out_of_time=run.out_of_time)
    if spectrum.smallest > 0:
        return spectrum
    # Products alone cannot see this far down.
    smallest = spectrum.largest * EPSILON ** (1 / problem.power)
    return replace(spectrum, smallest=smallest, converged=False)
