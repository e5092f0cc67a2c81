"""Iterative refinement: correct x, recompute the residual from A, and repeat while that helps.

The inner iterations can lose accuracy to rounding, single precision or a dropped direction. So
only the recomputed residual decides whether a column has converged.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np

from optpc.linalg.arrays import Array, norms, scale_rows
from optpc.solvers.general import General, GeneralStrategy
from optpc.solvers.strategy import Strategy
from optpc.solvers.systems import Problem

AnyStrategy: TypeAlias = Strategy | GeneralStrategy

# The inner iterations aim at these shares of the tolerance, in the first and in later rounds.
_FIRST_MARGIN, _LATER_MARGIN = 0.95, 0.3
# A residual that has grown by more than this is taken for divergence.
_TOLERATED_RISE = 100


class Outcome(NamedTuple):
    x: Array
    residual: Array
    relative_residual: Array
    iterations: Array
    converged: Array


def refine(
    strategy: AnyStrategy,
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
    strategy: AnyStrategy,
    rhs: Array,
    start: Array | None,
    rtol: float,
    atol: Array | float,
    maxiter: int,
    method: str,
) -> Outcome:
    system, count = strategy.system, rhs.shape[1]
    defect = system.defect(rhs, None)
    sizes = reference = _measure(system, defect)
    residuals = sizes[0].copy() if defect is rhs else norms(rhs)
    rounding = system.noise(residuals)
    if (start := system.first_guess(rhs, start)) is None:
        x = np.zeros((system.A.shape[1], count), rhs.dtype)
    else:
        # For b = 0, rtol * norm(b) is zero, so x = 0 is returned. A wide system must instead
        # give the solution nearest to the start, and there rtol refers to the first residual.
        is_wide = system.A.shape[0] < system.A.shape[1] and not system.damp
        x = np.where((reference[0] > 0) | is_wide, start, 0)
        residuals, defect, sizes = _assess(system, rhs, x)
        reference = np.where(reference > 0, reference, sizes)
    with np.errstate(over="ignore"):
        share = np.maximum(rtol, atol / np.where(reference[0] > 0, reference[0], 1))
        limits = np.maximum(np.minimum(share, 1e100) * system.references(reference), rounding)
    iterations, stalls = np.zeros(count, int), np.zeros(count, int)
    # A column on which one method stalls goes on to the next.
    methods, margin = strategy.methods(method), _FIRST_MARGIN
    while True:
        unsolved = ~(sizes <= limits).all(axis=0) & (iterations < maxiter) & (stalls < len(methods))
        if not unsolved.any():
            break
        level = stalls[unsolved].min()
        chosen = np.flatnonzero(unsolved & (stalls == level))
        part = slice(None) if len(chosen) == count else chosen
        budget = maxiter - int(iterations[part].max())
        new_x, steps = strategy.correct(
            defect[:, part], margin * limits[:, part], budget, methods[level]
        )
        if system.may_lack_rank:
            is_noise = _fits_noise(system, new_x, x[:, part])
            new_x[:, is_noise], stalls[chosen[is_noise]] = 0, len(methods)
        new_x += x[:, part]
        new_residuals, new_defect, new_sizes = _assess(system, rhs[:, part], new_x)
        iterations[part] += steps
        if len(chosen) == count and (new_sizes <= limits).all():
            x, residuals, sizes = new_x, new_residuals, new_sizes
            break
        change = _change(sizes[:, part], new_sizes, limits[:, part])
        # CG lowers the error even while the residual rises, so a run that was cut short is kept.
        may_rise = (2 * steps > budget) & (not isinstance(system, General))
        kept = change < np.where(may_rise, _TOLERATED_RISE, 1)
        stalls[chosen[~(change < system.progress)]] += 1
        if len(chosen) == count and kept.all():
            x, residuals, defect, sizes = new_x, new_residuals, new_defect, new_sizes
        else:
            defect, sizes, to = defect.copy(), sizes.copy(), chosen[kept]
            x[:, to], residuals[to] = new_x[:, kept], new_residuals[kept]
            defect[:, to], sizes[:, to] = new_defect[:, kept], new_sizes[:, kept]
        margin = _LATER_MARGIN
    relative = sizes[0] / np.where(reference[0] > 0, reference[0], 1)
    converged = (sizes <= limits).all(axis=0) & np.isfinite(sizes).all(axis=0)
    return Outcome(x, residuals, relative, iterations, np.asarray(converged))


def _change(before: Array, after: Array, limits: Array) -> Array:
    """For each column, the share of its defect that a round has left. Zero once it is solved."""
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        units = np.maximum(before, limits)
        worst = np.where(after <= limits, 0, after / units).max(axis=0)
        # A round may solve the long rows alone, and leave the rest for the next.
        return np.asarray(np.fmin(worst, (np.maximum(after, limits) / units).prod(axis=0)))


def _fits_noise(system: Problem, steps: Array, x: Array) -> Array:
    """Which steps would swamp x with a vector that only the rounding of A keeps from being null."""
    assert system.noise_floor is not None
    is_noise = norms(steps) > norms(x)
    for j in np.flatnonzero(is_noise):
        is_noise[j] = system.noise_floor.is_null(steps[:, j])
    return is_noise


def _measure(system: Problem, defect: Array) -> Array:
    return np.array(
        [norms(defect if w is None else scale_rows(w, defect)) for w in system.measures]
    )


def _assess(system: Problem, rhs: Array, x: Array) -> tuple[Array, Array, Array]:
    """The norms of the true residual, the defect, and its size in each measure."""
    residual = system.A.multiply(x)
    defect = system.defect(np.subtract(rhs, residual, out=residual), x)
    sizes = _measure(system, defect)
    return sizes[0].copy() if defect is residual else norms(residual), defect, sizes
