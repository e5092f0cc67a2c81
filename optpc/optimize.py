"""`optimal_scaling`: check the input, reduce it, solve the problem, and prove the answer."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any, Literal, cast

import numpy as np

from optpc import methods
from optpc.block_optimum import BlockSpace, optimal_blocks
from optpc.cache import cached
from optpc.certificate import SIDES, Side
from optpc.errors import warn
from optpc.final_check import best_of, proven_scaling, scaling_from_trials
from optpc.jacobi_trial import jacobi_if_quicker
from optpc.linalg.threads import single_blas_thread
from optpc.matrices import Matrix, StoredMatrix, as_matrix
from optpc.matrices.row_stream import RowStream
from optpc.methods.iterations.objective import fewest_iterations
from optpc.methods.support.run import Run, SpreadCap
from optpc.options import Objective, Options, Purpose, reject_unknown, require_choice
from optpc.reductions import read, reduce
from optpc.reductions.keywords.rhs import right_hand_sides
from optpc.reductions.keywords.start import as_start
from optpc.reductions.posing.reduced import Reduced
from optpc.scaling import Scaling, Step
from optpc.side_choice import scale_on_suitable_side


def optimal_scaling(
    A: Any,
    side: Side | Literal["auto"] = "symmetric",
    *,
    blocks: Any = None,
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
    side : {"symmetric", "right", "left", "both", "auto"}
        "symmetric" scales the rows and columns of a Hermitian positive definite A alike.
        "right" scales the columns, "left" the rows, and "both" each on its own. For a
        Hermitian A, "both" too gives equal `row` and `col`. "auto" chooses the side that suits
        A, and the result's `status` says why.
    blocks : int or array of int, optional
        Find a block-diagonal scaling instead: the size of the largest block, for strongly
        coupled unknowns to be grouped by, or a label for each unknown. The unknowns are the
        columns, or for "left" the rows. The result has `left` and `right`, and no `row` or `col`.
        `method` is then "low-rank", or "jacobi" for block Jacobi. Not for "both" or `max_spread`.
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
        For "symmetric" or "right", a vector or columns that A maps to zero. They save the search
        for the null space, if they span it.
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

    See Also
    --------
    OptimalPreconditioner, LeastSquaresPreconditioner : The scaling as SciPy's ``M=``.
    verify : Recompute what a scaling claims.

    References
    ----------
    Z. Qu, W. Gao, O. Hinder, Y. Ye and Z. Zhou, "Optimal Diagonal Preconditioning",
    arXiv:2209.00809.

    Examples
    --------
    >>> import optpc
    >>> scaling = optpc.optimal_scaling([[4.0, 1.0], [1.0, 1.0]])
    >>> round(scaling.cond, 6), scaling.converged
    (3.0, True)
    """
    # Every named parameter but A is a field of Options.
    keywords = {name: value for name, value in locals().items() if name not in ("A", "side")}
    return scale_by_keywords(A, side, keywords.pop("unknown") | keywords, "scaling")


def scale_by_keywords(A: Any, side: str, keywords: dict[str, Any], purpose: Purpose) -> Scaling:
    """`optimal_scaling`, for a caller that says what a side of "auto" is to be chosen for."""
    reject_unknown(keywords)
    require_choice("side", side, (*SIDES, "auto"))
    options = Options(side="symmetric" if side == "auto" else cast(Side, side), **keywords)
    matrix = as_matrix(A, one_pass=True)
    if side != "auto":
        return cached_scaling(matrix, options)
    # The shape of a stream is not known before it is read, but only tall data comes that way.
    shape = (2, 1) if isinstance(matrix, RowStream) else matrix.shape
    return scale_on_suitable_side(shape, options, partial(cached_scaling, matrix), purpose)


def cached_scaling(A: Matrix, options: Options) -> Scaling:
    content = A.given if isinstance(A, StoredMatrix) else A
    return cached(lambda: optimize(A, options), content, options)


def optimize(A: Matrix, options: Options) -> Scaling:
    """`optimal_scaling` without the cache. With several processes, this one's rows of it."""
    run = Run(
        rtol=options.rtol,
        rng=A.processes.generator(options.generator()),
        maxiter=options.maxiter,
        time_limit=options.time_limit,
        hurried=options.chosen_for is not None,
        observers=[options.callback] if options.callback else [],
        processes=A.processes,
    )
    if not options.progress:
        return _reduce_solve_prove(A, options, run)
    from optpc.progress import ProgressBar

    run.observers.append(bar := ProgressBar(options.rtol))
    scaling = None
    try:
        scaling = _reduce_solve_prove(A, options, run)
    finally:
        bar.close(converged=scaling is not None and scaling.converged)
    return scaling


def _reduce_solve_prove(A: Matrix, options: Options, run: Run) -> Scaling:
    chain = read(A, options, run)
    is_baseline = options.objective == "condition" and methods.METHODS[options.method].heuristic
    if options.blocks is None:
        reduced = reduce(chain, options, run)
        scaling = _optimal_diagonal(reduced, options, run, is_baseline=is_baseline)
    else:
        space = BlockSpace(chain, options, run)
        reduced, scaling = space.reduced, optimal_blocks(space, options, run)

    if not (scaling.converged or is_baseline):
        warn(f"{scaling.status}. The best scaling found is returned.")
    elif reduced.caveat:
        warn(f"{reduced.caveat}.")
    return scaling


def _optimal_diagonal(
    reduced: Reduced, options: Options, run: Run, *, is_baseline: bool
) -> Scaling:
    run.units = reduced.units
    if options.spread_limit < inf:
        run.cap = SpreadCap(options.spread_limit, *reduced.units)
    if options.start is not None:
        run.start = as_start(options.start, options.side, reduced)
    if options.objective == "iterations":
        with single_blas_thread():
            probes = right_hand_sides(reduced, options, run.rng)
        outcome = fewest_iterations(reduced.problem, probes, reduced.solve, options.method, run)
        return scaling_from_trials(reduced, outcome, options, run)
    answer = best_of(reduced, reduced.solve(options.method, run), run, is_baseline)
    may_yield = options.method == "auto" and run.cap is None and reduced.chain.source.has_entries
    if options.chosen_for == "solving" and options.side == "both" and may_yield:
        answer = jacobi_if_quicker(reduced, answer, run)
    return proven_scaling(reduced, answer, options, run)
