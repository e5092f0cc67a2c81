"""Bisection on κ, with an SDP feasibility problem for each value.

Qu et al., Optimal Diagonal Preconditioning, section 2.2. The constraints are first conditioned
around the best scaling so far (see `frame`), and the interval is halved in log κ. A solver's
verdict is not believed: it maximises the margin by which the constraints hold, the upper end
is the measured κ of its weights, and only its dual matrices count towards the proven bound.
"""

from __future__ import annotations

from math import sqrt

import numpy as np

from optpc.methods.paper.bracket import Bracket
from optpc.methods.paper.conic import Conic
from optpc.methods.paper.constraints import Frame
from optpc.methods.support.run import STALLED, Candidate, Run
from optpc.problem import Problem

_MOST_RETRIES = 2


def _test(conic: Conic, bracket: Bracket, frame: Frame, theta: float, accuracy: float) -> bool:
    """Look for weights inside Γ(κ), or for a proof that there are none."""
    cp, m, n = conic.cp, frame.rows, frame.columns
    weights, margin = cp.Variable(frame.free.stop - frame.free.start), cp.Variable()
    fixed = np.ones(m + n)
    fixed[frame.free] = 0
    constraints = []
    for vectors, coefficients in zip(frame.vectors, frame.coefficients(theta), strict=True):
        varying = conic.gram(vectors[frame.free], cp.multiply(coefficients[frame.free], weights))
        slack = varying + conic.gram(vectors, coefficients * fixed)
        constraints.append(slack >> margin * np.eye(slack.shape[0]))
    constraints.append(weights >= 0)
    if not fixed.any():
        # With two sides the region is a cone. This stands in for the paper's D₁ ⪰ I.
        constraints.append(cp.sum(weights) == m + n)
    if not conic.solve(cp.Problem(cp.Maximize(margin), constraints), accuracy):
        return False
    conic.check(bracket, frame, weights.value, *constraints[:2])
    return True


def bisect(problem: Problem, run: Run, conic: Conic) -> Candidate:
    bracket = Bracket(problem, run)
    # The largest condition number that was tried and not reached, with or without a proof.
    missed, retries, accuracy = 1.0, 0, min(1e-4, run.rtol / 100)
    while bracket.is_open():
        frame = bracket.frame()
        lower = max(missed, bracket.bound) if missed < bracket.cond else bracket.bound
        target, before = sqrt(lower * bracket.cond), bracket.cond
        if not _test(conic, bracket, frame, (target / before) ** problem.power, accuracy):
            bracket.stop("the SDP solver failed")
        # Weights that fall short but get halfway show only that the solver was inexact.
        missed = target if bracket.cond > sqrt(target * before) else lower
        bracket.record()
        if bracket.cond <= (1 + bracket.goal / 4) * missed:
            # The interval has closed, and the proof has not kept up. Try just below it again.
            missed, retries = bracket.cond / (1 + bracket.goal) ** 1.5, retries + 1
            accuracy /= 30
            if retries > _MOST_RETRIES:
                bracket.stop(STALLED)
    return bracket.answer()


def solve(problem: Problem, run: Run) -> Candidate:
    return bisect(problem, run, Conic(problem, run, "bisection", "SCS"))
