"""Join the scalings of the diagonal blocks of a sparse block triangular matrix.

Multiplying a block's columns by a factor and dividing its rows by it leaves the block alone. The
entries between the blocks shrink as these factors drift apart, which they do only as far as needed.
"""

from __future__ import annotations

from math import log

import numpy as np

from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.linalg.triangular_form import TriangularForm

MOST_DRIFT = log(1e100)
TOO_FAR_APART = "a lower cond needs scales that are more than 1e100 apart"

# The allowance for an entry is safe for any matrix, and mostly far too strict. So these multiples
# of it are tried first.
_LENIENCES = (100, 10)
# Where the target is out of reach, it is sought up to this factor higher, in so many bisections.
_MOST_RAISE, _BISECTIONS = 1e12, 10


class Drift:
    """`between` holds the entries between the blocks in COO form. Each block has a norm of one,
    and the condition number in `conds`. The logarithms of the factors spread by `most` at most."""

    def __init__(
        self, form: TriangularForm, between: DenseOrSparse, conds: Array, most: float
    ) -> None:
        self._form, self._conds, self._most = form, np.maximum(conds, 1), most
        # By Schur's test, a matrix has a norm of at most one if all these are at most one.
        rows, columns = between.row, between.col
        counts = np.bincount(rows)[rows] * np.bincount(columns)[columns].astype(float)
        sizes = np.log(np.abs(between.data)) + np.log(counts) / 2
        pairs = form.of_row[rows].astype(np.int64) * form.count + form.of_column[columns]
        pairs, place = np.unique(pairs, return_inverse=True)
        self._later, self._earlier = np.divmod(pairs, form.count)
        self._log_sizes = np.full(len(pairs), -np.inf)
        np.maximum.at(self._log_sizes, place, sizes)
        self.is_enough = True
        """Whether the last target was within reach."""

    def scalings(self, target: float) -> list[tuple[Array, Array]]:
        """Row and column factors that may bring cond down to the target, with ever more drift."""
        found = [self._factors(target, lenience) for lenience in (*_LENIENCES, 1)]
        self.is_enough = found[-1] is not None
        if not self.is_enough:
            found.append(self._within_reach(target))
        return list(filter(None, found))

    def _within_reach(self, target: float) -> tuple[Array, Array] | None:
        worst, best = self._conds.max(), None
        low, high = log(target - worst), log(_MOST_RAISE * target)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if found := self._factors(worst + np.exp(middle), 1):
                best, high = found, middle
            else:
                low = middle
        return best

    def _factors(self, target: float, lenience: float) -> tuple[Array, Array] | None:
        """All singular values are to lie between 1 / target and 1. Each block is placed in that
        interval, and an entry may be as large as the mean of its two blocks' margins."""
        conds, form = self._conds, self._form
        norms = np.minimum((1 + 1 / target) / (1 + 1 / conds), (1 + np.sqrt(conds / target)) / 2)
        margins = np.log(np.minimum(1 - norms, norms / conds - 1 / target))
        later, earlier = self._later, self._earlier
        allowed = log(lenience) + (margins[later] + margins[earlier]) / 2
        excesses = self._log_sizes + np.log(norms[later]) - allowed
        # The longest paths. The pairs are sorted, so each block is final before it is used.
        paths = [0.0] * form.count
        for block, needed, excess in zip(
            later.tolist(), earlier.tolist(), excesses.tolist(), strict=True
        ):
            if (length := paths[needed] + excess) > paths[block]:
                if length > self._most:
                    return None
                paths[block] = length
        drifts = np.array(paths) - max(paths) / 2
        return (norms * np.exp(-drifts))[form.of_row], np.exp(drifts)[form.of_column]
