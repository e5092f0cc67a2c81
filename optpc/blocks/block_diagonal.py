"""A matrix that is block diagonal up to the order of its unknowns, and products with it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from optpc.blocks.groups import Groups
from optpc.blocks.rows import c_array
from optpc.linalg import kernels
from optpc.linalg.arrays import Array, DenseOrSparse, empty_block

# The products, as the kernel numbers them: B x, Bᴴ x and B Bᴴ x.
_FORWARD, _ADJOINT, _GRAM = 1, 2, 3


class Tiles:
    """Room for blocks in the kernel's own layout, which `native/tiles.h` describes."""

    def __init__(self, groups: Groups, dtype: Any, *, triangular: bool, compact: bool) -> None:
        parts = np.dtype(dtype).itemsize // 8
        panels = (parts * groups.sizes + 3) >> 2
        lone = int(np.count_nonzero(groups.sizes == 1)) if parts == 1 else 0
        squares = int((panels * panels).sum())
        count = ((squares + int(panels.sum())) // 2 if triangular else squares) - lone
        tiles = empty_block((count, 8 if compact else 16), np.uint64)
        self.nbytes = tiles.nbytes + 8 * lone
        self.for_kernel = groups.for_kernel, parts, triangular, compact, tiles, np.empty(lone)


class BlockDiagonal:
    """B, with one dense block for each group. It never changes, so threads may share it.

    `values` holds the blocks one after another, each in full and by rows. `triangular` promises
    that they are upper triangular, which halves the work. `compact` lets the kernel round them
    to 21 bits, which halves it again. Products are computed in double precision in any case.
    """

    def __init__(
        self, groups: Groups, values: Array, *, triangular: bool = False, compact: bool = False
    ) -> None:
        if values.shape != (groups.offsets[-1],):
            raise ValueError(f"the blocks have {groups.offsets[-1]} entries, not {values.shape}.")
        self.groups, self.triangular, self.compact = groups, triangular, compact
        self.dtype = np.dtype(complex if values.dtype.kind == "c" else float)
        self.values = c_array(values, self.dtype)

    @classmethod
    def from_stacks(
        cls, groups: Groups, stacks: Iterable[Array], *, triangular: bool = False
    ) -> BlockDiagonal:
        """The inverse of `stacks`."""
        stacks = list(stacks)
        values = np.empty(groups.offsets[-1], np.result_type(float, *{s.dtype for s in stacks}))
        for (which, _), stack in zip(groups.by_size, stacks, strict=True):
            places = groups.offsets[which, None] + np.arange(stack[0].size)
            values[places] = stack.reshape(len(which), -1)
        return cls(groups, values, triangular=triangular)

    @classmethod
    def from_tiles(cls, groups: Groups, tiles: Tiles) -> BlockDiagonal:
        """The matrix that a kernel wrote. Its `values` take memory only once they are asked for."""
        self = cls.__new__(cls)
        _, parts, self.triangular, self.compact, _, _ = tiles.for_kernel
        self.groups, self.dtype = groups, np.dtype(complex if parts == 2 else float)
        self.tiles = tiles
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        build = partial(BlockDiagonal, triangular=self.triangular, compact=self.compact)
        return build, (self.groups, self.values)

    @cached_property
    def values(self) -> Array:
        values = np.zeros(self.groups.offsets[-1], self.dtype)
        kernels.native.read_tiles(self.tiles.for_kernel, values)
        return values

    @cached_property
    def tiles(self) -> Tiles:
        tiles = Tiles(self.groups, self.dtype, triangular=self.triangular, compact=self.compact)
        kernels.native.fill_tiles(tiles.for_kernel, self.values)
        return tiles

    def stacks(self) -> list[Array]:
        """The blocks as one k x size x size array for each item of `groups.by_size`."""
        stacks = []
        for which, members in self.groups.by_size:
            size = members.shape[1]
            places = self.groups.offsets[which, None] + np.arange(size * size)
            stacks.append(self.values[places].reshape(-1, size, size))
        return stacks

    def diagonal_places(self) -> Array:
        """Where each unknown's diagonal entry lies in `values`."""
        groups, labels = self.groups, self.groups.labels
        within = groups.place - groups.starts[labels]
        return cast(Array, groups.offsets[labels] + within * (groups.sizes[labels] + 1))

    def tocsr(self) -> DenseOrSparse:
        """B as a new sparse array, without its zeros."""
        groups = self.groups
        lengths = np.repeat(groups.sizes, groups.sizes)
        ends = np.cumsum(lengths)
        shifts = np.repeat(groups.starts[1:], groups.sizes) - ends
        columns = groups.order[np.arange(len(self.values)) + np.repeat(shifts, lengths)]
        starts = np.concatenate([[0], ends]).astype(np.int32 if len(columns) < 2**31 else np.int64)
        by_group = sp.csr_array((self.values, columns, starts), shape=(groups.unknowns,) * 2)
        matrix = by_group[groups.place]
        matrix.eliminate_zeros()
        return matrix

    def apply(self, x: Array, out: Array | None = None) -> Array:
        """B x, for a vector or for an array with one row for each unknown. `out` may be x."""
        return self._product(_FORWARD, 1.0, x, out)

    def apply_adjoint(self, x: Array, out: Array | None = None) -> Array:
        """Bᴴ x."""
        return self._product(_ADJOINT, 1.0, x, out)

    def apply_gram(self, x: Array, out: Array | None = None, sign: float = 1.0) -> Array:
        """sign B Bᴴ x, in one pass over B."""
        return self._product(_GRAM, sign, x, out)

    def kernel_product(self, sign: int) -> Callable[[Array, Array], object] | None:
        """(x, out) -> sign B Bᴴ x, or B x if `sign` is 0. None without the compiled kernels.

        It is the kernel itself, so x and out must be contiguous and have the type of B.
        """
        if kernels.native is None:
            return None
        mode = _GRAM if sign else _FORWARD
        return partial(kernels.native.apply_tiles, self.tiles.for_kernel, mode, float(sign or 1))

    def vector_product(self, sign: int) -> Callable[[Array], Array]:
        """The same as a function of a vector of doubles, of the right length.

        A solver calls it in every iteration, so it does as little in Python as it can.
        """
        apply, n = self.kernel_product(sign), self.groups.unknowns
        if apply is None or self.dtype.kind == "c":
            return partial(self.apply_gram, sign=sign) if sign else self.apply

        def product(x: Array) -> Array:
            image = np.empty(n)
            apply(x if x.flags.carray else x.copy(), image)
            return image

        return product

    def _product(self, mode: int, sign: float, x: Array, out: Array | None) -> Array:
        if len(x) != self.groups.unknowns:
            raise ValueError(f"blocks on {self.groups.unknowns} unknowns cannot take {len(x)} rows")
        if kernels.native is None:
            image = self._product_in_scipy(mode, sign, x)
        else:
            # To a real B, complex vectors are twice as many real ones.
            dtype = complex if x.dtype.kind == "c" else self.dtype
            x = c_array(x, dtype)
            image = out if out is not None and _can_receive(out, x) else np.empty(x.shape, dtype)
            kernels.native.apply_tiles(self.tiles.for_kernel, mode, sign, x, image)
        if out is None or out is image:
            return image
        np.copyto(out, image)
        return out

    @cached_property
    def _sparse(self) -> tuple[DenseOrSparse, DenseOrSparse]:
        matrix = self.tocsr()
        return matrix, matrix.conj(copy=False).T

    def _product_in_scipy(self, mode: int, sign: float, x: Array) -> Array:
        matrix, adjoint = self._sparse
        if mode & _ADJOINT:
            x = adjoint @ x
        if mode & _FORWARD:
            x = matrix @ x
        return x if sign == 1 else sign * x


def _can_receive(out: Array, x: Array) -> bool:
    alike = out.dtype == x.dtype and out.shape == x.shape and out.flags.carray
    return alike and (out is x or not np.may_share_memory(out, x))
