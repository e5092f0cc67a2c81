"""One predictor-corrector step along the central path, in the HKM direction.

References
----------
Helmberg, Rendl, Vanderbei and Wolkowicz, SIAM J. Optim. 6 (1996), for the direction.
Mehrotra, SIAM J. Optim. 2 (1992), for the corrector and the choice of the target.
"""

from __future__ import annotations

from typing import cast

import numpy as np
from scipy.linalg.blas import dsymv
from scipy.linalg.lapack import dpotrf, dpotrs

from optpc.linalg.arrays import EPSILON, Array
from optpc.methods.interior_point.programs import Linearization, Program

_BACKTRACKS = 8
# Lanczos steps for a step length. The predictor's only sets the target.
_PREDICTOR_EFFORT, _CORRECTOR_EFFORT = 8, 16
# The share of the way to the boundary that a step goes: more, the longer the step can be.
_LEAST_SHARE, _MOST_SHARE = 0.9, 0.98


def complementarity(program: Program) -> float:
    """The sum of tr(X S) over all constraints: the duality gap, once X is feasible."""
    linear = program.inequalities
    return sum(cone.trace for cone in program.cones) + float(linear.slack @ linear.dual)


def dual_residual(program: Program) -> float:
    """By how much the dual's infeasibility can falsify that gap, for unknowns like these."""
    residual = program.inequalities.adjoint(program.inequalities.dual)
    residual[program.count] -= 1
    for cone, line in zip(program.cones, program.linearize(), strict=True):
        _add_adjoint(residual, line, cone.mass, cone.trace)
    return float(np.abs(residual * program.unknowns).sum())


def _add_adjoint(total: Array, line: Linearization, diagonal: Array, trace: float) -> None:
    """Add the inner products of each unknown's dS with a Z, given diag(G Z Gᴴ) and tr(Z)."""
    total[: len(diagonal)] += line.signs * diagonal
    total[len(diagonal)] += line.column @ diagonal + line.stretch * trace


class _System:
    """The factored Schur matrix at the present point."""

    def __init__(self, program: Program) -> None:
        self._program, self.lines = program, program.linearize()
        k, total = program.count, len(program.unknowns)
        column, curvatures = np.zeros(total), []
        self.rhs = np.zeros(total)
        """The right-hand side of the predictor."""
        self.rhs[k] = -1
        for cone, line in zip(program.cones, self.lines, strict=True):
            curvature = cone.curvature()
            _add_adjoint(
                column,
                line,
                dsymv(1, curvature, line.column) + line.stretch * cone.mass,
                line.column @ cone.mass + line.stretch * cone.trace,
            )
            if line.offset is not None:
                image = dsymv(-1, curvature, line.offset)
                _add_adjoint(self.rhs, line, image, -float(line.offset @ cone.mass))
            if np.ptp(line.signs):
                curvature *= line.signs
                curvature *= line.signs[:, None]
            curvatures.append(curvature)
        self._factor = _factorize(program, curvatures, column)
        self._gauge = program.gauge()
        if self._gauge is not None:
            self._along_gauge = dpotrs(self._factor, self._gauge)[0]

    def direct(self, rhs: Array, target: float, linear_target: Array | float) -> Array:
        """Solve for the change of the unknowns, and hand it to every constraint."""
        program, k = self._program, self._program.count
        change = dpotrs(self._factor, rhs)[0]
        if self._gauge is not None:
            change -= (self._gauge @ change) / (self._gauge @ self._along_gauge) * self._along_gauge
        if not np.isfinite(change).all():
            raise np.linalg.LinAlgError("the Newton direction overflows")
        for cone, line in zip(program.cones, self.lines, strict=True):
            cone.direct(line.weights(change), line.stretch * change[k], target)
        program.inequalities.direct(change, linear_target)
        return cast(Array, change)


def _factorize(program: Program, curvatures: list[Array], column: Array) -> Array:
    """Where the optimum is not unique the Schur matrix tends to a singular one: shift it."""
    k = program.count
    schur = np.empty((len(column), len(column)), order="F")
    for shift in (0, 1e1, 1e3, 1e5):
        np.add(curvatures[0], curvatures[1], out=schur[:k, :k])
        schur[k:] = schur[:, k:] = 0
        schur[:, k] = column
        program.inequalities.add_curvature(schur)
        np.fill_diagonal(schur, schur.diagonal() * (1 + shift * EPSILON))
        factor, failed = dpotrf(schur, clean=False, overwrite_a=True)
        if not failed:
            return cast(Array, factor)
    raise np.linalg.LinAlgError("the Schur matrix is not positive definite")


def _longest_steps(program: Program, effort: int, rng: np.random.Generator) -> Array:
    steps = [cone.longest_steps(effort, rng) for cone in program.cones]
    return cast(Array, np.min([*steps, program.inequalities.longest_steps()], axis=0))


def step(program: Program, rng: np.random.Generator) -> None:
    """Move the program one step. Raises `LinAlgError` if rounding allows none."""
    cones, linear, k = program.cones, program.inequalities, program.count
    system = _System(program)
    change = system.direct(system.rhs, 0, 0)
    primal, dual = np.minimum(1, _longest_steps(program, _PREDICTOR_EFFORT, rng))

    rhs, centring = system.rhs.copy(), linear.adjoint(1 / linear.slack)
    predicted = (linear.slack + primal * linear.slack_change) @ (
        linear.dual + dual * linear.dual_change
    )
    for cone, line in zip(cones, system.lines, strict=True):
        diagonal, trace = cone.correction()
        _add_adjoint(rhs, line, -diagonal, -trace)
        _add_adjoint(centring, line, cone.leverage, cone.size)
        # tr(X dS); the predictor's dX then has tr(dX S) = -tr(X S) - tr(X dS).
        by_primal = line.weights(change) @ cone.mass + line.stretch * change[k] * cone.trace
        by_dual = -cone.trace - by_primal
        predicted += cone.trace + dual * by_dual + primal * by_primal + primal * dual * trace
    gap = complementarity(program)
    target = np.clip(predicted / gap, 0.01, 1) ** 2 * gap / (2 * cones[0].size + len(linear.slack))
    second_order = linear.slack_change * linear.dual_change
    rhs += target * centring - linear.adjoint(second_order / linear.slack)
    change = system.direct(rhs, target, target - second_order)

    longest = _longest_steps(program, _CORRECTOR_EFFORT, rng)
    share = _LEAST_SHARE + (_MOST_SHARE - _LEAST_SHARE) * min(1, *longest)
    primal, dual = np.minimum(1, share * longest)
    for _ in range(_BACKTRACKS):
        try:
            moves = [cone.try_step(primal, dual) for cone in cones]
        except np.linalg.LinAlgError:
            # Lanczos errs toward too long a step.
            primal, dual = 0.8 * primal, 0.8 * dual
            continue
        for move in moves:
            move()
        linear.move(primal, dual)
        program.move(change, primal)
        return
    raise np.linalg.LinAlgError("no step stays inside the cones")
