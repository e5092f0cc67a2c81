"""A basis for each block, and the rotations that make a block's rows orthogonal in it.

In such a basis each step of the method acts on single rows, as it does for a diagonal scaling.
A basis changes little from one step to the next, so one or two passes of one-sided Jacobi
rotations do what would otherwise take a singular value decomposition.

References
----------
Demmel and Veselić, SIAM J. Matrix Anal. Appl. 13 (1992), for why the rotations stay accurate
on rows of very different lengths.
"""

from __future__ import annotations

import numpy as np

from optpc.blocks import BlockDiagonal, Groups
from optpc.linalg import kernels
from optpc.linalg.arrays import LANES, Array
from optpc.linalg.threads import in_team, shares_for, thread_count

# On larger blocks LAPACK is the quicker.
_LARGEST_ROTATED = 48
# Waking a thread takes as long as about this many entries of the blocks.
_ENTRIES_PER_THREAD = 10_000


class Bases:
    """A block-diagonal `basis` T, and its `dual`, the inverse of Tᴴ. Both change in place.

    They are stored as the `values` of a `BlockDiagonal` are.
    """

    def __init__(self, groups: Groups, basis: Array, dual: Array) -> None:
        self.groups, self.basis, self.dual = groups, basis, dual

    def copy(self) -> Bases:
        return Bases(self.groups, self.basis.copy(), self.dual.copy())

    def swapped(self) -> Bases:
        """The same arrays, each in the other's role."""
        return Bases(self.groups, self.dual, self.basis)

    def matrix(self) -> BlockDiagonal:
        """T as it is now."""
        return BlockDiagonal(self.groups, self.basis.copy())

    def scale_rows(self, scale: Array) -> None:
        """T becomes diag(scale) T. Where a scale is zero, the dual loses its meaning."""
        groups = self.groups
        entries = np.repeat(scale[groups.order], np.repeat(groups.sizes, groups.sizes))
        self.basis *= entries
        np.divide(self.dual, entries, out=self.dual, where=entries > 0)

    def rotate(
        self,
        source: Array,
        tolerance: float,
        *,
        floor: float = 0.0,
        polar: Array | None = None,
        extrapolated: Array | None = None,
        momentum: float = 0.0,
    ) -> Array:
        """Rotate T until the rows of T @ source are orthogonal in each block. Returns their norms.

        Cosines of about `tolerance` may remain, where each squared norm counts `floor` more.
        With Q those rows normalised, `polar` becomes Tᴴ Q: of all X with the blocks of Tᴴ T as
        those of X Xᴴ, the best aligned with `source`. `extrapolated` becomes that plus
        `momentum` times its change. The width of the three is a multiple of `LANES`.
        """
        groups, norms = self.groups, np.empty(self.groups.unknowns)
        source = np.ascontiguousarray(source, self.basis.dtype)
        assert (len(source), source.shape[1] % LANES) == (groups.unknowns, 0)
        if kernels.native is None or groups.largest > _LARGEST_ROTATED:
            fresh = self._decompose(source, norms, polar is not None)
            if polar is not None and extrapolated is not None:
                extrapolated[...] = fresh + momentum * (fresh - polar)
                polar[...] = fresh
            return norms
        threads = min(thread_count(), len(self.basis) // _ENTRIES_PER_THREAD)
        in_team(
            kernels.native.rotate_blocks,
            shares_for(threads, groups.offsets),
            (groups.starts, groups.offsets, groups.order, groups.largest),
            *(self.basis, self.dual, source, norms, polar, extrapolated),
            *(momentum, tolerance, floor),
            source.shape[1] * source.itemsize // 32,
            source.dtype.kind == "c",
        )
        return norms

    def _decompose(self, source: Array, norms: Array, wants_polar: bool) -> Array:
        """The kernel's work by singular value decompositions, one batch for each size."""
        groups, polar = self.groups, np.empty_like(source)
        for which, members in groups.by_size:
            size = members.shape[1]
            places = (groups.offsets[which, None] + np.arange(size * size)).reshape(-1, size, size)
            image = self.basis[places] @ source[members]
            left, values, right = np.linalg.svd(image, full_matrices=size > source.shape[1])
            rotation = left.conj().swapaxes(1, 2)
            self.basis[places] = basis = rotation @ self.basis[places]
            self.dual[places] = rotation @ self.dual[places]
            norms[members] = np.pad(values, ((0, 0), (0, size - values.shape[1])))
            if wants_polar:
                polar[members] = basis.conj().swapaxes(1, 2) @ right
        return polar
