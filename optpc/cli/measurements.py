"""What ``optpc compare`` measures: each scaling's iterations and times, and a direct solve."""

from __future__ import annotations

import time
import warnings
from dataclasses import dataclass, replace
from math import ceil, inf
from typing import Any

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from optpc.cli.scaling_files import unproven
from optpc.errors import held_warnings
from optpc.linalg.arrays import Array, DenseOrSparse, adjoint, densified, norms
from optpc.matrices.sparse import SparseMatrix
from optpc.optimize import optimal_scaling
from optpc.scaling import Scaling
from optpc.solvers.monitored_solve import MonitoredSolve, Scales, scales_of
from optpc.verification import verify

# Iteration counts vary by this share between right-hand sides, so a smaller saving is ignored.
_NOISE = 0.03
# A solve is given up after this many times the best count so far, but not before `_LEAST_LIMIT`.
_PATIENCE, _LEAST_LIMIT = 10, 2000
# One solve may read this many matrix entries in all.
_SOLVE_WORK = 1e10
# A direct solve is tried up to this many operations, or if it costs less than so many CG solves.
_DIRECT_FLOPS, _DIRECT_SOLVES = 1e10, 20


@dataclass
class Measurement:
    """The figures of one scaling: a line of the table."""

    name: str
    cond: float
    setup_seconds: float
    iterations: float = 0.0
    converged: bool = False
    solve_seconds: float | None = None
    pays_after: int | None = None

    @property
    def is_baseline(self) -> bool:
        return self.name not in ("optimal", "tuned")


def offers_tuning(A: DenseOrSparse, scaling: Scaling) -> bool:
    """Whether ``objective="iterations"`` applies to this side and shape."""
    m, n = A.shape
    sides = {"symmetric": True, "right": m >= n, "left": m <= n, "both": False}
    return bool(sides[scaling.side])


def scalings_to_compare(
    A: DenseOrSparse, monitored: MonitoredSolve, optimized: dict[str, Scaling]
) -> list[tuple[Measurement, Scales]]:
    first = next(iter(optimized.values()))
    began = time.perf_counter()
    scales = monitored.baseline()
    jacobi = Measurement("jacobi", first.cond_baseline, time.perf_counter() - began), scales
    # Where the problem is a positive definite matrix, Ruiz's only fixed point is Jacobi.
    ruiz = replace(jacobi[0], name="ruiz"), scales
    if first.side == "both" or not (first.shift or offers_tuning(A, first)):
        with held_warnings():
            found = optimal_scaling(A, first.side, method="ruiz")
        ruiz = Measurement("ruiz", found.cond, found.seconds), (found.row, found.col)
    if monitored.solver == "minres" and first.side == "both":
        for line, given in (jacobi, ruiz):
            line.cond = verify(A, unproven("both", *monitored.usable(given))).cond
    return [
        (Measurement("none", first.cond_before, 0.0), monitored.unscaled()),
        jacobi,
        ruiz,
        *((Measurement(name, s.cond, s.seconds), scales_of(s)) for name, s in optimized.items()),
    ]


def time_solves(
    monitored: MonitoredSolve,
    compared: list[tuple[Measurement, Scales]],
    B: Array,
    tolerance: float,
    limit: int | None,
) -> list[Measurement]:
    """Fill in the mean iterations over the columns of B, the times, and `pays_after`."""
    fewest, step, most = inf, inf, monitored.limit(_SOLVE_WORK)
    done: list[tuple[Measurement, Scales]] = []
    # The unscaled solve goes last, so that the others' counts can limit it.
    for line, scales in [*compared[1:], compared[0]]:
        same = next((other for other, theirs in done if theirs is scales), None)
        if same is not None:
            line.iterations, line.converged = same.iterations, same.converged
            continue
        maxiter = limit or int(min(most, max(_PATIENCE * fewest, _LEAST_LIMIT)))
        counts = []
        for b in B.T:
            history = monitored.run(scales, b, tolerance, maxiter)
            step = min(step, history.seconds_per_iteration or inf)
            counts.append(history.iterations)
            line.converged = history.converged
            if not history.converged:
                break
        line.iterations = float(np.mean(counts)) if line.converged else counts[-1]
        fewest = min(fewest, line.iterations if line.converged else inf)
        done.append((line, scales))
    lines = [line for line, _ in compared]
    # An iteration costs the same under every scaling, so the least time seen serves for all.
    for line in lines:
        if line.converged:
            line.solve_seconds = line.iterations * step if line.iterations else 0.0
    baseline = best_baseline(lines)
    for line in lines:
        if line.converged and not line.is_baseline:
            saved = baseline.iterations - line.iterations
            if not baseline.converged:
                line.pays_after = 1
            elif saved >= max(1, _NOISE * baseline.iterations):
                line.pays_after = max(1, ceil(line.setup_seconds / (saved * step)))
    return lines


def best_baseline(lines: list[Measurement]) -> Measurement:
    """The baseline with the fewest iterations. Jacobi wins a tie."""
    cheap = [line for line in lines if line.is_baseline]
    return min(cheap, key=lambda e: (e.iterations if e.converged else inf, e.name != "jacobi"))


def direct_solve(
    monitored: MonitoredSolve, b: Array, tolerance: float, iterations: float
) -> dict[str, Any]:
    """The seconds to factor and to solve. Empty if that looks costly, or is not accurate."""
    (m, n), tall = monitored.matrix.shape, monitored.least_squares
    if not (tall or (m == n and monitored.has_full_row_rank)) or m < n:
        return {}
    B, row, _ = monitored.scaled(monitored.baseline())
    rhs = row * np.pad(b, (0, m - len(b)))
    if B.dtype.kind != "c":
        rhs = rhs.real + rhs.imag
    rhs = rhs.astype(B.dtype)
    began = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            inverse = _factored(B, monitored, _DIRECT_SOLVES * iterations)
            if inverse is None:
                return {}
            setup, began = time.perf_counter() - began, time.perf_counter()
            y = inverse(rhs)
            seconds = time.perf_counter() - began
            pair = np.column_stack([rhs - B @ y, rhs])
            residual, initial = norms(adjoint(B) @ pair if tall else pair / row[:, None])
    except (ValueError, RuntimeError, MemoryError, SystemError, np.linalg.LinAlgError):
        return {}
    accurate = residual <= tolerance * initial
    return {"setup_seconds": setup, "solve_seconds": seconds} if accurate else {}


def direct_wins_after(direct: dict[str, Any], best: Measurement) -> int | None:
    """The number of solves from which the direct solver takes less time in all."""
    if not direct or best.solve_seconds is None:
        return 1 if direct else None
    saved = best.solve_seconds - direct["solve_seconds"]
    extra = direct["setup_seconds"] - best.setup_seconds
    return max(1, ceil(extra / saved)) if saved > 0 else None


def _factored(B: DenseOrSparse, monitored: MonitoredSolve, products: float) -> Any:
    m, n = B.shape
    if m * n * max(n, 100) > _DIRECT_FLOPS:
        if monitored.side != "symmetric" or not sp.issparse(B):
            return None
        operator = SparseMatrix(B)
        inverse = operator.factorize() if operator.factorization_pays(products) else None
        return None if inverse is None else inverse.multiply
    if m == n and sp.issparse(B):
        return splu(sp.csc_array(B)).solve
    if m == n:
        factors = sl.lu_factor(B)
        return lambda b: sl.lu_solve(factors, b)
    q, r = sl.qr(densified(B), mode="economic")
    return lambda b: sl.solve_triangular(r, (b.conj() @ q).conj())
