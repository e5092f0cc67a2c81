"""`optimal_scaling`: check the input, choose a method, and verify what it finds."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any

import numpy as np

from optpc import methods
from optpc.cache import cached
from optpc.certificate import Side
from optpc.errors import warn
from optpc.final_check import best_of, conclude, conclude_trials
from optpc.iterations.objective import fewest_iterations
from optpc.iterations.probes import Adjoint, adjoint_of
from optpc.linalg.operators import ALONE, Processes
from optpc.methods.support.run import Run, SpreadCap
from optpc.options import Objective, Options, reject_unknown
from optpc.reductions import reduce
from optpc.reductions.base import Reduction
from optpc.reductions.start import as_start
from optpc.scaling import Scaling, Step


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
            scaling = conclude_trials(reduction, outcome, options, run)
        else:
            answer = best_of(reduction, reduction.solve(options.method, run), run, heuristic)
            scaling = conclude(reduction, answer, options, run)
    finally:
        if bar is not None:
            bar.close(converged=scaling is not None and scaling.converged)
    if not (scaling.converged or heuristic):
        warn(f"{scaling.status}. The best scaling found is returned.")
    elif reduction.caveat:
        warn(f"{reduction.caveat}.")
    return scaling
