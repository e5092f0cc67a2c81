"""From a method's answer to a `Scaling`: measure it, recheck its proof, and say how it went."""

from __future__ import annotations

from dataclasses import replace
from math import inf
from typing import Any, cast

import numpy as np

from optpc import methods
from optpc.certificate import MIRRORED
from optpc.matrices import StoredMatrix
from optpc.methods.iterations.objective import Outcome
from optpc.methods.support.run import CAPPED, ROUNDING, STALLED, Candidate, Run
from optpc.options import Options
from optpc.problem import OperatorProblem, Problem
from optpc.reductions.baseline import require_in_range
from optpc.reductions.keywords import max_spread
from optpc.reductions.posing.reduced import Reduced
from optpc.reductions.shift import shifted
from optpc.rounding import rigorous_bound
from optpc.scaling import ESTIMATED, Scaling, percent

# A loss of this share of rtol is not worth extended precision.
_NEGLIGIBLE = 1e-4


def _measured(problem: Problem, candidate: Candidate, to_beat: float) -> Candidate:
    """The candidate with its spectrum, which need not be converged if it is beaten."""
    if candidate.spectrum is not None:
        return candidate
    if isinstance(problem, OperatorProblem) and to_beat < inf:
        with problem.single_blas_thread():
            spectrum = problem.measure(candidate.col, give_up_above=to_beat)
    else:
        spectrum = problem.spectrum(candidate.row, candidate.col)
    return replace(candidate, spectrum=spectrum)


def best_of(reduced: Reduced, answer: Candidate, run: Run, heuristic: bool) -> Candidate:
    """The best of the answer, the start and the baseline, each within the cap and measured."""
    problem = reduced.problem
    m, n = problem.shape
    sound = all(np.isfinite(s).all() and (s > 0).all() for s in (answer.row, answer.col))
    sound = not problem.processes.any(not sound)
    rivals = [answer] if sound else []
    if not (heuristic and rivals):
        if run.start is not None:
            rivals.append(run.start)
        rivals.append(Candidate(np.ones(m), np.ones(n), spectrum=problem.baseline))
    # What is already measured goes first, so that the others can be given up early.
    rivals.sort(key=lambda rival: rival.spectrum is None)
    best, least, reason = None, inf, answer.reason
    for rival in rivals:
        for allowed in max_spread.within_cap(rival, problem, run.cap):
            candidate = _measured(problem, allowed if heuristic else reduced.settle(allowed), least)
            assert candidate.spectrum is not None
            if best is None or candidate.spectrum.cond < least:
                best, least = candidate, candidate.spectrum.cond
    assert best is not None
    if reason in ("", ROUNDING, STALLED) and any(
        max_spread.binds(candidate, problem, run.cap)
        for candidate in (best, answer if sound else best)
    ):
        reason = CAPPED
    return replace(best, certificate=answer.certificate, reason=reason, method=answer.method)


def for_the_user(reduced: Reduced, answer: Candidate, options: Options, run: Run) -> Candidate:
    """The answer for the user's matrix, scaled to a largest singular value of one."""
    assert answer.spectrum is not None
    largest = answer.spectrum.largest
    share = {"symmetric": 0.5, "right": 0, "left": 1, "both": 0.5}[reduced.problem.side]
    inner = replace(
        answer, row=answer.row / largest**share, col=answer.col / largest ** (1 - share)
    )
    with np.errstate(over="ignore"):
        outer = reduced.outward(inner)
    if run.cap is not None:
        outer = max_spread.enforce(outer, inner, options.side, reduced, run.cap)
    for name in max_spread.free_scales(options.side):
        require_in_range(getattr(outer, name), run.processes)
    return outer


def _status(reduced: Reduced, answer: Candidate, gap: float, options: Options) -> str:
    assert answer.spectrum is not None
    reason = answer.reason or ROUNDING
    if answer.spectrum.converged and gap <= options.rtol:
        verdict = f"converged: proven within {percent(gap)} of the optimum"
    elif methods.METHODS[options.method].heuristic:
        verdict = f'"{options.method}" is a baseline, and proves nothing of the optimum'
    elif answer.certificate is None:
        verdict = f"not converged: {reason}, and no bound is proven"
    else:
        verdict = (
            f"not converged: {reason}, at a proven gap of {100 * gap:.3g}% "
            f"where rtol asks for {100 * options.rtol:.3g}%"
        )
    if reason == CAPPED and CAPPED not in verdict:
        verdict += f"; {CAPPED}"
    return _with_remarks(verdict, reduced, answer)


