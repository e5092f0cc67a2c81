"""Following the central path: when to look at the iterate, and when to stop."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf

import numpy as np

from optpc.linalg.arrays import EPSILON
from optpc.methods.interior_point import newton
from optpc.methods.interior_point.programs import Program
from optpc.methods.interior_point.repair import offer_repaired
from optpc.methods.support.incumbent import Incumbent
from optpc.methods.support.run import CAPPED, ROUNDING, STALLED, Run
from optpc.problem import Problem

# The path is given up if this many steps neither halve its gap nor gain a share of it.
_PATIENCE = 20
_SHARE = 0.1
_MOST_STEPS = 300
# Once the path's own gap is this far below the goal, further steps will not mend the proof.
_OVERSHOOT = 1e-2


class Path:
    """Iterating takes steps, and yields the relative duality gap of the program after each.

    When it ends, `reason` says why.
    """

    def __init__(self, program: Program, run: Run) -> None:
        self._program, self._run = program, run
        self.reason = ""

    def __iter__(self) -> Iterator[float]:
        program, run = self._program, self._run
        marked_gap, marked_upper, waited = inf, inf, 0
        for _ in range(_MOST_STEPS):
            self.reason = run.exhausted()
            if self.reason:
                return
            try:
                newton.step(program, run.rng)
            except np.linalg.LinAlgError:
                self.reason = ROUNDING
                return
            products, residual = newton.complementarity(program), newton.dual_residual(program)
            gap = (max(products, residual) + program.upper()) / program.kappa - 1
            yield gap
            if products < max(1e-4 * residual, 1e-15 * program.kappa):
                # In exact arithmetic the residual falls at least as fast as the products.
                self.reason = ROUNDING
                return
            # Where the infimum is not attained, the gap can grow while the objective falls.
            gain, waited = marked_upper / program.upper() - 1, waited + 1
            if gap < marked_gap / 2 or gain > max(_SHARE * min(gap, 1), run.rtol):
                marked_gap, marked_upper, waited = gap, program.upper(), 0
            elif waited == _PATIENCE:
                break
        self.reason = ROUNDING if marked_gap < EPSILON**0.5 else STALLED


def follow(problem: Problem, program: Program, best: Incumbent, run: Run) -> str:
    """Improve `best` until it is proven, or return why that was not to be had."""
    root = 1 / problem.power
    path, seen, bound = Path(program, run), True, best.bound
    # Where the rows that would lower cond have next to no weight, the path closes its gap as if
    # at the optimum. It may leave again some steps later.
    has_plateaus = problem.side == "both" and problem.shape[0] > problem.size

    def look() -> None:
        best.offer_scales(*program.scales())
        if not best.proven:
            offer_repaired(problem, program.certificate(), best, run)

    for gap in path:
        goal = best.goal * problem.power
        cond = min(best.cond, program.upper() ** root)
        bound = max(bound, max(program.lower(), 1) ** root)
        seen = gap <= 2 * goal or cond <= (1 + best.goal) * max(bound, best.bound)
        if seen:
            look()
        cond, bound = min(cond, best.cond), max(bound, best.bound)
        run.record(cond, min(bound, cond))
        if best.proven:
            return ROUNDING
        if gap <= goal / 2 and program.cap_binds():
            return CAPPED
        if gap <= _OVERSHOOT * goal and not has_plateaus:
            return STALLED if problem.side == "both" else ROUNDING
    if not seen:
        look()
    return STALLED if has_plateaus and path.reason == ROUNDING else path.reason
