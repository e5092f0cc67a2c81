"""Count CG iterations for several scalings at once, each in a column of one block."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from optpc.linalg.arrays import LANES, Array, column_inners, empty_block
from optpc.linalg.operators import Operator

TOLERANCE = 1e-6
"""A trial ends once the residual of the user's own system has fallen by this factor."""

# A scaling could meet that by neglecting the rows that are small in the user's units, and leave
# them unsolved. So the residual of M, which is free of units, must have fallen by this factor too.
_SCALED_TOLERANCE = 1e-4
# A block with more entries than this falls out of the cache, and gains nothing from its width.
_BLOCK_ENTRIES = 1 << 17
_STEPS_BETWEEN_CLOCK_CHECKS = 16


class OutOfTimeError(Exception):
    """The time limit passed in the middle of a trial."""


@dataclass
class Probes:
    search: Array
    """Those that the search may learn from."""
    final: Array
    """Those on which its winner meets the baseline."""
    _used: int = 0

    def draw(self, count: int) -> Array:
        """The next few of `search`, round and round."""
        available = self.search.shape[1]
        columns = (self._used + np.arange(min(count, available))) % available
        self._used += count
        return self.search[:, columns]


@dataclass
class Trials:
    """CG on the operator M = diag(units) A diag(units), stopped on the residual of A.

    A scaling is given by `logs`: the preconditioner of M is diag(exp(logs)), so zeros are Jacobi.
    """

    operator: Operator
    units: Array
    limit: int
    """The count of a trial that does not converge."""
    out_of_time: Callable[[], bool]
    baseline: Array | None = None
    """The scaling that is held to `TOLERANCE` alone, so that its count is never inflated."""

    def count(self, scalings: Sequence[Array], rhs: Array, *, slack: float = np.inf) -> Array:
        """The iterations of each scaling (a row) on each right-hand side (a column).

        A scaling that needs more than `slack` times the best one's is not waited for: its
        open trials count as infinite.
        """
        operator, probes = self.operator, rhs.shape[1]
        fitting = _BLOCK_ENTRIES * operator.processes.count // operator.size
        width = LANES * min(max(fitting // LANES, 1), 4)
        pairs = np.array(list(np.ndindex(len(scalings), probes)))
        counts = np.full((len(scalings), probes), np.inf)
        for first in range(0, len(pairs), width):
            heat = pairs[first : first + width]
            if operator.has_single_precision:
                # Such an operator is compiled, and multiplies whole registers the quickest.
                heat = np.resize(heat, (len(heat) + -len(heat) % LANES, 2))
            self._race(scalings, np.take(rhs, heat[:, 1], axis=1), heat, counts, slack)
        return counts

    def _race(
        self, scalings: Sequence[Array], residual: Array, heat: Array, counts: Array, slack: float
    ) -> None:
        """Fill in `counts` at the places `heat`. A column that breaks down stays infinite."""
        operator, total = self.operator, self.operator.processes.sum
        diagonals = np.exp(np.stack([scalings[which] for which in heat[:, 0]], axis=1))
        exempt = np.array([scalings[which] is self.baseline for which in heat[:, 0]])
        direction = empty_block(residual.shape, residual.dtype)
        direction[...] = 0
        previous: Array = np.ones(len(heat))
        running: Array = np.ones(len(heat), bool)
        cutoff = slack * max(counts.max(axis=1).min(), 1) + 1
        with np.errstate(all="ignore"):
            peak = float((np.abs(residual).max(axis=1) / self.units).max(initial=0))
            unscale: Array = (1 / self.units / operator.processes.max(peak)).repeat(len(heat))
            unscale = unscale.reshape(residual.shape)
            scaled_enough = _SCALED_TOLERANCE**2 * total(column_inners(residual, residual))
            for step in range(self.limit + 1):
                search, unscaled = diagonals * residual, unscale * residual
                size, norm = total(
                    np.stack([column_inners(residual, search), column_inners(unscaled, unscaled)])
                )
                if step == 0:
                    enough = TOLERANCE**2 * norm
                done = running & (norm <= enough) & (step > 0)
                if done.any():
                    done &= exempt | (total(column_inners(residual, residual)) <= scaled_enough)
                done |= running & (step == self.limit)
                if done.any():
                    counts[heat[done, 0], heat[done, 1]] = step
                    cutoff = slack * max(counts.max(axis=1).min(), 1) + 1
                running &= ~done & (size > 0) & (step < cutoff)
                if not running.any():
                    return
                if step % _STEPS_BETWEEN_CLOCK_CHECKS == 0 and self.out_of_time():
                    raise OutOfTimeError
                direction *= np.where(running, size / previous, 0)
                direction += search
                image = operator.multiply(direction)
                image *= np.where(running, size / total(column_inners(direction, image)), 0)
                residual -= image
                previous = size
