"""Bisection on κ, with an SDP feasibility problem for each value.

The constraints are conditioned around the best scaling so far (see `constraints`), and the
interval is halved in log κ. The solver's verdict is not trusted: it maximises the margin by which
the constraints hold, its weights are measured, and only its dual matrices raise the proven bound.

Qu et al., section 2.2.
"""

from __future__ import annotations

from math import sqrt

import numpy as np

from optpc.methods.paper.bracket import Bracket
from optpc.methods.paper.conic import ConicSolver
from optpc.methods.support.run import STALLED, Candidate, Run
from optpc.problem import Problem

_MOST_RETRIES = 2


def _solve_feasibility(conic: ConicSolver, bracket: Bracket, theta: float, accuracy: float) -> bool:
    """Look for weights inside Γ(κ), or for a proof that there are none."""
    cp, constraints = conic.cp, bracket.constraints()
    m, n, free = constraints.rows, constraints.columns, constraints.free
    weights, margin = cp.Variable(free.stop - free.start), cp.Variable()
    fixed = np.ones(m + n)
    fixed[free] = 0
    model = []
    for vectors, coefficients in zip(
        constraints.vectors, constraints.coefficients(theta), strict=True
    ):
        varying = conic.gram(vectors[free], cp.multiply(coefficients[free], weights))
        slack = varying + conic.gram(vectors, coefficients * fixed)
        model.append(slack >> margin * np.eye(slack.shape[0]))
    model.append(weights >= 0)
    if not fixed.any():
        # With two sides the region is a cone. This stands in for the paper's D₁ ⪰ I.
        model.append(cp.sum(weights) == m + n)
    if not conic.solve(cp.Problem(cp.Maximize(margin), model), accuracy):
        return False
    conic.offer_solution(bracket, constraints, weights.value, *model[:2])
    return True


def solve(problem: Problem, run: Run, conic: ConicSolver | None = None) -> Candidate:
    conic = conic or ConicSolver(problem, run, "bisection", "SCS")
    bracket = Bracket(problem, run)
    # The largest condition number that was tried and not reached, with or without a proof.
    missed, retries, accuracy = 1.0, 0, min(1e-4, run.rtol / 100)
    while bracket.is_open():
        lower = max(missed, bracket.bound) if missed < bracket.cond else bracket.bound
        target, before = sqrt(lower * bracket.cond), bracket.cond
        theta = (target / before) ** problem.power
        if not _solve_feasibility(conic, bracket, theta, accuracy):
            bracket.stop("the SDP solver failed")
        # Weights that fall short but get halfway show only that the solver was inexact.
        missed = target if bracket.cond > sqrt(target * before) else lower
        bracket.record()
        if bracket.cond <= (1 + bracket.target_gap / 4) * missed:
            # The interval has closed but the bound lags, so retry just below it, more accurately.
            missed, retries = bracket.cond / (1 + bracket.target_gap) ** 1.5, retries + 1
            accuracy /= 30
            if retries > _MOST_RETRIES:
                bracket.stop(STALLED)
    return bracket.answer()