def _with_remarks(verdict: str, reduced: Reduced, answer: Candidate) -> str:
    assert answer.spectrum is not None
    estimate = "" if answer.spectrum.converged else ESTIMATED
    remarks = [verdict, estimate, reduced.caveat, *(step.remark for step in reduced.chain.steps)]
    return "; ".join(filter(None, remarks))


def figures(
    reduced: Reduced, answer: Candidate, bound: float, options: Options, run: Run
) -> dict[str, Any]:
    """The fields of a `Scaling` other than its arrays, for a measured answer and a proven bound."""
    spectrum = answer.spectrum
    assert spectrum is not None
    cond, bound = max(1.0, spectrum.cond), max(1.0, min(bound, spectrum.cond))
    gap = cond / bound - 1
    return {
        "side": options.side,
        "cond": cond,
        "cond_baseline": max(1.0, reduced.cond_baseline),
        "cond_before": reduced.cond_before(answer),
        "lower_bound": bound,
        "converged": bool(spectrum.converged and gap <= options.rtol),
        "status": _status(reduced, answer, gap, options),
        "method": answer.method or options.method,
        "iterations": len(run.history),
        "seconds": run.seconds,
        "history": tuple(run.history),
        "rank": reduced.rank,
        "shift": reduced.chain.shift,
        "sampled": reduced.chain.sampled,
        "phases": reduced.chain.phases,
    }


def trial_figures(reduced: Reduced, outcome: Outcome) -> dict[str, Any]:
    """The fields that differ after trials: a gap is no failure where the cond was not the goal."""
    return {
        "objective": "iterations",
        "converged": outcome.converged,
        "status": _with_remarks(outcome.status, reduced, outcome.answer),
        "cg_iterations": outcome.iterations,
        "cg_iterations_baseline": outcome.baseline_iterations,
    }


def _less_rounding(reduced: Reduced, result: Candidate, bound: float, options: Options) -> float:
    """The bound that holds in exact arithmetic, given the one that was computed for the problem."""
    chain, problem, side = reduced.chain, reduced.problem, options.side
    if not isinstance(A := chain.described, StoredMatrix) or reduced.rank != problem.size:
        # Without entries, or with a rank that rests on a tolerance, an estimate must do.
        return bound / (1 + problem.rounding(max(bound, problem.baseline.cond)))
    bound /= 1 + problem.rounding(bound)
    if result.certificate is None or bound <= 1:
        return bound
    if result.in_range:
        A, side = A.adjoint, MIRRORED[side]
    A = cast(StoredMatrix, shifted(A, chain.shift, gram=side != "symmetric"))
    enough = bound * (1 - _NEGLIGIBLE * min(options.rtol, 1))
    return min(bound, rigorous_bound(A, side, result.certificate, enough))


def proven_scaling(reduced: Reduced, answer: Candidate, options: Options, run: Run) -> Scaling:
    with reduced.problem.single_blas_thread():
        proven, bound = (answer, 1.0) if answer.certificate is None else reduced.prove(answer, run)
        result = for_the_user(reduced, proven, options, run)
        bound = _less_rounding(reduced, result, bound, options)
        fields = figures(reduced, answer, bound, options, run)
    return Scaling(row=result.row, col=result.col, certificate=result.certificate, **fields)


def scaling_from_trials(reduced: Reduced, outcome: Outcome, options: Options, run: Run) -> Scaling:
    if max_spread.binds(outcome.answer, reduced.problem, run.cap):
        outcome = replace(outcome, status=f"{outcome.status}; {CAPPED}")
    scaling = proven_scaling(reduced, outcome.answer, options, run)
    return replace(scaling, **trial_figures(reduced, outcome))
