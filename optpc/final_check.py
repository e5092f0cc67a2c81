"""From a method's answer to a `Scaling`: measure it, recheck its proof, and say how it went."""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np

from optpc import methods, validation
from optpc.certificate import MIRRORED
from optpc.iterations.objective import Outcome
from optpc.linalg.arrays import Array
from optpc.linalg.threads import single_blas_thread
from optpc.methods.support.run import CAPPED, ROUNDING, STALLED, Candidate, Run
from optpc.options import Options
from optpc.problem import OperatorProblem, Problem
from optpc.reductions import spread
from optpc.reductions.base import Reduction
from optpc.scaling import Scaling, percent


def _measured(problem: Problem, candidate: Candidate, to_beat: float) -> Candidate:
    """The candidate with its spectrum, which need not be converged if it is beaten."""
    if candidate.spectrum is not None:
        return candidate
    if isinstance(problem, OperatorProblem) and to_beat < inf:
        with single_blas_thread():
            spectrum = problem.measure(candidate.col, give_up_above=to_beat)
    else:
        spectrum = problem.spectrum(candidate.row, candidate.col)
    return replace(candidate, spectrum=spectrum)


def best_of(reduction: Reduction, answer: Candidate, run: Run, heuristic: bool) -> Candidate:
    """The best of the answer, the start and the baseline, each within the cap and measured."""
    problem = reduction.problem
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
        for allowed in spread.within_cap(rival, problem, run.cap):
            candidate = _measured(
                problem, allowed if heuristic else reduction.settle(allowed), least
            )
            assert candidate.spectrum is not None
            if best is None or candidate.spectrum.cond < least:
                best, least = candidate, candidate.spectrum.cond
    assert best is not None
    if reason in ("", ROUNDING, STALLED) and any(
        spread.binds(candidate, problem, run.cap) for candidate in (best, answer if sound else best)
    ):
        reason = CAPPED
    return replace(best, certificate=answer.certificate, reason=reason, method=answer.method)


def _user_scales(reduction: Reduction, answer: Candidate, run: Run) -> tuple[Array, Array]:
    """The row and column scales of the user's matrix, for a largest singular value of one."""
    problem = reduction.problem
    assert answer.spectrum is not None
    largest = answer.spectrum.largest
    share = {"symmetric": 0.5, "right": 0, "left": 1, "both": 0.5}[problem.side]
    inner = Candidate(answer.row / largest**share, answer.col / largest ** (1 - share))
    with np.errstate(over="ignore"):
        outer = reduction.outward(inner)
    if run.cap is not None:
        outer = spread.enforce(outer, inner, reduction, run.cap)
    scales = np.concatenate([outer.row, outer.col])
    if problem.processes.any(not (np.isfinite(scales).all() and (scales > 0).all())):
        raise ValueError(validation.OUT_OF_RANGE)
    # One number in memory, however many rows the data have.
    row = outer.row if reduction.stands_for is None else np.broadcast_to(1.0, reduction.stands_for)
    return (outer.col, row) if reduction.mirrored else (row, outer.col)


def _status(reduction: Reduction, answer: Candidate, gap: float, options: Options) -> str:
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
    return _with_remarks(verdict, reduction, answer, options)


def _with_remarks(verdict: str, reduction: Reduction, answer: Candidate, options: Options) -> str:
    assert answer.spectrum is not None
    remarks = [verdict]
    if not answer.spectrum.converged:
        remarks.append("cond is only an estimate from below")
    if reduction.caveat:
        remarks.append(reduction.caveat)
    if reduction.sampled:
        remarks.append(
            f"the figures describe a sample of {reduction.sampled:,} of {reduction.stands_for:,} "
            f"{'columns' if reduction.mirrored else 'rows'}, and optpc.verify gives the whole's"
        )
    if reduction.shift:
        gram = {"right": "Aᴴ A", "left": "A Aᴴ"}.get(options.side, "A")
        remarks.append(f"the figures describe the shifted matrix, {gram} + {reduction.shift:.3g} I")
    return "; ".join(remarks)


def conclude(reduction: Reduction, answer: Candidate, options: Options, run: Run) -> Scaling:
    spectrum = answer.spectrum
    assert spectrum is not None
    certificate, bound = reduction.proof(answer, run)
    bound = max(1.0, min(bound / (1 + reduction.problem.rounding(bound)), spectrum.cond))
    cond = max(1.0, spectrum.cond)
    gap = cond / bound - 1
    row, col = _user_scales(reduction, answer, run)
    return Scaling(
        side=MIRRORED[reduction.side] if reduction.mirrored else reduction.side,
        row=row,
        col=col,
        cond=cond,
        cond_baseline=max(1.0, reduction.cond_baseline),
        cond_before=reduction.cond_before(answer),
        lower_bound=bound,
        certificate=certificate,
        converged=bool(spectrum.converged and gap <= options.rtol),
        status=_status(reduction, answer, gap, options),
        method=answer.method or options.method,
        iterations=len(run.history),
        seconds=run.seconds,
        history=tuple(run.history),
        rank=reduction.rank,
        shift=reduction.shift,
        sampled=reduction.sampled,
    )


def conclude_trials(reduction: Reduction, outcome: Outcome, options: Options, run: Run) -> Scaling:
    """The same figures, but a gap is no failure where the condition number was not the goal."""
    verdict = outcome.status
    if spread.binds(outcome.answer, reduction.problem, run.cap):
        verdict += f"; {CAPPED}"
    return replace(
        conclude(reduction, outcome.answer, options, run),
        objective="iterations",
        converged=outcome.converged,
        status=_with_remarks(verdict, reduction, outcome.answer, options),
        cg_iterations=outcome.iterations,
        cg_iterations_baseline=outcome.baseline_iterations,
    )
