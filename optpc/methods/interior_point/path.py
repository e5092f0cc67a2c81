"""Following the central path: when to measure the iterate, and when to stop."""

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

# The path is given up if this many steps neither halve its gap nor lower κ by `_SHARE` of it.
_PATIENCE = 20
_SHARE = 0.1
_MOST_STEPS = 300
# Once the path's own gap is this share of the target, further steps will not raise the bound.
_OVERSHOOT = 1e-2


class CentralPath:
    """Iterating takes steps, and yields the relative duality gap of the program after each.

    When it ends, `reason` says why.
    """

    def __init__(self, program: Program, run: Run) -> None:
        self._program, self._run = program, run
        self.reason = ""

    def __iter__(self) -> Iterator[float]:
        program, run = self._program, self._run
        reference_gap, reference_upper, waited = inf, inf, 0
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
            gain, waited = reference_upper / program.upper() - 1, waited + 1
            if gap < reference_gap / 2 or gain > max(_SHARE * min(gap, 1), run.rtol):
                reference_gap, reference_upper, waited = gap, program.upper(), 0
            elif waited == _PATIENCE:
                break
        self.reason = ROUNDING if reference_gap < EPSILON**0.5 else STALLED


def follow(problem: Problem, program: Program, best: Incumbent, run: Run) -> str:
    """Improve `best` until it is proven, or return the reason why it could not be."""
    root = 1 / problem.power
    path, measured, bound = CentralPath(program, run), True, best.bound
    # While the rows that would lower cond have almost no weight, the duality gap closes as if at
    # the optimum. Later steps may leave such a plateau, so a small gap is no reason to stop.
    has_plateaus = problem.side == "both" and problem.shape[0] > problem.size

    def measure() -> None:
        best.offer_scales(*program.scales())
        if not best.proven:
            offer_repaired(problem, program.certificate(), best, run)

    for gap in path:
        target = best.target_gap * problem.power
        cond = min(best.cond, program.upper() ** root)
        bound = max(bound, max(program.lower(), 1) ** root)
        measured = gap <= 2 * target or cond <= (1 + best.target_gap) * max(bound, best.bound)
        if measured:
            measure()
        cond, bound = min(cond, best.cond), max(bound, best.bound)
        run.record(cond, min(bound, cond))
        if best.proven:
            return ROUNDING
        if gap <= target / 2 and program.cap_binds():
            return CAPPED
        if gap <= _OVERSHOOT * target and not has_plateaus:
            return STALLED if problem.side == "both" else ROUNDING
    if not measured:
        measure()
    return STALLED if has_plateaus and path.reason == ROUNDING else path.reason
