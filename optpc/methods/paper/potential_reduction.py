"""Potential reduction: follow the analytic centres of Γ(κ) while κ falls.

A round lowers κ by β / tr(D₂ inv(κ D₂ − Aᴴ D₁ A)) and moves to the new centre along Nesterov-Todd
directions: all the way in Algorithm 1, and by one step in Algorithm 2. The paper stops on the
potential, at a threshold with an unknown constant. We stop when the dual matrices prove the gap.

Qu et al., section 2.3 and appendix B. Todd, Toh and Tütüncü, SIAM J. Optim. 8 (1998).
"""

from __future__ import annotations

from typing import cast

import numpy as np
import scipy.linalg as sl

from optpc.linalg.arrays import Array, adjoint, squared_row_norms
from optpc.methods.paper.barrier import FeasibleRegion, Point
from optpc.methods.paper.bracket import Bracket
from optpc.methods.paper.constraints import (
    ScaledConstraints,
    require_room,
    squared_inners,
    unknowns,
    weighted_gram,
)
from optpc.methods.support.run import STALLED, Candidate, Run
from optpc.problem import Problem

_BETA = 0.9
# Bounds on the paper's proximity δ. Its theorems need a smaller β than pays in practice, so
# Algorithm 2 takes a further step in the rare round that ends too far from the centre.
_EXACT, _APPROXIMATE = 1e-4, 0.7
_MOST_NEWTON_STEPS = 200
_MOST_HEADROOM = 1e6


class AnalyticCentre:
    """An approximate analytic centre: a point, and dual variables close to its inverse slacks."""

    def __init__(self, region: FeasibleRegion, point: Point) -> None:
        self._region = region
        self._reset(point)

    def _reset(self, point: Point) -> None:
        self.point = point
        self.duals = list(point.roots)
        """Factors of the dual matrices X and Y."""
        self._multipliers = 1 / point.margins

    def _nesterov_todd_scaling(self) -> tuple[list[Array], list[Array]]:
        """For each slack S and its dual X, the G and Λ with Gᴴ S G = Λ and G Λ Gᴴ = X.

        G Gᴴ is the inverse of the paper's geometric mean.
        """
        bases, spectra = [], []
        for root, dual in zip(self.point.roots, self.duals, strict=True):
            relative = sl.solve_triangular(root, dual, check_finite=False)
            squares, rotation = np.linalg.eigh(relative @ adjoint(relative))
            if not squares[0] > 0:
                raise np.linalg.LinAlgError("a dual matrix is singular")
            bases.append(root @ rotation * squares**0.25)
            spectra.append(np.sqrt(squares))
        return bases, spectra

    def proximity(self) -> float:
        """The largest δ(S, X) = ‖S^½ X S^½ − I‖ over the constraints."""
        distances = [np.linalg.norm(self.point.margins * self._multipliers - 1)]
        for root, dual in zip(self.point.roots, self.duals, strict=True):
            relative = sl.solve_triangular(root, dual, check_finite=False)
            distances.append(np.linalg.norm(relative @ adjoint(relative) - np.eye(len(root))))
        return float(max(distances))

    def step(self) -> float:
        """One Nesterov-Todd step (Proposition 4). Returns the proximity after it."""
        region, point = self._region, self.point
        bases, spectra = self._nesterov_todd_scaling()
        terms = region.terms(point.theta, bases)
        bound_hessian = self._multipliers / point.margins
        schur = np.diag(region.per_weight(bound_hessian))
        for vectors, coefficients in terms:
            schur += coefficients[:, None] * squared_inners(vectors) * coefficients
        gradient = region.gradient(point)
        factor = sl.cho_factor(schur, overwrite_a=True, check_finite=False)
        direction = sl.cho_solve(factor, gradient, check_finite=False)

        moved = region.point(point.weights + direction, point.theta)
        multipliers = 1 / point.margins - bound_hessian * region.margin_change(direction)
        # Factors of X + ΔX = inv(S) − G Gᴴ ΔS G Gᴴ, if these are positive definite.
        changes = (weighted_gram(rows, coefficients * direction) for rows, coefficients in terms)
        try:
            duals = [
                basis @ np.linalg.cholesky(np.diag(1 / spectrum) - change)
                for basis, spectrum, change in zip(bases, spectra, changes, strict=True)
            ]
        except np.linalg.LinAlgError:
            moved = None
        if moved is None or not (multipliers > 0).all():
            self._damp(direction, float(gradient @ direction))
            return np.inf
        self.point, self.duals, self._multipliers = moved, duals, multipliers
        return self.proximity()

    def _damp(self, direction: Array, ascent: float) -> None:
        """Far from the centre a full step leaves the cones: climb the potential instead."""
        point = self.point
        for length in 0.5 ** np.arange(40):
            moved = self._region.point(point.weights + length * direction, point.theta)
            if moved is not None and moved.potential > point.potential + 0.1 * length * ascent:
                self._reset(moved)
                return
        raise np.linalg.LinAlgError("no step raises the potential")


def _follow(region: FeasibleRegion, bracket: Bracket, run: Run, proximity: float) -> Point:
    """Follow the centres until the gap is proven or the path ends. Returns the last."""
    constraints, centre = region.constraints, AnalyticCentre(region, region.start())
    while True:
        try:
            centred = any(
                centre.step() <= proximity or run.out_of_time() for _ in range(_MOST_NEWTON_STEPS)
            )
        except np.linalg.LinAlgError:
            centred = False
        point = centre.point
        bracket.offer_scales(*constraints.scales(point.weights))
        bracket.offer_duals(constraints.certificate(*centre.duals))
        bracket.record()
        ended = region.degree < 0.1 * bracket.target_gap * point.theta * region.slope(point)
        tightened = region.tightened(point, _BETA)
        if tightened is None or ended or not (centred and bracket.is_open()):
            return point
        centre.point = tightened


def _headroom(constraints: ScaledConstraints, point: Point) -> Array:
    """How much to raise each row's upper bound in the next path. A weight at its bound spoils
    the certificate, and the more so the smaller the row's share in the dual matrices."""
    rows = slice(constraints.rows)
    shares = constraints.weights(point.weights)[rows] * squared_row_norms(
        constraints.vectors[1][rows] @ point.roots[1]
    )
    return cast(Array, np.minimum(shares.max() / shares, _MOST_HEADROOM))


def solve(problem: Problem, run: Run, *, exact: bool = True) -> Candidate:
    free = unknowns(problem)
    schur_entries = 5.0 * (free.stop - free.start) ** 2
    require_room(problem, "potential-reduction", schur_entries)
    bracket = Bracket(problem, run)
    headroom, paths = np.ones(problem.shape[0]), 0
    # The bounds on D₁ or rounding can end a path early. The next then starts from its best point.
    while bracket.is_open():
        constraints, gap = bracket.constraints(), np.log(bracket.cond / bracket.bound)
        region = FeasibleRegion(constraints, headroom)
        last = _follow(region, bracket, run, _EXACT if exact else _APPROXIMATE)
        headroom, paths = _headroom(constraints, last), paths + 1
        if paths > 1 and np.log(bracket.cond / bracket.bound) > 0.8 * gap:
            bracket.stop(STALLED)
    return bracket.answer()
