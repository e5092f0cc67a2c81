"""A local search for the scaling with the fewest CG iterations.

No model predicts CG well enough. So the diagonal and the spectrum only propose scalings, and
counted iterations choose among them. The best must then beat the baseline on a validation set.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from optpc.linalg.arrays import Array
from optpc.methods.iterations import clipped_jacobi, spectral
from optpc.methods.iterations.counting import IterationCounter, RightHandSides

# One right-hand side cannot rank scalings that are closer than this.
SLACK = 1.04
_FINALISTS = 3
_FURTHER_COLUMNS = 2
# Another cycle of proposals follows one that left at most this share of the iterations.
_WORTH_REPEATING = 0.93
_MOST_CYCLES = 3
# Scalings whose logarithms differ by less, in the root mean square, are tried only once.
_SAME = 0.005
# Squares of the preconditioner must stay in range.
_LARGEST_LOG = 100.0
_STANDARD_ERRORS = 2


class Selection(NamedTuple):
    """The scaling to use, and the mean iterations with it and with the baseline."""

    logs: Array
    iterations: float
    baseline_iterations: float


def beats_chance(saved: Array) -> bool:
    """Whether these savings, one for each right-hand side, are more than chance explains."""
    error = saved.std(ddof=1) / len(saved) ** 0.5 if len(saved) > 1 else 0.0
    return bool(saved.mean() > _STANDARD_ERRORS * error)


class Search:
    """Scalings are logarithms of a preconditioner, as `IterationCounter` takes them.

    `admit` brings a scaling within the user's constraints.
    """

    def __init__(
        self,
        counter: IterationCounter,
        rhs: RightHandSides,
        rng: np.random.Generator,
        admit: Callable[[Array], Array],
    ) -> None:
        self._counter, self._rhs, self._rng, self._admit = counter, rhs, rng, admit
        self._operator = counter.operator
        self._diagonal = clipped_jacobi.LogDiagonal(counter.operator, counter.units)
        self.baseline = self.best = self._normalized(np.zeros(counter.operator.rows))
        counter.baseline = self.baseline
        self._count = float(counter.limit)
        # The iterations of `best`, as a share of the baseline's.
        self._share = 1.0
        self._runners_up: list[Array] = []

    def rounds(self, suggestions: Sequence[Array]) -> Iterator[bool]:
        """Improve `best`, and tell after each round whether another follows.

        The suggestions enter the first round.
        """
        diagonal = self._diagonal
        winner = self._compare(
            [
                *map(diagonal.clipped, clipped_jacobi.COARSE),
                *(share * diagonal.logs for share in (0.1, 0.3)),
                *(share * logs for logs in suggestions for share in (1, 0.5)),
            ]
        )
        yield True
        if winner is not None and winner < len(clipped_jacobi.COARSE):
            self._compare(
                [*map(diagonal.clipped, clipped_jacobi.neighbours(clipped_jacobi.COARSE[winner]))]
            )
            yield True
        for remaining in reversed(range(_MOST_CYCLES)):
            origin, share = self.best, self._share
            self._compare(self._reshaped())
            yield True
            self._compare(self._recombined(origin))
            more = remaining > 0 and self._share <= _WORTH_REPEATING * share
            yield more
            if not more:
                return

    def _reshaped(self) -> list[Array]:
        """The proposals of `spectral`, for the modes that 1/30 to 1/4 of the iterations leave."""
        operator, rng, best = self._operator, self._rng, self.best
        degrees = sorted({max(2, int(self._count * share)) for share in (1 / 30, 1 / 10, 1 / 4)})
        proposals = []
        for mass in spectral.low_masses(operator, best, degrees, rng):
            proposals += [spectral.balance(operator, best, mass, p, rng) for p in (2, 6)]
            hard = spectral.dominate(operator, mass, rng)
            proposals += [hard, (hard + best) / 2]
        flat = spectral.flatten(operator, best, degrees[0], rng) - best
        return [*proposals, *(best + share * flat for share in (0.3, 1, 1.5))]

    def _recombined(self, origin: Array) -> list[Array]:
        """Scalings near `best`: along the step from `origin`, and toward the runners-up."""
        best, step = self.best, self.best - origin
        across = [(best + other) / 2 for other in self._runners_up]
        tilts = [best + share * self._diagonal.logs for share in (-0.03, 0.05)]
        mean = np.mean([best, *self._runners_up], axis=0)
        return [mean, *across[:2], best - 0.3 * step, best + 0.3 * step, *tilts]

    def _normalized(self, logs: Array) -> Array:
        logs = self._admit(logs)
        return logs - self._operator.processes.sum(float(logs.sum())) / self._operator.size

    def _compare(self, proposals: Sequence[Array]) -> int | None:
        """One round. Returns the index of the proposal that replaced `best`, if one did.

        All proposals are counted on one right-hand side, and the best few on some more.
        """
        operator = self._operator
        scalings, indices = [self.best], [-1]
        for index, logs in enumerate(map(self._normalized, proposals)):
            if operator.processes.any(not (np.abs(logs) < _LARGEST_LOG).all()):
                continue
            squares = np.array([((logs - other) ** 2).sum() for other in scalings])
            if operator.processes.sum(squares).min() > _SAME**2 * operator.size:
                scalings.append(logs)
                indices.append(index)
        first = self._counter.count(scalings, self._rhs.draw(1), slack=SLACK)[:, 0]
        ranked = [k for k in np.argsort(first, kind="stable") if k and np.isfinite(first[k])]
        finalists = [0, *ranked[:_FINALISTS]]
        self._count = min(self._count, first.min())
        self._runners_up = []
        if len(finalists) == 1:
            return None
        scalings = [scalings[k] for k in finalists]
        further = self._counter.count(scalings, self._rhs.draw(_FURTHER_COLUMNS), slack=SLACK)
        totals = further.sum(axis=1) + first[finalists]
        order = np.argsort(totals, kind="stable")
        self.best, *self._runners_up = (scalings[k] for k in order)
        if order[0] == 0:
            return None
        # An abandoned count is infinite, and a gain of 10% is assumed in its place.
        self._share *= totals[order[0]] / totals[0] if np.isfinite(totals[0]) else 0.9
        return cast("int | None", indices[finalists[order[0]]])

    def select(self) -> Selection:
        """`best` if it beats the baseline by more than chance explains, or else the baseline."""
        scalings = [self.baseline] if self.best is self.baseline else [self.baseline, self.best]
        counter = self._counter
        counts = np.minimum(counter.count(scalings, self._rhs.validation), counter.limit)
        baseline = float(counts[0].mean())
        if beats_chance(counts[0] - counts[-1]):
            return Selection(self.best, float(counts[-1].mean()), baseline)
        return Selection(self.baseline, baseline, baseline)
