"""`optimal_scaling`: check the input, choose a method, and verify what it finds."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

import numpy as np

from optpc import methods, validation
from optpc.cache import cached
from optpc.certificate import MIRRORED, Side
from optpc.errors import warn
from optpc.iterations.objective import Outcome, fewest_iterations
from optpc.iterations.probes import Adjoint, adjoint_of
from optpc.linalg.blocks import Array
from optpc.linalg.operators import ALONE, Processes
from optpc.linalg.threads import single_blas_thread
from optpc.methods.run import CAPPED, ROUNDING, STALLED, Candidate, Run, SpreadCap
from optpc.options import Objective, Options, reject_unknown
from optpc.problem import OperatorProblem, Problem
from optpc.reductions import reduce, spread
from optpc.reductions.base import Reduction
from optpc.reductions.start import as_start
from optpc.scaling import Scaling, Step, percent


def optimal_scaling(
    A: Any,
    side: Side = "symmetric",
    *,
    rtol: float = 1e-2,
    objective: Objective = "condition",
    rhs: Any = None,
    method: str = "auto",
    shift: float | str | None = None,
    nullspace: Any = None,
    max_spread: float | None = None,
    diagonal: Any = None,
    inverse: Any = None,
    sample: int | float | str | None = None,
    start: Any = None,
    maxiter: int | None = None,
    time_limit: float | None = None,
    rng: int | np.random.Generator | None = 0,
    callback: Callable[[Step], object] | None = None,
    progress: bool = False,
    cache: bool | str | os.PathLike[str] | None = None,
    **unknown: Any,
) -> Scaling:
    """Find the diagonal scaling of A with the lowest condition number, and prove it.

    Parameters
    ----------
    A : array, sparse matrix, LinearOperator, or iterable of row blocks
        Real or complex. Never modified. Row blocks are for side="right", and are read once.
    side : {"symmetric", "right", "left", "both"}
        "symmetric" scales the rows and columns of a Hermitian positive definite A alike.
        "right" scales the columns, "left" the rows, and "both" each on its own. For a
        Hermitian A, "both" too gives equal `row` and `col`.
    rtol : float
        Stop once ``cond <= (1 + rtol) * lower_bound``.
    objective : {"condition", "iterations"}
        "iterations" seeks instead the fewest CG iterations (on the normal equations, for least
        squares) by trial, and never takes more than Jacobi on the trial's right-hand sides.
        The lowest condition number is then only one of the candidates.
    rhs : array, optional
        For "iterations", a typical right-hand side, or several as columns. Gaussian by default.
    method : str
        "auto", "low-rank", "interior-point", a method of the paper, or a baseline such as
        "jacobi" or "ruiz". A baseline's scales come back as they are, without a proof.
    shift : float or "auto", optional
        Scale M + shift I, where M is A ("symmetric"), Aᴴ A ("right") or A Aᴴ ("left").
        "auto" is the least shift that keeps its condition number within 1e8.
    nullspace : array, optional
        For a semidefinite A, a vector or columns that span its null space.
    max_spread : float, optional
        On each side, the largest scale is at most this many times the smallest.
    diagonal : array, optional
        For a LinearOperator, the diagonal of M (see `shift`). Without it, it is estimated.
    inverse : LinearOperator, matrix or callable, optional
        A positive definite approximation of inv(M), such as a multigrid cycle. It takes the
        place of a factorisation, where the lowest eigenvalues are slow to find.
    sample : int, float or "auto", optional
        Use only this many rows, or this fraction, of a tall A ("right"); or columns of a wide
        one ("left"). The figures then describe the sample, and `verify` gives the whole's.
    start : Scaling, array or (row, col), optional
        A warm start: the result for a similar matrix, or its scales. The result is no worse.
    maxiter, time_limit : optional
        The most rounds, and the most seconds. When either runs out, the best scaling so far
        comes back with a `ScalingWarning`. It is never worse than the baseline.
    rng : int or numpy.random.Generator
        The seed. With the default, the same input gives the same result.
    callback : callable, optional
        Called after each round with a named tuple (iteration, cond, lower_bound, seconds).
        It may raise `StopIteration` to end the run.
    progress : bool
        Show a progress bar on standard error.
    cache : path or bool, optional
        A folder, or True for the platform's cache folder. A result is found there again by the
        entries of A and the options. A hit repeats the warnings, but calls no `callback`.

    Returns
    -------
    Scaling
        For a rank-deficient A it describes the nonzero singular values, and comes with a
        `ScalingWarning`.

    Examples
    --------
    >>> import optpc
    >>> scaling = optpc.optimal_scaling([[4.0, 1.0], [1.0, 1.0]])
    >>> round(scaling.cond, 6), scaling.converged
    (3.0, True)
    """
    reject_unknown(unknown)
    options = Options(
        side=side,
        rtol=rtol,
        objective=objective,
        rhs=rhs,
        method=method,
        shift=shift,
        nullspace=nullspace,
        max_spread=max_spread,
        diagonal=diagonal,
        inverse=inverse,
        sample=sample,
        start=start,
        maxiter=maxiter,
        time_limit=time_limit,
        rng=rng,
        callback=callback,
        progress=progress,
        cache=cache,
    )
    return cached(
        lambda: optimize(partial(reduce, A, options), options, adjoint=adjoint_of(A)), A, options
    )


def optimize(
    reduce: Callable[[Run], Reduction],
    options: Options,
    processes: Processes = ALONE,
    *,
    adjoint: Adjoint | None = None,
) -> Scaling:
    """The scaling of whatever `reduce` poses. With several processes, its local rows.

    `adjoint` multiplies a vector by Aᴴ, for the trials of least squares. The cache is the
    caller's business, as only the caller knows the matrix's content.
    """
    run = Run(
        rtol=options.rtol,
        rng=options.generator(),
        maxiter=options.maxiter,
        time_limit=options.time_limit,
        observers=[options.callback] if options.callback else [],
        processes=processes,
    )
    bar, scaling = None, None
    if options.progress:
        from optpc.progress import ProgressBar

        run.observers.append(bar := ProgressBar(options.rtol))
    by_trial = options.objective == "iterations"
    heuristic = methods.METHODS[options.method].heuristic and not by_trial
    try:
        reduction = reduce(run)
        run.units = reduction.units
        if options.max_spread is not None and options.max_spread < inf:
            run.cap = SpreadCap(float(options.max_spread), *reduction.units)
        if options.start is not None:
            run.start = as_start(options.start, reduction)
        if by_trial:
            outcome = fewest_iterations(reduction, options, run, adjoint)
            scaling = _conclude_trials(reduction, outcome, options, run)
        else:
            answer = _best(reduction, reduction.solve(options.method, run), run, heuristic)
            scaling = _conclude(reduction, answer, options, run)
    finally:
        if bar is not None:
            bar.close(converged=scaling is not None and scaling.converged)
    if not (scaling.converged or heuristic):
        warn(f"{scaling.status}. The best scaling found is returned.")
    elif reduction.caveat:
        warn(f"{reduction.caveat}.")
    return scaling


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


def _best(reduction: Reduction, answer: Candidate, run: Run, heuristic: bool) -> Candidate:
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


def _conclude(reduction: Reduction, answer: Candidate, options: Options, run: Run) -> Scaling:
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


def _conclude_trials(reduction: Reduction, outcome: Outcome, options: Options, run: Run) -> Scaling:
    """The same figures, but a gap is no failure where the condition number was not the goal."""
    verdict = outcome.status
    if spread.binds(outcome.answer, reduction.problem, run.cap):
        verdict += f"; {CAPPED}"
    return replace(
        _conclude(reduction, outcome.answer, options, run),
        objective="iterations",
        converged=outcome.converged,
        status=_with_remarks(verdict, reduction, outcome.answer, options),
        cg_iterations=outcome.iterations,
        cg_iterations_baseline=outcome.baseline_iterations,
    )
