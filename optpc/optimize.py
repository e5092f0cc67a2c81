"""`optimal_scaling`: check the input, choose a method, and verify what it finds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from optpc import methods
from optpc.certificate import Side
from optpc.errors import warn
from optpc.linalg.operators import ALONE, Processes
from optpc.methods.run import ROUNDING, Candidate, Run
from optpc.options import Options, reject_unknown
from optpc.problem import Problem
from optpc.reductions import reduce
from optpc.reductions.base import Reduction
from optpc.scaling import Scaling, Step


def optimal_scaling(
    A: Any,
    side: Side = "symmetric",
    *,
    rtol: float = 1e-2,
    method: str = "auto",
    start: Any = None,
    maxiter: int | None = None,
    time_limit: float | None = None,
    rng: int | np.random.Generator | None = 0,
    callback: Callable[[Step], object] | None = None,
    progress: bool = False,
    **unknown: Any,
) -> Scaling:
    """Find the diagonal scaling of A with the lowest condition number, and prove it.

    Parameters
    ----------
    A : array or sparse matrix
        Real or complex. Never modified.
    side : {"symmetric", "right"}
        "symmetric" scales the rows and columns of a Hermitian positive definite A alike.
        "right" scales the columns.
    rtol : float
        Stop once ``cond <= (1 + rtol) * lower_bound``.
    method : str
        "auto", "low-rank" or "interior-point".
    start : Scaling or array, optional
        A warm start: the result for a similar matrix, or its scales.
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
        method=method,
        start=start,
        maxiter=maxiter,
        time_limit=time_limit,
        rng=rng,
        callback=callback,
        progress=progress,
    )
    return optimize(partial(reduce, A, options), options)


def optimize(
    reduce: Callable[[Run], Reduction], options: Options, processes: Processes = ALONE
) -> Scaling:
    """The scaling of whatever `reduce` poses. With several processes, its local rows."""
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
    try:
        reduction = reduce(run)
        method = methods.choose(options.method, reduction.problem)
        if options.start is not None:
            run.start = reduction.inward(_as_start(options.start, reduction))
        scaling = _conclude(reduction, method.solve(reduction.problem, run), options, run)
    finally:
        if bar is not None:
            bar.close(converged=scaling is not None and scaling.converged)
    if not scaling.converged:
        warn(f"{scaling.status}. The best scaling found is returned.")
    return scaling


def _as_start(start: Any, reduction: Reduction) -> Candidate:
    m, n = reduction.shape
    if isinstance(start, Scaling):
        same_proof = start.side == reduction.side
        candidate = Candidate(start.row, start.col, start.certificate if same_proof else None)
    else:
        try:
            col = np.asarray(start, dtype=float)
        except (TypeError, ValueError):
            raise TypeError("start= takes a Scaling, or a vector of positive scales.") from None
        candidate = Candidate(np.ones(m), col)
    if candidate.col.shape != (n,):
        raise ValueError(
            f"start= has column scales of the shape {candidate.col.shape}, and A has {n} columns. "
            "Start from the scaling of a matrix of the same size."
        )
    if not (np.isfinite(candidate.col).all() and (candidate.col > 0).all()):
        raise ValueError("start= has a scale that is not finite and positive. Pass one that is.")
    return candidate


def _checked(problem: Problem, answer: Candidate) -> Candidate:
    """The answer with its measured spectrum, or the baseline if that is better."""
    sound = all(np.isfinite(s).all() and (s > 0).all() for s in (answer.row, answer.col))
    if not problem.processes.any(not sound):
        spectrum = answer.spectrum or problem.spectrum(answer.row, answer.col)
        if spectrum.cond <= problem.baseline.cond:
            return replace(answer, spectrum=spectrum)
    m, n = problem.shape
    return replace(answer, row=np.ones(m), col=np.ones(n), spectrum=problem.baseline)


def _normalized(problem: Problem, answer: Candidate, largest: float) -> Candidate:
    """The same scaling, with a largest singular value of one."""
    shares = {"symmetric": (0.5, 0.5), "right": (0, 1), "left": (1, 0), "both": (0.5, 0.5)}
    row_share, col_share = shares[problem.side]
    return replace(answer, row=answer.row / largest**row_share, col=answer.col / largest**col_share)


def _conclude(reduction: Reduction, answer: Candidate, options: Options, run: Run) -> Scaling:
    problem = reduction.problem
    answer = _checked(problem, answer)
    spectrum = answer.spectrum
    assert spectrum is not None
    bound = problem.bound(answer.certificate) if answer.certificate else 1.0
    bound = max(1.0, min(bound / (1 + problem.rounding(bound)), spectrum.cond))
    gap = spectrum.cond / bound - 1
    converged = spectrum.converged and gap <= run.rtol
    if converged:
        status = f"converged: proven within {100 * gap:.2g}% of the optimum"
    elif spectrum.converged:
        status = (
            f"not converged: {answer.reason or ROUNDING}, at a proven gap of {100 * gap:.3g}% "
            f"where rtol asks for {100 * run.rtol:.3g}%"
        )
    else:
        status = f"not converged: {answer.reason}, and cond is only an estimate from below"
    result = reduction.outward(_normalized(problem, answer, spectrum.largest))
    return Scaling(
        side=reduction.side,
        row=result.row,
        col=result.col,
        cond=spectrum.cond,
        cond_baseline=problem.baseline.cond,
        cond_before=reduction.cond_before(answer),
        lower_bound=bound,
        certificate=result.certificate,
        converged=converged,
        status=status,
        method=answer.method or options.method,
        iterations=len(run.history),
        seconds=run.seconds,
        history=tuple(run.history),
    )
