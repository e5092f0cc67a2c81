"""`Solver` for whatever matrix a file holds, a square one that is not definite included."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from optpc.cli.matrices import may_be_definite
from optpc.errors import NotPositiveDefiniteError, held_warnings, warn
from optpc.linalg.arrays import Array, DenseOrSparse, norms
from optpc.matrices import from_entries
from optpc.scaling import Scaling
from optpc.solvers.solution import Solution
from optpc.solvers.solver import Solver

_MOST_PASSES = 6


def solve_as_suits(
    A: DenseOrSparse,
    B: Array,
    scaling: Scaling | str,
    least_squares: bool,
    damp: float,
    settings: dict[str, Any],
) -> tuple[str, Solution]:
    """The problem that was solved, in words, and its solution, timed with the set-up."""
    began, (m, n) = time.perf_counter(), A.shape
    side = scaling.side if isinstance(scaling, Scaling) else None
    solution = None
    if m != n or least_squares or damp:
        solver = Solver(A, scaling, least_squares=True, damp=damp)
        problem = "damped least squares" if damp else "least squares" if m >= n else "shortest x"
        solution = solver.solve(B, **settings)
    elif side in (None, "symmetric") and A.diagonal().all():
        # A negative definite A, as Laplacians often are, is negated so that CG applies.
        matrix, rhs = (-A, -B) if A.diagonal()[0].real < 0 else (A, B)
        problem = "A x = b"
        if may_be_definite(matrix):
            with suppress(NotPositiveDefiniteError):
                solution = Solver(matrix, scaling).solve(rhs, **settings)
    if solution is None:
        problem = "A x = b by the normal equations"
        solution = _refined(A, B, scaling, settings)
    return problem, replace(solution, seconds=time.perf_counter() - began)


def _refined(
    A: DenseOrSparse, B: Array, scaling: Scaling | str, settings: dict[str, Any]
) -> Solution:
    """Iterative refinement, as the normal equations can converge while b − A x is still large."""
    row, weighted = np.ones(len(B)), A
    if isinstance(scaling, Scaling) and scaling.side != "right":
        # Solver scales only columns. A square system keeps its solution when its rows are scaled.
        weighted = from_entries(A).scaled(scaling.row, None).entries
        row, scaling = scaling.row, replace(scaling, side="right", row=row, certificate=None)
    solver = Solver(weighted, scaling, least_squares=True)
    sizes = norms(B)
    wanted = np.maximum(settings["rtol"] * sizes, settings["atol"])
    x = np.zeros(B.shape, np.result_type(A.dtype, B.dtype))
    residual, iterations = sizes.copy(), np.zeros(len(sizes), int)
    pending, limit, methods = np.flatnonzero(residual > wanted), settings["maxiter"], {}
    for _ in range(_MOST_PASSES):
        left = None if limit is None else limit - int(iterations[pending].max(initial=0))
        if not len(pending) or left == 0:
            break
        with held_warnings():
            step = solver.solve(
                row[:, None] * (B[:, pending] - A @ x[:, pending]),
                **{**settings, "atol": 0.0, "maxiter": left},
            )
        methods.update(dict.fromkeys(step.method.split("+")))
        iterations[pending] += step.iterations
        trial = x[:, pending] + step.x
        before, after = residual[pending], norms(B[:, pending] - A @ trial)
        better = after < before
        x[:, pending[better]], residual[pending[better]] = trial[:, better], after[better]
        pending = pending[(after > wanted[pending]) & (after < 0.9 * before)]
    converged, relative = residual <= wanted, residual / np.where(sizes > 0, sizes, 1)
    status = "converged: every residual, recomputed from A, meets the tolerance"
    if not converged.all():
        status = (
            f"not converged for {(~converged).sum()} of {len(sizes)} right-hand sides: the "
            f"relative residual is up to {relative[~converged].max():.3g}. Raise --maxiter, use a "
            "direct solver if A is ill-conditioned, or pass --least-squares if it is singular."
        )
        warn(status)
    return Solution(
        x=x,
        residual=residual,
        relative_residual=relative,
        iterations=iterations,
        converged=converged,
        status=status,
        method="+".join(methods) or "none",
        seconds=0.0,
    )
