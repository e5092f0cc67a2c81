"""What ``optpc compare`` measures: each scaling's iterations and times, and a direct solve."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import Any, TypeVar

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from optpc.auto import AutoPreconditioner
from optpc.cli.break_even import as_shown
from optpc.cli.scaling_files import unproven
from optpc.cli.verdict import Measurement
from optpc.errors import held_warnings
from optpc.linalg.arrays import Array, DenseOrSparse, adjoint, densified, norms
from optpc.matrices.sparse import SparseMatrix
from optpc.optimize import optimal_scaling
from optpc.scaling import BlockScaling, Scaling
from optpc.solvers.monitored_solve import MonitoredSolve, Scales, scales_of
from optpc.verification import verify

# A solve is given up after this many times the best count so far, but not before `_LEAST_LIMIT`.
_PATIENCE, _LEAST_LIMIT = 10, 2000
# One solve may read this many matrix entries in all.
_SOLVE_WORK = 1e10
# A direct solve is tried up to this many operations, or if it costs less than so many CG solves.
_DIRECT_FLOPS, _DIRECT_SOLVES = 1e10, 20
_QUICK_SECONDS = 0.1
Result = TypeVar("Result")


@dataclass(frozen=True)
class Contender:
    """A line of the table, with what the solver gets: scales, and for blocks a preconditioner."""

    line: Measurement
    scales: Scales
    M: Any = None

    @property
    def applies_blocks(self) -> bool:
        return self.M is not None or isinstance(self.scales, BlockScaling)


def offers_tuning(A: DenseOrSparse, scaling: Scaling) -> bool:
    """Whether ``objective="iterations"`` applies to this side and shape."""
    m, n = A.shape
    sides = {"symmetric": True, "right": m >= n, "left": m <= n, "both": False}
    return bool(sides[scaling.side])


def baselines(A: DenseOrSparse, monitored: MonitoredSolve, first: Scaling) -> list[Contender]:
    scales, seconds = _timed(monitored.baseline)
    jacobi = Measurement("jacobi", first.cond_baseline, seconds), scales
    # Where the problem is a positive definite matrix, Ruiz's only fixed point is Jacobi.
    ruiz = replace(jacobi[0], name="ruiz"), scales
    if first.side == "both" or not (first.shift or offers_tuning(A, first)):
        with held_warnings():
            found = optimal_scaling(A, first.side, method="ruiz")
        ruiz = Measurement("ruiz", found.cond, found.seconds), (found.row, found.col)
    if monitored.solver == "minres" and first.side == "both":
        for line, given in (jacobi, ruiz):
            line.cond = verify(A, unproven("both", *monitored.usable(given))).cond
    unscaled = Measurement("none", first.cond_before, 0.0), monitored.unscaled()
    return [Contender(*each) for each in (unscaled, jacobi, ruiz)]


def with_blocks(monitored: MonitoredSolve, solves: int, blocks: Any) -> Contender | None:
    """`AutoPreconditioner`, unless it would not suit the solver or would change the problem."""
    A, is_normal = monitored.matrix, monitored.solver == "cgnr"
    if monitored.solver == "minres" and (A.diagonal().real < 0).any():
        return None
    if A.shape[0] < A.shape[1] and not monitored.has_full_row_rank:
        return None
    with held_warnings():
        M, seconds = _timed(
            lambda: AutoPreconditioner(A, solves=solves, blocks=blocks, least_squares=is_normal)
        )
    return Contender(Measurement("blocks", None, seconds), monitored.unscaled(), M)


def with_scaling(name: str, scaling: Scaling) -> Contender:
    return Contender(Measurement(name, scaling.cond, scaling.seconds), scales_of(scaling))


def _timed(step: Callable[[], Result]) -> tuple[Result, float]:
    """A quick step is repeated, since its first run also pays for loading its code."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < _QUICK_SECONDS:
        began = time.perf_counter()
        result = step()
        times.append(time.perf_counter() - began)
    return result, min(times)


def time_solves(
    monitored: MonitoredSolve,
    contenders: list[Contender],
    B: Array,
    tolerance: float,
    limit: int | None,
) -> list[Measurement]:
    """Fill in the mean iterations over the columns of B, and the times as the table shows them."""
    fewest, most = inf, monitored.limit(_SOLVE_WORK)
    steps = dict.fromkeys((each.line.name for each in contenders), inf)
    done: list[Contender] = []
    # The unscaled solve goes last, so that the others' counts can limit it.
    for each in [*contenders[1:], contenders[0]]:
        line = each.line
        same = next((other.line for other in done if other.scales is each.scales), None)
        if same is not None:
            line.iterations, line.converged = same.iterations, same.converged
            continue
        maxiter = limit or int(min(most, max(_PATIENCE * fewest, _LEAST_LIMIT)))
        counts, signed = [], each.M is None and line.name != "none"
        for b in B.T:
            history = monitored.run(each.scales, b, tolerance, maxiter, signed=signed, M=each.M)
            steps[line.name] = min(steps[line.name], history.seconds_per_iteration or inf)
            counts.append(history.iterations)
            line.converged = history.converged
            if not history.converged:
                break
        line.iterations = float(round(np.mean(counts)) if line.converged else counts[-1])
        if line.converged and not each.applies_blocks:
            fewest = min(fewest, line.iterations)
        done.append(each)
    # An iteration costs the same under every diagonal, so the least time seen serves for all.
    diagonal = min(steps[each.line.name] for each in contenders if not each.applies_blocks)
    for each in contenders:
        line = each.line
        step = max(steps[line.name], diagonal) if each.applies_blocks else diagonal
        line.setup_seconds = as_shown(line.setup_seconds)
        if line.converged:
            line.solve_seconds = as_shown(line.iterations * step if line.iterations else 0.0)
    return [each.line for each in contenders]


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
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            inverse, setup = _timed(lambda: _factored(B, monitored, _DIRECT_SOLVES * iterations))
            if inverse is None:
                return {}
            y, seconds = _timed(lambda: inverse(rhs))
            pair = np.column_stack([rhs - B @ y, rhs])
            residual, initial = norms(adjoint(B) @ pair if tall else pair / row[:, None])
    except (ValueError, RuntimeError, MemoryError, SystemError, np.linalg.LinAlgError):
        return {}
    accurate = residual <= tolerance * initial
    return (
        {"setup_seconds": as_shown(setup), "solve_seconds": as_shown(seconds)} if accurate else {}
    )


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
