"""The block scaling with the fewest CG iterations, among a few candidates.

Block Jacobi usually takes fewer iterations than the lowest condition number does, and the best
often lies between the two. So scalings along the way from one to the other are counted.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from optpc.blocks import BlockDiagonal
from optpc.blocks.algebra import blockwise
from optpc.linalg.arrays import Array
from optpc.methods.iterations.counting import IterationCounter, RightHandSides
from optpc.methods.iterations.search import SLACK, beats_chance

_SHARES = (0.25, 0.5, 0.75)
_COLUMNS = 3


class BlockCounter(IterationCounter):
    """A scaling is a block-diagonal S: the preconditioner of M is S Sᴴ."""

    def preconditioner(self, scalings: Sequence[Any], which: Array) -> Callable[[Array], Array]:
        columns = [(scalings[k], np.flatnonzero(which == k)) for k in np.unique(which)]

        def apply(residual: Array) -> Array:
            image = np.empty_like(residual)
            for scaling, own in columns:
                image[:, own] = scaling.apply_gram(residual.take(own, axis=1))
            return image

        return apply


def between(first: BlockDiagonal, last: BlockDiagonal) -> list[BlockDiagonal]:
    """Scalings whose preconditioners lie on the geodesic from that of `first` to that of `last`."""

    def at(share: float) -> BlockDiagonal:
        def blend(origin: Array, end: Array) -> Array:
            vectors, values, _ = np.linalg.svd(np.linalg.solve(origin, end))
            return cast(Array, origin @ (vectors * values[:, None, :] ** share))

        return blockwise(blend, first, last)

    return [at(share) for share in _SHARES]


def select(
    counter: BlockCounter, scalings: Sequence[BlockDiagonal], rhs: RightHandSides
) -> tuple[int, float, float]:
    """Which scaling to use, and the mean iterations with it and with the first, the baseline."""
    counter.baseline, best = scalings[0], 0
    if len(scalings) > 1:
        totals = counter.count(scalings[1:], rhs.draw(_COLUMNS), slack=SLACK).sum(axis=1)
        best = 1 + int(totals.argmin())
    finalists = [scalings[k] for k in sorted({0, best})]
    counts = np.minimum(counter.count(finalists, rhs.validation), counter.limit)
    if not beats_chance(counts[0] - counts[-1]):
        best = 0
    return best, float(counts[-1 if best else 0].mean()), float(counts[0].mean())
