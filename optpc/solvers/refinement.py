"""Iterative refinement: correct x, recompute the residual from A, and repeat while that helps.

The inner iterations can lose accuracy to rounding, single precision or a dropped direction. So
only the recomputed residual decides whether a column has converged.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import EPSILON, Array, norms, scale_rows
from optpc.linalg.stopping import StoppingCriterion
from optpc.solvers.errors import IndefiniteError
from optpc.solvers.strategy import Strategy
from optpc.solvers.systems import System

# The inner iterations aim at these shares of the tolerance, in the first and in later rounds.
_FIRST_MARGIN, _LATER_MARGIN = 0.95, 0.3
# A round that leaves more than this share of the residual has stalled.
_PROGRESS = 0.7
# A residual that has grown by more than this is taken for divergence.
_TOLERATED_RISE = 100


class Outcome(NamedTuple):
    x: Array
    residual: Array
    relative_residual: Array
    iterations: Array
    converged: Array


def refine(
    strategy: Strategy,
    rhs: Array,
    start: Array | None,
    *,
    rtol: float,
    atol: float,
    maxiter: int,
    method: str,
) -> Outcome:
    """Solve for one block of columns."""
    if strategy.system.side != "right":
        return _refine(strategy, rhs, start, rtol, atol, maxiter, method)
    # Aᴴ b may leave the floating-point range though A, b and x do not, and zero would pass for
    # convergence. So b is brought near to 1, by powers of two, which change no digit.
    units = np.ldexp(1.0, np.clip(np.frexp(norms(rhs))[1], -900, 900))
    with np.errstate(over="ignore"):
        start, bound = None if start is None else start / units, atol / units
    outcome = _refine(strategy, rhs / units, start, rtol, bound, maxiter, method)
    return outcome._replace(x=outcome.x * units, residual=outcome.residual * units)


def _refine(
    strategy: Strategy,
    rhs: Array,
    start: Array | None,
    rtol: float,
    atol: Array | float,
    maxiter: int,
    method: str,
) -> Outcome:
    system, count = strategy.system, rhs.shape[1]
    residuals, defect = norms(rhs), system.defect(rhs, None)
    sizes = reference = residuals[None].copy() if defect is rhs else _measure(system, defect)
    rounding = system.noise(residuals)
    if start is None:
        x = np.zeros((system.A.shape[1], count), rhs.dtype)
    else:
        # For b = 0, rtol * norm(b) is zero, so x = 0 is returned. A wide system must instead
        # give the solution nearest to the start, and there rtol refers to the first residual.
        x = np.where((reference[0] > 0) | (system.side == "left"), start, 0)
        residuals, defect, sizes = _assess(system, rhs, x)
        reference = np.where(reference > 0, reference, sizes)
    with np.errstate(over="ignore"):
        share = np.maximum(rtol, atol / np.where(reference[0] > 0, reference[0], 1))
        limits = np.maximum(np.minimum(share, 1e100) * reference, rounding)
    iterations, stalls = np.zeros(count, int), np.zeros(count, int)
    # A column on which the chosen method stalls gets one more chance, with plain CG.
    methods = (method,) if method == "chebyshev" else (method, "plain")
    margin = _FIRST_MARGIN
    while True:
        unsolved = ~(sizes <= limits).all(axis=0) & (iterations < maxiter) & (stalls < len(methods))
        if not unsolved.any():
            break
        level = stalls[unsolved].min()
        chosen = np.flatnonzero(unsolved & (stalls == level))
        part = slice(None) if len(chosen) == count else chosen
        budget = maxiter - int(iterations[part].max())
        new_x, steps = _correct(
            strategy, defect[:, part], margin * limits[:, part], budget, methods[level]
        )
        new_x += x[:, part]
        new_residuals, new_defect, new_sizes = _assess(system, rhs[:, part], new_x)
        iterations[part] += steps
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            units = np.maximum(sizes[:, part], limits[:, part])
            ratios = np.where(new_sizes <= limits[:, part], 0, new_sizes / units)
        change = ratios.max(axis=0)
        # CG lowers the error even while the residual rises, so a run that was cut short is kept.
        kept = change < (np.where(2 * steps > budget, _TOLERATED_RISE, 1))
        stalls[chosen[~(change < _PROGRESS)]] += 1
        if len(chosen) == count and kept.all():
            x, residuals, defect, sizes = new_x, new_residuals, new_defect, new_sizes
        else:
            defect, sizes, to = defect.copy(), sizes.copy(), chosen[kept]
            x[:, to], residuals[to] = new_x[:, kept], new_residuals[kept]
            defect[:, to], sizes[:, to] = new_defect[:, kept], new_sizes[:, kept]
        margin = _LATER_MARGIN
    relative = sizes[0] / np.where(reference[0] > 0, reference[0], 1)
    converged = (sizes <= limits).all(axis=0) & np.isfinite(sizes).all(axis=0)
    return Outcome(x, residuals, relative, iterations, converged)


def _measure(system: System, defect: Array) -> Array:
    return np.array(
        [norms(defect if w is None else scale_rows(w, defect)) for w in system.measures]
    )


def _assess(system: System, rhs: Array, x: Array) -> tuple[Array, Array, Array]:
    """The norms of the true residual, the defect, and its size in each measure."""
    residual = system.A.multiply(x)
    defect = system.defect(np.subtract(rhs, residual, out=residual), x)
    sizes = _measure(system, defect)
    return sizes[0].copy() if defect is residual else norms(residual), defect, sizes


def _correct(
    strategy: Strategy, defect: Array, limits: Array, budget: int, method: str
) -> tuple[Array, Array]:
    """The change of x that brings the defect within the limits, and the iterations it took."""
    system, scale = strategy.system, strategy.scale
    rhs = np.ascontiguousarray(scale_rows(scale, defect))
    # A real matrix takes the real and imaginary parts as columns of their own.
    split = rhs.dtype != strategy.operator.dtype
    if split:
        rhs, limits = rhs.view(float), np.repeat(limits, 2, axis=1) / np.sqrt(2)
    lengths = norms(rhs)
    lengths[lengths == 0] = 1
    rhs /= lengths
    weights = np.array([1 / scale if w is None else w / scale for w in system.measures])
    peaks = weights.max(axis=1, keepdims=True)
    weights /= peaks
    weights *= weights
    # One run cannot reduce the residual by more than the machine precision.
    least = np.maximum(EPSILON**2 * (weights @ (rhs.conj() * rhs).real), 1e-200)
    squares = np.maximum(np.minimum(limits / peaks / lengths, 1e50) ** 2, least)
    try:
        change, steps = strategy.correct(rhs, StoppingCriterion(weights, squares), budget, method)
    except NotPositiveDefiniteError as error:
        raise IndefiniteError(error.evidence) from None
    change *= lengths
    change *= scale[:, None]
    if split:
        change, steps = np.ascontiguousarray(change).view(complex), steps.reshape(-1, 2).max(axis=1)
    return system.lift(change), steps
