"""The paper's SDPs as CVXPY models: the readable reference.

`dual_scaling` states them, and `constraints` conditions them. If the answer is not proven, the
model is solved again around it, more accurately. Two sides are no SDP, and go to `bisection`.

Qu et al., section 3.1.
"""

from __future__ import annotations

import numpy as np

from optpc.methods.paper import bisection
from optpc.methods.paper.bracket import Bracket
from optpc.methods.paper.conic import ConicSolver
from optpc.methods.support.run import Candidate, Run
from optpc.problem import Problem


def _solve_once(conic: ConicSolver, bracket: Bracket, left: bool, accuracy: float) -> bool:
    cp, constraints = conic.cp, bracket.constraints()
    m, n = constraints.rows, constraints.columns
    low, high = constraints.vectors
    d, tau = cp.Variable(m, nonneg=True), cp.Variable()
    if left:
        lower = conic.gram(low[:m], d) >> tau * conic.gram(low[m:], np.ones(n))
        upper = conic.gram(high[:m], d) << conic.gram(high[m:], np.ones(n))
    else:
        lower = conic.gram(low[m:], d) << conic.gram(low[:m], np.ones(m))
        upper = conic.gram(high[m:], d) >> tau * conic.gram(high[:m], np.ones(m))
    if not conic.solve(cp.Problem(cp.Maximize(tau), [lower, upper]), accuracy):
        return False
    conic.offer_solution(bracket, constraints, d.value, lower, upper)
    return True


def solve(problem: Problem, run: Run, *, solver: str = "SCS") -> Candidate:
    conic = ConicSolver(problem, run, "cvxpy", solver)
    if problem.side == "both":
        return bisection.solve(problem, run, conic)
    bracket = Bracket(problem, run, patience=2)
    accuracy = min(1e-4, run.rtol / 100)
    while bracket.is_open():
        if not _solve_once(conic, bracket, problem.side == "left", accuracy):
            bracket.stop(f"the solver {solver} failed")
        bracket.record()
        accuracy /= 10
    return bracket.answer()
