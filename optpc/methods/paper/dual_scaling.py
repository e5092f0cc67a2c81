"""Dual scaling on the one-sided problems, as standard dual SDPs.

With τ = 1/κ:

    right:  maximise τ  subject to  τ M ⪯ D ⪯ M,         D ⪰ 0
    left:   maximise τ  subject to  τ I ⪯ Aᴴ D A ⪯ I,    D ⪰ 0

The method keeps only (D, τ) and lowers ρ log(τ̄ − τ) − log det(slacks), for a proven upper bound
τ̄. Each entry of D has constraint matrices of rank one, so the Schur matrix is a sum of entrywise
squares. The Newton step also gives the primal matrices, which prove τ̄.

Qu et al., sections 3.1 and 3.2. Benson and Ye, ACM Trans. Math. Software 34 (2008).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
import scipy.linalg as sl

from optpc.certificate import Certificate
from optpc.linalg.arrays import Array, adjoint, column_inners, inner, squared_row_norms
from optpc.linalg.cg import ConjugateGradients
from optpc.linalg.operators import ProductOperator
from optpc.methods.paper.bracket import Bracket
from optpc.methods.paper.constraints import (
    ScaledConstraints,
    inverse_root,
    require_room,
    squared_inners,
    weighted_gram,
)
from optpc.methods.support.run import ROUNDING, Candidate, Run
from optpc.problem import Problem

# ρ, in units of the number of logarithms in the barrier.
_RHO = 3.0
_CG_RTOL = 1e-9
# The values of 1/μ at which primal matrices are tried, in units of that of the step.
_PRIMAL_TRIALS = (4.0, 2.0, 1.0, 0.5, 0.3, 0.2, 0.1, 0.03, 0.0)


@dataclass(frozen=True)
class _Point:
    """The slacks are lower = Σ dᵢ pᵢᴴ pᵢ − τ F and upper = I − Σ dᵢ qᵢᴴ qᵢ."""

    variables: Array
    """d, and then τ."""
    lower_root: Array
    upper_root: Array
    log_det: float


class _DualProblem:
    def __init__(self, constraints: ScaledConstraints) -> None:
        self._constraints, self._left = constraints, constraints.free.start == 0
        lower, upper = constraints.vectors if self._left else constraints.vectors[::-1]
        self.lower, self.upper = lower[constraints.free], upper[constraints.free]
        self.fixed = np.delete(lower, constraints.free, axis=0)
        self._fixed_gram = adjoint(self.fixed) @ self.fixed
        self.identity = np.eye(constraints.columns)
        self.degree = 2 * constraints.columns + len(self.lower)

    def point(self, variables: Array) -> _Point | None:
        weights, tau = variables[:-1], variables[-1]
        if not (weights > 0).all():
            return None
        try:
            lower = inverse_root(weighted_gram(self.lower, weights) - tau * self._fixed_gram)
            upper = inverse_root(self.identity - weighted_gram(self.upper, weights))
        except np.linalg.LinAlgError:
            return None
        pivots = np.concatenate([lower.diagonal(), upper.diagonal()]).real
        return _Point(variables, lower, upper, np.log(weights).sum() - 2 * np.log(pivots).sum())

    def certificate(self, lower: Array, upper: Array) -> Certificate:
        return self._constraints.certificate(*((lower, upper) if self._left else (upper, lower)))


class _Newton:
    """The Newton system at a point, in the bases in which both slacks are the identity."""

    def __init__(self, dual: _DualProblem, point: _Point) -> None:
        self._dual, self._point, self._weights = dual, point, point.variables[:-1]
        self._lower, self._upper = dual.lower @ point.lower_root, dual.upper @ point.upper_root
        fixed = dual.fixed @ point.lower_root
        self._fixed = adjoint(fixed) @ fixed
        self._norms = squared_row_norms(self._lower), squared_row_norms(self._upper)
        self.gradient = np.append(
            self._norms[0] - self._norms[1] + 1 / self._weights, -inner(fixed, fixed)
        )

    def _changes(self, step: Array) -> tuple[Array, Array]:
        lower = weighted_gram(self._lower, step[:-1]) - step[-1] * self._fixed
        return lower, -weighted_gram(self._upper, step[:-1])

    def product(self, step: Array) -> Array:
        """The Schur matrix times a vector, without the matrix."""
        lower, upper = self._changes(step)
        image = _quadratic_forms(self._lower, lower) - _quadratic_forms(self._upper, upper)
        return np.append(image + step[:-1] / self._weights**2, -inner(self._fixed, lower))

    def schur(self) -> Array:
        size = len(self.gradient)
        schur = np.empty((size, size))
        schur[:-1, :-1] = squared_inners(self._lower)
        schur[:-1, :-1] += squared_inners(self._upper)
        schur[-1, :-1] = schur[:-1, -1] = -_quadratic_forms(self._lower, self._fixed)
        np.fill_diagonal(schur, self.diagonal())
        return schur

    def diagonal(self) -> Array:
        weights = self._norms[0] ** 2 + self._norms[1] ** 2 + self._weights**-2
        return np.append(weights, inner(self._fixed, self._fixed))

    def primal(self, step: Array) -> Certificate | None:
        """The certificate of X = inv(S) (S − ΔS) inv(S), if that is positive definite."""
        if not (step[:-1] < self._weights).all():
            return None
        try:
            lower, upper = (
                np.linalg.cholesky(self._dual.identity - change) for change in self._changes(step)
            )
        except np.linalg.LinAlgError:
            return None
        point = self._point
        return self._dual.certificate(point.lower_root @ lower, point.upper_root @ upper)


def _quadratic_forms(vectors: Array, matrix: Array) -> Array:
    """v matrix vᴴ for each row v."""
    return column_inners(vectors.T, (vectors @ matrix).T)


def _cholesky_solver(newton: _Newton) -> Callable[[Array], Array]:
    factor = sl.cho_factor(newton.schur(), overwrite_a=True, check_finite=False)
    return lambda rhs: sl.cho_solve(factor, rhs, check_finite=False)


def _cg_solver(newton: _Newton, columns: int, run: Run) -> Callable[[Array], Array]:
    """Conjugate gradients with Jacobi scaling, as in the paper. Any iterate is a usable step."""
    size, scale = len(newton.gradient), newton.diagonal() ** -0.5
    product = newton.schur().__matmul__ if _stores_schur(size - 1, columns) else newton.product
    scaled = ProductOperator(product, scale, float)

    def solve_one(rhs: Array) -> Array:
        cg = ConjugateGradients(scaled, scale * rhs)
        enough = _CG_RTOL**2 * cg.inner(cg.residual, cg.residual)
        for _ in range(10 * size):
            if not (cg.precondition() > enough and cg.new_direction() > 0):
                break
            cg.advance()
            if run.out_of_time():
                raise TimeoutError
        return cast(Array, scale * cg.solution)

    return solve_one


def _stores_schur(weights: int, columns: int) -> bool:
    """Whether the Schur matrix is not much larger than A. Otherwise CG does without it."""
    return weights <= 4 * columns


def _descend(dual: _DualProblem, point: _Point, step: Array, limit: float) -> _Point:
    """The point along the step with about the lowest potential."""

    def potential(at: _Point | None) -> float:
        if at is None or at.variables[-1] >= limit:
            return np.inf
        return float(_RHO * dual.degree * np.log(limit - at.variables[-1]) - at.log_det)

    best = point
    for length in 2 * 0.6 ** np.arange(60):
        trial = dual.point(point.variables + length * step)
        if trial is not None and potential(trial) < potential(best):
            best = trial
        elif best is not point:
            return best
    raise np.linalg.LinAlgError("no step lowers the potential")


def solve(problem: Problem, run: Run, *, iterative: bool = False) -> Candidate:
    m, n = problem.shape
    schur_entries = 4.0 * m * m if not iterative or _stores_schur(m, n) else 0
    require_room(problem, "dual-scaling", schur_entries)
    bracket = Bracket(problem, run, patience=100)
    if not bracket.is_open():
        return bracket.answer()
    constraints = bracket.constraints()
    dual = _DualProblem(constraints)
    point = dual.point(np.append(np.full(m, 0.5), 0.25))
    assert point is not None
    objective = np.append(np.zeros(m), 1.0)

    def tau_limit() -> float:
        return constraints.kappa / bracket.bound**problem.power

    def inverse_mu(at: _Point) -> float:
        """1/μ: the weight of the objective against the barrier."""
        return float(_RHO * dual.degree / max(tau_limit() - at.variables[-1], 1e-16))

    while bracket.is_open():
        newton = _Newton(dual, point)
        try:
            solver = _cg_solver(newton, n, run) if iterative else _cholesky_solver(newton)
            affine, centring = solver(objective), solver(newton.gradient)
            for share in _PRIMAL_TRIALS:
                if proof := newton.primal(share * inverse_mu(point) * affine + centring):
                    bracket.offer_duals(proof)
                    break
            point = _descend(dual, point, inverse_mu(point) * affine + centring, tau_limit())
        except (np.linalg.LinAlgError, TimeoutError):
            bracket.stop(ROUNDING)
        bracket.offer_scales(*constraints.scales(point.variables[:-1]))
        bracket.record()
    return bracket.answer()
