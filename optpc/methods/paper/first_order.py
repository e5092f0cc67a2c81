"""First-order potential reduction: gradient ascent in D and descent in κ, by turns.

The paper gives the objective and leaves the steps open. Ours are Barzilai-Borwein steps in log D,
cut back to stay feasible. κ falls as in `potential_reduction`, whenever D is near the centre.

Qu et al., appendix D.2. Barzilai and Borwein, IMA J. Numer. Anal. 8 (1988).
"""

from __future__ import annotations

from collections import deque

import numpy as np

from optpc.methods.paper.barrier import FeasibleRegion, Point
from optpc.methods.paper.bracket import Bracket
from optpc.methods.paper.constraints import require_room
from optpc.methods.support.run import ROUNDING, Candidate, Run
from optpc.problem import Problem

_BETA = 0.9
_STEPS_PER_ROUND = 30
# The root mean square of the gradient in log D below which κ may fall.
_CENTRED = 0.5


def _climb(region: FeasibleRegion, point: Point, length: float) -> tuple[Point, float, bool]:
    """A few steps up the potential: their end, the next length, and whether that is centred."""
    gradient = point.weights * region.gradient(point)
    # The line search is nonmonotone, as Barzilai-Borwein steps are slow under a monotone one.
    recent = deque([point.potential], maxlen=10)
    for _ in range(_STEPS_PER_ROUND):
        if gradient @ gradient <= _CENTRED**2 * region.size:
            return point, length, True
        step = min(length, 1 / np.abs(gradient).max()) * gradient
        for _ in range(60):
            moved = region.point(point.weights * np.exp(step), point.theta)
            if moved is not None and moved.potential >= min(recent) + 1e-4 * step @ gradient:
                break
            step /= 2
        else:
            break
        before, gradient = gradient, moved.weights * region.gradient(moved)
        change = before - gradient
        if (curvature := step @ change) > 0:
            length = curvature / (change @ change)
        point = moved
        recent.append(point.potential)
    return point, length, False


def solve(problem: Problem, run: Run) -> Candidate:
    require_room(problem, "first-order")
    # It takes about n rounds for κ to fall by a factor of e.
    bracket = Bracket(problem, run, patience=100 + 5 * problem.size)
    if not bracket.is_open():
        return bracket.answer()
    constraints = bracket.constraints()
    region = FeasibleRegion(constraints)
    point, length = region.start(), 0.1
    while bracket.is_open():
        point, length, centred = _climb(region, point, length)
        bracket.offer_scales(*constraints.scales(point.weights))
        bracket.offer_duals(constraints.certificate(*point.roots))
        bracket.record()
        if centred:
            if (tightened := region.tightened(point, _BETA)) is None:
                bracket.stop(ROUNDING)
            else:
                point = tightened
    return bracket.answer()
