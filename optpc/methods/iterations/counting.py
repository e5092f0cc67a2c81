"""Count CG iterations for several scalings at once, each in a column of one block."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optpc.linalg.arrays import LANES, Array
from optpc.linalg.cg import ConjugateGradients
from optpc.linalg.operators import Operator

TOLERANCE = 1e-6
"""A solve ends once the residual of the user's own system has fallen by this factor."""

# A scaling could meet that by neglecting the rows that are small in the user's units, and leave
# them unsolved. So the residual of M, which is free of units, must have fallen by this factor too.
_SCALED_TOLERANCE = 1e-4
# A block with more entries than this falls out of the cache, and gains nothing from its width.
_BLOCK_ENTRIES = 1 << 17
_STEPS_BETWEEN_CLOCK_CHECKS = 16


class OutOfTimeError(Exception):
    """The time limit passed in the middle of a count."""


@dataclass
class RightHandSides:
    training: Array
    """The columns on which the search compares scalings."""
    validation: Array
    """The columns on which its best scaling is compared with the baseline."""
    _used: int = 0

    def draw(self, count: int) -> Array:
        """The next training columns, in cyclic order."""
        available = self.training.shape[1]
        columns = (self._used + np.arange(min(count, available))) % available
        self._used += count
        return self.training[:, columns]


@dataclass
class IterationCounter:
    """CG on the operator M = diag(units) A diag(units), stopped on the residual of A.

    A scaling is given by `logs`: the preconditioner of M is diag(exp(logs)), so zeros are Jacobi.
    """

    operator: Operator
    units: Array
    limit: int
    """The count of a solve that does not converge."""
    out_of_time: Callable[[], bool]
    baseline: Any = None
    """The scaling that is held to `TOLERANCE` alone, so that its count is never inflated."""

    def preconditioner(self, scalings: Sequence[Any], which: Array) -> Callable[[Array], Array]:
        """What applies the scaling that `which` names for each column of a block."""
        diagonals = np.exp(np.stack([scalings[k] for k in which], axis=1))
        return lambda residual: diagonals * residual

    def count(self, scalings: Sequence[Any], rhs: Array, *, slack: float = np.inf) -> Array:
        """The iterations of each scaling (a row) on each right-hand side (a column).

        The count is infinite if CG breaks down, or if it was abandoned after `slack` times the
        iterations of the best scaling.
        """
        operator = self.operator
        fitting = _BLOCK_ENTRIES * operator.processes.count // operator.size
        width = LANES * min(max(fitting // LANES, 1), 4)
        counts = np.full((len(scalings), rhs.shape[1]), np.inf)
        pairs = np.array(list(np.ndindex(counts.shape)))
        for first in range(0, len(pairs), width):
            batch = pairs[first : first + width]
            if operator.has_single_precision:
                # Such an operator is compiled, and is fastest on a multiple of LANES columns.
                batch = np.resize(batch, (len(batch) + -len(batch) % LANES, 2))
            self._count_batch(scalings, np.take(rhs, batch[:, 1], axis=1), batch, counts, slack)
        return counts

    def _count_batch(
        self, scalings: Sequence[Any], rhs: Array, batch: Array, counts: Array, slack: float
    ) -> None:
        """Solve for each column of `rhs`. `batch` has the place of each in `counts`."""
        preconditioner = self.preconditioner(scalings, batch[:, 0])
        is_baseline = np.array([scalings[which] is self.baseline for which in batch[:, 0]])
        cg = ConjugateGradients(self.operator, rhs, preconditioner, keep_solution=False)
        cutoff = slack * max(counts.max(axis=1).min(), 1) + 1
        with np.errstate(all="ignore"):
            peak = float((np.abs(rhs).max(axis=1) / self.units).max(initial=0))
            # NumPy multiplies by a whole block faster than it broadcasts a column.
            column = 1 / self.units / self.operator.processes.max(peak)
            unscale = column[:, None].repeat(len(batch), axis=1)
            enough = TOLERANCE**2 * cg.inner(unscale * rhs, unscale * rhs)
            scaled_enough = _SCALED_TOLERANCE**2 * cg.inner(rhs, rhs)
            for step in range(1, self.limit + 1):
                cg.running &= cg.precondition() > 0
                if not cg.running.any():
                    return
                if step % _STEPS_BETWEEN_CLOCK_CHECKS == 1 and self.out_of_time():
                    raise OutOfTimeError
                cg.new_direction()
                cg.advance()
                unscaled = unscale * cg.residual
                done = cg.running & (cg.inner(unscaled, unscaled) <= enough)
                if done.any():
                    done &= is_baseline | (cg.inner(cg.residual, cg.residual) <= scaled_enough)
                if step == self.limit:
                    done = cg.running
                if done.any():
                    counts[batch[done, 0], batch[done, 1]] = step
                    cutoff = slack * max(counts.max(axis=1).min(), 1) + 1
                cg.running &= ~done & (step < cutoff)
