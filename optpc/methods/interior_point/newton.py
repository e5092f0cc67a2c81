"""One predictor-corrector step along the central path, in the HKM direction.

Helmberg, Rendl, Vanderbei and Wolkowicz, SIAM J. Optim. 6 (1996), for the direction.
Mehrotra, SIAM J. Optim. 2 (1992), for the corrector and the choice of the target.
"""

from __future__ import annotations

from math import inf
from typing import cast

import numpy as np
from scipy.linalg.blas import dsymv
from scipy.linalg.lapack import dpotrf, dpotrs

from optpc.linalg.arrays import EPSILON, Array
from optpc.methods.interior_point.programs import Linearization, Program

_BACKTRACKS = 8
# Lanczos steps for a step length. The predictor needs fewer, as it only sets the target.
_PREDICTOR_LANCZOS, _CORRECTOR_LANCZOS = 8, 16
# The share of the way to the boundary that a step goes: more, the longer the step can be.
_LEAST_SHARE, _MOST_SHARE = 0.9, 0.98


def complementarity(program: Program) -> float:
    """The sum of tr(X S) over all constraints: the duality gap, once X is feasible."""
    linear = program.inequalities
    return sum(cone.trace for cone in program.cones) + float(linear.slack @ linear.dual)


def dual_residual(program: Program) -> float:
    """How far the infeasibility of X can move the true duality gap from `complementarity`."""
    residual = program.inequalities.adjoint(program.inequalities.dual)
    residual[program.count] -= 1
    for cone, jacobian in zip(program.cones, program.linearize(), strict=True):
        _add_adjoint(residual, jacobian, cone.dual_diagonal, cone.trace)
    return float(np.abs(residual * program.unknowns).sum())


def _add_adjoint(total: Array, jacobian: Linearization, diagonal: Array, trace: float) -> None:
    """Add the inner products of each unknown's dS with a Z, given diag(G Z Gᴴ) and tr(Z)."""
    total[: len(diagonal)] += jacobian.signs * diagonal
    total[len(diagonal)] += jacobian.column @ diagonal + jacobian.stretch * trace


class _SchurSystem:
    """The factored Schur matrix at the present point."""

    def __init__(self, program: Program) -> None:
        self._program, self.jacobians = program, program.linearize()
        k, total = program.count, len(program.unknowns)
        column, schur_terms = np.zeros(total), []
        self.rhs = np.zeros(total)
        """The right-hand side of the predictor."""
        self.rhs[k] = -1
        for cone, jacobian in zip(program.cones, self.jacobians, strict=True):
            schur_term = cone.schur_term()
            _add_adjoint(
                column,
                jacobian,
                dsymv(1, schur_term, jacobian.column) + jacobian.stretch * cone.dual_diagonal,
                jacobian.column @ cone.dual_diagonal + jacobian.stretch * cone.trace,
            )
            if jacobian.offset is not None:
                image = dsymv(-1, schur_term, jacobian.offset)
                _add_adjoint(
                    self.rhs, jacobian, image, -float(jacobian.offset @ cone.dual_diagonal)
                )
            if np.ptp(jacobian.signs):
                schur_term *= jacobian.signs
                schur_term *= jacobian.signs[:, None]
            schur_terms.append(schur_term)
        self._factor = _factorize(program, schur_terms, column)
        self._gauge = program.gauge()
        if self._gauge is not None:
            self._along_gauge = dpotrs(self._factor, self._gauge)[0]

    def set_direction(self, rhs: Array, target: float, linear_target: Array | float) -> Array:
        """Solve for the change of the unknowns, and hand it to every constraint."""
        program, k = self._program, self._program.count
        change = dpotrs(self._factor, rhs)[0]
        if self._gauge is not None:
            change -= (self._gauge @ change) / (self._gauge @ self._along_gauge) * self._along_gauge
        if not np.isfinite(change).all():
            raise np.linalg.LinAlgError("the Newton direction overflows")
        for cone, jacobian in zip(program.cones, self.jacobians, strict=True):
            cone.set_direction(jacobian.weights(change), jacobian.stretch * change[k], target)
        program.inequalities.set_direction(change, linear_target)
        return cast(Array, change)


