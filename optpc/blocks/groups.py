"""A partition of the unknowns into groups, one for each block."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from optpc.linalg import kernels
from optpc.linalg.arrays import Array


class Groups:
    """The groups that `labels` name. The labels run from 0 and skip no number.

    Group g holds the unknowns ``order[starts[g]:starts[g + 1]]``, in ascending order.
    """

    def __init__(self, labels: Array) -> None:
        self.labels = np.ascontiguousarray(labels, np.int32)
        self.sizes = np.bincount(self.labels).astype(np.int64, copy=False)
        self.starts = running_total(self.sizes)
        self.unknowns, self.count = len(self.labels), len(self.sizes)
        if not self.sizes.all():
            raise ValueError(f"no unknown has the label {self.sizes.argmin()}. Skip no number.")
        self.largest = int(self.sizes.max(initial=0))

    @classmethod
    def singletons(cls, unknowns: int) -> Groups:
        return cls(np.arange(unknowns, dtype=np.int32))

    def __reduce__(self) -> tuple[Any, ...]:
        return Groups, (self.labels,)

    @cached_property
    def _sorted(self) -> Array:
        order, place = both = np.empty((2, self.unknowns), np.int32)
        if kernels.native is None:
            order[:] = np.argsort(self.labels, kind="stable")
            place[order] = np.arange(self.unknowns)
        else:
            kernels.native.sort_by_label(self.labels, len(order), self.starts.copy(), order, place)
        return both

    @property
    def order(self) -> Array:
        return self._sorted[0, :]

    @property
    def place(self) -> Array:
        """Where each unknown stands in `order`."""
        return self._sorted[1, :]

    @property
    def for_kernel(self) -> tuple[Any, ...]:
        return self.unknowns, self.count, self.largest, self.starts, self.order

    @cached_property
    def offsets(self) -> Array:
        """Where each block starts when all are stored in full, one after another."""
        return running_total(self.sizes * self.sizes)

    @cached_property
    def by_size(self) -> list[tuple[Array, Array]]:
        """For each size that occurs, ascending: its k groups, and their k x size unknowns."""
        return list(self._by_size())

    def _by_size(self) -> Iterator[tuple[Array, Array]]:
        for size in np.flatnonzero(np.bincount(self.sizes)):
            which = np.flatnonzero(self.sizes == size)
            yield which, self.order[self.starts[which, None] + np.arange(size)].astype(np.intp)


def running_total(counts: Array) -> Array:
    totals = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=totals[1:])
    return totals
