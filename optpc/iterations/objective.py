"""From a reduced problem to the scaling with the fewest iterations, within the run's budget."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from math import log

import numpy as np

from optpc.iterations.probes import Adjoint, given_probes, random_probes
from optpc.linalg.arrays import EPSILON, Array
from optpc.linalg.pencil import Spectrum
from optpc.linalg.threads import single_blas_thread
from optpc.methods.iterations.counting import IterationCounter, OutOfTimeError
from optpc.methods.iterations.search import Search, Selection
from optpc.methods.support.run import Candidate, Run
from optpc.options import Options
from optpc.problem import OperatorProblem
from optpc.reductions.base import ColumnReduction, Reduction
from optpc.reductions.semidefinite import SemidefiniteProblem

# The lowest condition number is one proposal among many, so "auto" does not insist on it.
_ROUNDS_OF_AUTO = 30
# The shares of a time limit for the lowest condition number, and for the last trial.
_OPTIMUM_TIME = _VERDICT_TIME = 0.25
# Rounding delays CG far beyond the n steps of theory.
_STEPS_PER_ROW, _LEAST_LIMIT = 50, 1000


@dataclass(frozen=True)
class Outcome:
    """The answer, measured, and the mean iterations on the last trial if there was time for it."""

    answer: Candidate
    converged: bool
    status: str
    iterations: float | None = None
    baseline_iterations: float | None = None


def fewest_iterations(
    reduction: Reduction, options: Options, run: Run, adjoint: Adjoint | None
) -> Outcome:
    """Collective. `adjoint` serves least squares; without it `rhs=` cannot."""
    problem = reduction.problem
    if not (isinstance(reduction, ColumnReduction) and isinstance(problem, OperatorProblem)):
        raise ValueError(
            f'objective="iterations" does not apply to side="{options.side}" for this shape of '
            'matrix. Use side="right" for a tall A and side="left" for a wide one, or '
            'objective="condition".'
        )
    with single_blas_thread():
        if options.rhs is None:
            probes = random_probes(reduction, adjoint, run.rng)
        else:
            probes = given_probes(reduction, adjoint, options.rhs)
    optimum = _optimum(reduction, options.method, run)
    bound = 1.0 if optimum is None or not run.history else run.history[-1].lower_bound
    with np.errstate(all="ignore"):
        suggestions = [2 * np.log(known.col) for known in (run.start, optimum) if known is not None]
    reserve = _VERDICT_TIME * (run.time_limit or 0)
    limit = max(_STEPS_PER_ROW * problem.size, _LEAST_LIMIT)
    trials = IterationCounter(
        problem.operator, reduction.baseline, limit, partial(run.out_of_time, -reserve)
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
            verdict = search.select()
        except OutOfTimeError:
            verdict, reason = None, run.exhausted()
        logs = search.baseline if verdict is None else verdict.logs
        col = np.exp(logs / 2)
        answer = Candidate(
            col,
            col,
            optimum.certificate if optimum else None,
            spectrum=_spectrum(problem, logs, run),
            method="trials",
        )
    if verdict is None:
        return Outcome(answer, False, f"not converged: {reason} before the trials ended")
    if verdict.iterations >= limit:
        reason = f"CG did not reach its tolerance in {limit} iterations"
    summary = _summary(verdict, "Jacobi" if run.cap is None else "Jacobi within max_spread")
    status = f"not converged: {reason}; {summary}" if reason else f"converged: {summary}"
    return Outcome(answer, not reason, status, verdict.iterations, verdict.baseline_iterations)


def _optimum(reduction: Reduction, method: str, run: Run) -> Candidate | None:
    """What the method makes of the condition number, on a part of the budget."""
    maxiter, time_limit = run.maxiter, run.time_limit
    rounds = [] if maxiter is None else [maxiter // 2]
    if method == "auto":
        if isinstance(reduction.problem, SemidefiniteProblem):
            return None
        method, rounds = "low-rank", [*rounds, _ROUNDS_OF_AUTO]
    run.maxiter = min(rounds, default=None)
    run.time_limit = None if time_limit is None else _OPTIMUM_TIME * time_limit
    try:
        return reduction.solve(method, run)
    finally:
        run.maxiter, run.time_limit = maxiter, time_limit


def _within_cap(logs: Array, problem: OperatorProblem, run: Run) -> Array:
    """The user's scales clipped to the widest window allowed, around the middle of their range."""
    if run.cap is None:
        return logs
    units = np.log(run.cap.col)
    scales, half = logs / 2 + units, log(run.cap.limit) / 2
    low = problem.processes.min(float(scales.min(initial=np.inf)))
    high = problem.processes.max(float(scales.max(initial=-np.inf)))
    middle = (low + high) / 2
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


def _summary(verdict: Selection, baseline: str) -> str:
    if verdict.iterations == verdict.baseline_iterations:
        return f"no scaling that was tried takes fewer CG iterations than {baseline}"
    saved = 1 - verdict.iterations / verdict.baseline_iterations
    return f"{100 * saved:.2g}% fewer CG iterations than {baseline} in the last trial"
