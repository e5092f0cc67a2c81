"""Which row of ``optpc compare`` is the fastest for how many solves, from its two times alone.

The times are rounded as the table shows them, and the arithmetic on them is exact. So whoever
works it out from the table gets the same answer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import permutations
from math import floor

# Iteration counts vary by this share between right-hand sides, so a smaller saving is ignored.
NOISE = Fraction(3, 100)


def as_shown(seconds: float) -> float:
    return float(f"{max(seconds, 1e-6):.3g}") if seconds else 0.0


@dataclass(frozen=True)
class Cost:
    """The seconds for the set-up, and for each solve."""

    name: str
    setup: Fraction
    solve: Fraction

    @classmethod
    def of(cls, name: str, setup: float, solve: float) -> Cost:
        return cls(name, Fraction(repr(setup)), Fraction(repr(solve)))

    def total(self, solves: int) -> Fraction:
        return self.setup + solves * self.solve


def fastest(costs: Sequence[Cost], solves: int) -> Cost:
    """A tie goes to the one that is ahead afterwards, and then to the first."""
    return min(costs, key=lambda cost: (cost.total(solves), cost.solve))


def leaders(costs: Sequence[Cost]) -> list[tuple[int, Cost]]:
    """The fastest in turn, each with the number of solves from which it leads."""
    found: list[tuple[int, Cost]] = []
    for solves in _turning_points(costs) if costs else ():
        if not found or found[-1][1] is not fastest(costs, solves):
            found.append((solves, fastest(costs, solves)))
    return found


def pays_after(cost: Cost, rivals: Sequence[Cost]) -> int | None:
    """The fewest solves for which it beats every rival. None if it never does beyond noise."""
    if not rivals:
        return 1
    least = {n: fastest(rivals, n).total(n) for n in _turning_points([cost, *rivals])}
    in_the_end = cost.solve < (1 - NOISE) * min(rival.solve for rival in rivals)
    if not in_the_end and all(cost.total(n) >= (1 - NOISE) * least[n] for n in least):
        return None
    return min(n for n in least if cost.total(n) < least[n])


def wins_after(cost: Cost, rivals: Sequence[Cost]) -> int | None:
    """The number of solves from which on it beats every rival, for good."""
    if any((rival.solve, rival.setup) <= (cost.solve, cost.setup) for rival in rivals):
        return None
    slower = [rival for rival in rivals if rival.solve > cost.solve]
    return max((_overtakes(cost, rival) for rival in slower), default=1)


def _overtakes(quick: Cost, slow: Cost) -> int:
    return max(floor((quick.setup - slow.setup) / (slow.solve - quick.solve)) + 1, 1)


def _turning_points(costs: Sequence[Cost]) -> list[int]:
    """The order of the totals changes only at these numbers of solves."""
    points = {_overtakes(a, b) for a, b in permutations(costs, 2) if a.solve < b.solve}
    return sorted({1, *points, *(max(point - 1, 1) for point in points)})