def _factorize(program: Program, schur_terms: list[Array], column: Array) -> Array:
    """Where the optimum is not unique the Schur matrix tends to a singular one: shift it."""
    k = program.count
    schur = np.empty((len(column), len(column)), order="F")
    for shift in (0, 1e1, 1e3, 1e5):
        np.add(schur_terms[0], schur_terms[1], out=schur[:k, :k])
        schur[k:] = schur[:, k:] = 0
        schur[:, k] = column
        program.inequalities.add_schur_term(schur)
        np.fill_diagonal(schur, schur.diagonal() * (1 + shift * EPSILON))
        factor, failed = dpotrf(schur, clean=False, overwrite_a=True)
        if not failed:
            return cast(Array, factor)
    raise np.linalg.LinAlgError("the Schur matrix is not positive definite")


def _longest_steps(program: Program, lanczos_steps: int, rng: np.random.Generator) -> Array:
    """How far the slacks, and the duals, can go along the last direction and stay feasible."""
    changes = [cone.lowest_changes(lanczos_steps, rng) for cone in program.cones]
    lowest = np.fmin.reduce([*changes, program.inequalities.lowest_changes()])
    return np.array([-1 / change if change < 0 else inf for change in lowest.tolist()])


def step(program: Program, rng: np.random.Generator) -> None:
    """Move the program one step. Raises `LinAlgError` if rounding allows none."""
    cones, linear, k = program.cones, program.inequalities, program.count
    system = _SchurSystem(program)
    change = system.set_direction(system.rhs, 0, 0)
    primal, dual = np.minimum(1, _longest_steps(program, _PREDICTOR_LANCZOS, rng))

    rhs, centring = system.rhs.copy(), linear.adjoint(1 / linear.slack)
    predicted = (linear.slack + primal * linear.slack_change) @ (
        linear.dual + dual * linear.dual_change
    )
    for cone, jacobian in zip(cones, system.jacobians, strict=True):
        diagonal, trace = cone.correction()
        _add_adjoint(rhs, jacobian, -diagonal, -trace)
        _add_adjoint(centring, jacobian, cone.inverse_diagonal, cone.size)
        # tr(X dS); the predictor's dX then has tr(dX S) = -tr(X S) - tr(X dS).
        by_primal = jacobian.weights(change) @ cone.dual_diagonal
        by_primal += jacobian.stretch * change[k] * cone.trace
        by_dual = -cone.trace - by_primal
        predicted += cone.trace + dual * by_dual + primal * by_primal + primal * dual * trace
    gap = complementarity(program)
    target = np.clip(predicted / gap, 0.01, 1) ** 2 * gap / (2 * cones[0].size + len(linear.slack))
    second_order = linear.slack_change * linear.dual_change
    rhs += target * centring - linear.adjoint(second_order / linear.slack)
    change = system.set_direction(rhs, target, target - second_order)

    longest = _longest_steps(program, _CORRECTOR_LANCZOS, rng)
    share = _LEAST_SHARE + (_MOST_SHARE - _LEAST_SHARE) * min(1, *longest)
    primal, dual = np.minimum(1, share * longest)
    for _ in range(_BACKTRACKS):
        try:
            moves = [cone.try_step(primal, dual) for cone in cones]
        except np.linalg.LinAlgError:
            # A Ritz value lies above the lowest eigenvalue, so the step can be too long.
            primal, dual = 0.8 * primal, 0.8 * dual
            continue
        for move in moves:
            move()
        linear.move(primal, dual)
        program.move(change, primal)
        return
    raise np.linalg.LinAlgError("no step stays inside the cones")
