"""The figures of ``optpc compare``: cond, iterations and cost, and a direct solve."""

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

from optpc.cli.scalings import unproven
from optpc.errors import held_warnings
from optpc.linalg.arrays import Array, DenseOrSparse, adjoint, densified, norms
from optpc.linalg.sparse import SparseOperator
from optpc.optimize import optimal_scaling
from optpc.scaling import Scaling
from optpc.solvers.monitored_solve import MonitoredSolve, Scales
from optpc.verification import verify

OURS = ("optimal", "tuned")
# Another right-hand side moves a count by about this much, so a smaller saving is none.
_NOISE = 0.03
# A scaling that has taken this many times the best count has lost.
_PATIENCE, _LEAST_LIMIT = 10, 2000
_SOLVE_ENTRIES = 1e10
_DIRECT_FLOPS = 1e10
_DIRECT_SOLVES = 20


@dataclass
class Entry:
    """One line of the table."""

    name: str
    cond: float
    setup_seconds: float
    iterations: float = 0.0
    converged: bool = False
    solve_seconds: float | None = None
    pays_after: int | None = None


def offers_tuning(A: DenseOrSparse, scaling: Scaling) -> bool:
    """Whether ``objective="iterations"`` applies to this side and shape."""
    m, n = A.shape
    sides = {"symmetric": True, "right": m >= n, "left": m <= n, "both": False}
    return bool(sides[scaling.side])


def contenders(
    A: DenseOrSparse, trial: MonitoredSolve, ours: dict[str, Scaling]
) -> list[tuple[Entry, Scales]]:
    first = next(iter(ours.values()))
    began = time.perf_counter()
    scales = trial.baseline()
    jacobi = Entry("jacobi", first.cond_baseline, time.perf_counter() - began), scales
    # Where the problem is a positive definite matrix, Ruiz's only fixed point is Jacobi.
    ruiz = replace(jacobi[0], name="ruiz"), scales
    if first.side == "both" or not (first.shift or offers_tuning(A, first)):
        with held_warnings():
            found = optimal_scaling(A, first.side, method="ruiz")
        ruiz = Entry("ruiz", found.cond, found.seconds), (found.row, found.col)
    if trial.solver == "minres" and first.side == "both":
        for entry, given in (jacobi, ruiz):
            entry.cond = verify(A, unproven("both", *trial.usable(given))).cond
    return [
        (Entry("none", first.cond_before, 0.0), trial.unscaled()),
        jacobi,
        ruiz,
        *((Entry(name, s.cond, s.seconds), (s.row, s.col)) for name, s in ours.items()),
    ]


def race(
    trial: MonitoredSolve,
    field: list[tuple[Entry, Scales]],
    B: Array,
    tolerance: float,
    limit: int | None,
) -> list[Entry]:
    """Fill in the mean iterations over the columns of B, the times, and when ours pay."""
    fewest, step, most = inf, inf, trial.limit(_SOLVE_ENTRIES)
    done: list[tuple[Entry, Scales]] = []
    # No scaling goes last, when it is known how long to wait for it.
    for entry, scales in [*field[1:], field[0]]:
        twin = next((other for other, theirs in done if theirs is scales), None)
        if twin is not None:
            entry.iterations, entry.converged = twin.iterations, twin.converged
            continue
        patience = limit or int(min(most, max(_PATIENCE * fewest, _LEAST_LIMIT)))
        counts = []
        for b in B.T:
            course = trial.run(scales, b, tolerance, patience)
            step = min(step, course.seconds_per_iteration or inf)
            counts.append(course.iterations)
            entry.converged = course.converged
            if not course.converged:
                break
        entry.iterations = float(np.mean(counts)) if entry.converged else counts[-1]
        fewest = min(fewest, entry.iterations if entry.converged else inf)
        done.append((entry, scales))
    entries = [entry for entry, _ in field]
    # An iteration costs the same under every scaling, so one figure serves, with less noise.
    for entry in entries:
        if entry.converged:
            entry.solve_seconds = entry.iterations * step if entry.iterations else 0.0
    rival = best_rival(entries)
    for entry in entries:
        if entry.name in OURS and entry.converged:
            saved = rival.iterations - entry.iterations
            if not rival.converged:
                entry.pays_after = 1
            elif saved >= max(1, _NOISE * rival.iterations):
                entry.pays_after = max(1, ceil(entry.setup_seconds / (saved * step)))
    return entries


def best_rival(entries: list[Entry]) -> Entry:
    """The cheap scaling with the fewest iterations, and Jacobi among equals."""
    cheap = [entry for entry in entries if entry.name not in OURS]
    return min(cheap, key=lambda e: (e.iterations if e.converged else inf, e.name != "jacobi"))


def direct_solve(
    trial: MonitoredSolve, b: Array, tolerance: float, iterations: float
) -> dict[str, Any]:
    """The seconds to factor and to solve. Empty if that looks costly, or is not accurate."""
    (m, n), tall = trial.matrix.shape, trial.least_squares
    if not (tall or (m == n and trial.has_full_row_rank)) or m < n:
        return {}
    B, row, _ = trial.scaled(trial.baseline())
    rhs = row * np.pad(b, (0, m - len(b)))
    if B.dtype.kind != "c":
        rhs = rhs.real + rhs.imag
    rhs = rhs.astype(B.dtype)
    began = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            inverse = _factored(B, trial, _DIRECT_SOLVES * iterations)
            if inverse is None:
                return {}
            setup, began = time.perf_counter() - began, time.perf_counter()
            y = inverse(rhs)
            seconds = time.perf_counter() - began
            pair = np.column_stack([rhs - B @ y, rhs])
            left, first = norms(adjoint(B) @ pair if tall else pair / row[:, None])
    except (ValueError, RuntimeError, MemoryError, SystemError, np.linalg.LinAlgError):
        return {}
    return {"setup_seconds": setup, "solve_seconds": seconds} if left <= tolerance * first else {}


def direct_wins_after(direct: dict[str, Any], best: Entry) -> int | None:
    """The solves from which the direct solver has taken less time in all."""
    if not direct or best.solve_seconds is None:
        return 1 if direct else None
    saved = best.solve_seconds - direct["solve_seconds"]
    extra = direct["setup_seconds"] - best.setup_seconds
    return max(1, ceil(extra / saved)) if saved > 0 else None


def _factored(B: DenseOrSparse, trial: MonitoredSolve, products: float) -> Any:
    m, n = B.shape
    if m * n * max(n, 100) > _DIRECT_FLOPS:
        if trial.side != "symmetric" or not sp.issparse(B):
            return None
        operator = SparseOperator(B)
        inverse = operator.factorize() if operator.factorization_pays(products) else None
        return None if inverse is None else inverse.multiply
    if m == n and sp.issparse(B):
        return splu(sp.csc_array(B)).solve
    if m == n:
        factors = sl.lu_factor(B)
        return lambda b: sl.lu_solve(factors, b)
    q, r = sl.qr(densified(B), mode="economic")
    return lambda b: sl.solve_triangular(r, (b.conj() @ q).conj())
