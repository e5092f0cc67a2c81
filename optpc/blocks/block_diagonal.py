"""A matrix that is block diagonal up to the order of its unknowns, and products with it."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from optpc.blocks.groups import Groups
from optpc.linalg.arrays import Array, DenseOrSparse


class BlockDiagonal:
    """B, with one dense block for each group. It never changes, so threads may share it.

    `values` holds the blocks one after another, each in full and by rows. `triangular` promises
    that they are upper triangular with a real diagonal, which halves the work.
    """

    def __init__(self, groups: Groups, values: Array, *, triangular: bool = False) -> None:
        self.groups, self.values, self.triangular = groups, values, triangular

    @classmethod
    def from_stacks(
        cls, groups: Groups, stacks: Iterable[Array], *, triangular: bool = False
    ) -> BlockDiagonal:
        """The inverse of `stacks`."""
        stacks = list(stacks)
        values = np.empty(groups.offsets[-1], np.result_type(np.float32, *stacks))
        for (which, _), stack in zip(groups.by_size, stacks, strict=True):
            places = groups.offsets[which, None] + np.arange(stack[0].size)
            values[places] = stack.reshape(len(which), -1)
        return cls(groups, values, triangular=triangular)

    def stacks(self) -> list[Array]:
        """The blocks as one k x size x size array for each item of `groups.by_size`."""
        stacks = []
        for which, members in self.groups.by_size:
            size = members.shape[1]
            places = self.groups.offsets[which, None] + np.arange(size * size)
            stacks.append(self.values[places].reshape(-1, size, size))
        return stacks

    def tocsr(self) -> DenseOrSparse:
        """B as a new sparse array in double precision, without its zeros."""
        groups = self.groups
        lengths = np.repeat(groups.sizes, groups.sizes)
        rows = np.repeat(groups.order, lengths)
        shifts = np.repeat(groups.starts[:-1], groups.sizes) - (np.cumsum(lengths) - lengths)
        columns = groups.order[np.arange(len(rows)) + np.repeat(shifts, lengths)]
        kept = self.values != 0
        values = self.values[kept].astype(np.result_type(self.values, float))
        return sp.csr_array((values, (rows[kept], columns[kept])), shape=(groups.unknowns,) * 2)

    @cached_property
    def _csr(self) -> Any:
        return self.tocsr()

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return _into(out, self._csr @ x)

    def apply_adjoint(self, x: Array, out: Array | None = None) -> Array:
        return _into(out, (self._csr.T @ x.conj()).conj())

    def apply_gram(self, x: Array, out: Array | None = None, sign: float = 1.0) -> Array:
        return _into(out, sign * self.apply(self.apply_adjoint(x)))


def _into(out: Array | None, image: Array) -> Array:
    if out is None:
        return image
    out[...] = image
    return out
