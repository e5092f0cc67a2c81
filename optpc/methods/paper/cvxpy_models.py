"""The paper's SDPs as CVXPY models: the readable reference.

Qu et al., Optimal Diagonal Preconditioning, section 3.1. With τ = 1/κ:

    right:  maximise τ  subject to  τ M ⪯ D ⪯ M,         D ⪰ 0
    left:   maximise τ  subject to  τ I ⪯ Aᴴ D A ⪯ I,    D ⪰ 0

Each constraint is stated in the basis of `frame`. If the answer does not prove itself, the model
is solved again around it, more accurately. The two-sided problem is no SDP, and is bisected.
"""

from __future__ import annotations

import numpy as np

from optpc.methods.paper.bisection import bisect
from optpc.methods.paper.bracket import Bracket
from optpc.methods.paper.conic import Conic
from optpc.methods.support.run import Candidate, Run
from optpc.problem import Problem


def _solve_once(conic: Conic, bracket: Bracket, left: bool, accuracy: float) -> bool:
    cp, frame = conic.cp, bracket.frame()
    m, n = frame.rows, frame.columns
    low, high = frame.vectors
    d, tau = cp.Variable(m, nonneg=True), cp.Variable()
    if left:
        low_end = conic.gram(low[:m], d) >> tau * conic.gram(low[m:], np.ones(n))
        high_end = conic.gram(high[:m], d) << conic.gram(high[m:], np.ones(n))
    else:
        low_end = conic.gram(low[m:], d) << conic.gram(low[:m], np.ones(m))
        high_end = conic.gram(high[m:], d) >> tau * conic.gram(high[:m], np.ones(m))
    if not conic.solve(cp.Problem(cp.Maximize(tau), [low_end, high_end]), accuracy):
        return False
    conic.check(bracket, frame, d.value, low_end, high_end)
    return True


def solve(problem: Problem, run: Run, *, solver: str = "SCS") -> Candidate:
    conic = Conic(problem, run, "cvxpy", solver)
    if problem.side == "both":
        return bisect(problem, run, conic)
    bracket = Bracket(problem, run, patience=2)
    accuracy = min(1e-4, run.rtol / 100)
    while bracket.is_open():
        if not _solve_once(conic, bracket, problem.side == "left", accuracy):
            bracket.stop(f"the solver {solver} failed")
        bracket.record()
        accuracy /= 10
    return bracket.answer()
