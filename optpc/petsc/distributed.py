"""A sparse matrix whose rows are spread over the ranks, on the compiled kernels.

Like PETSc's MPIAIJ, each rank keeps the columns that it owns apart from the ghost columns, and
works on the former while the ghost rows of the block are on their way.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sp

from optpc.linalg.arrays import LANES, Array, DenseOrSparse, adjoint
from optpc.linalg.kernels import CsrKernel
from optpc.linalg.operators import Operator
from optpc.linalg.sparse import scale_matrix
from optpc.petsc.halo import Halo
from optpc.petsc.ranks import MpiRanks


def _kernel(matrix: DenseOrSparse) -> CsrKernel:
    # The other cores belong to the other ranks.
    return CsrKernel(sp.csr_array(matrix), threads=1)


@dataclass(frozen=True)
class DistributedMatrix:
    """This rank's rows of a matrix of any shape. Every method is collective."""

    own: CsrKernel
    """The columns that this rank owns."""
    ghost: CsrKernel
    """The other columns that are in use, of the `boundary` rows, which alone have any."""
    boundary: Array
    halo: Halo
    ranks: MpiRanks

    @classmethod
    def of_rows(cls, rows: DenseOrSparse, ranges: Array, ranks: MpiRanks) -> DistributedMatrix:
        """`rows` is CSR with global column numbers, and `ranges` says who owns which columns."""
        first, last = (int(edge) for edge in ranges[ranks.rank : ranks.rank + 2])
        foreign = np.flatnonzero((rows.indices < first) | (rows.indices >= last))
        ghosts, columns = np.unique(rows.indices[foreign], return_inverse=True)
        boundary, positions = np.unique(
            rows.indptr.searchsorted(foreign, "right") - 1, return_inverse=True
        )
        ghost = sp.coo_array(
            (rows.data[foreign], (positions, columns)), shape=(len(boundary), len(ghosts))
        )
        halo = Halo(ranks.comm, ghosts, ranges)
        return cls(_kernel(rows[:, first:last]), _kernel(ghost), boundary, halo, ranks)

    @property
    def shape(self) -> tuple[int, int]:
        return cast("tuple[int, int]", self.own.matrix.shape)

    @property
    def dtype(self) -> np.dtype[np.generic]:
        return cast("np.dtype[np.generic]", self.own.matrix.dtype)

    def with_entries(self, own: DenseOrSparse, ghost: DenseOrSparse) -> DistributedMatrix:
        return replace(self, own=_kernel(own), ghost=_kernel(ghost))

    def scaled(self, row: Array | None, col: Array) -> DistributedMatrix:
        """diag(row) A diag(col)."""
        edge = None if row is None else row[self.boundary]
        return self.with_entries(
            scale_matrix(row, self.own.matrix, col),
            scale_matrix(edge, self.ghost.matrix, self.halo.fetch(col)()),
        )

    def multiply(self, block: Array) -> Array:
        ghosts = self.halo.fetch(block)
        image = self.own.multiply(block)
        image[self.boundary] += self.ghost.multiply(ghosts())
        return image

    @cached_property
    def _adjoints(self) -> tuple[CsrKernel, CsrKernel]:
        return _kernel(adjoint(self.own.matrix)), _kernel(adjoint(self.ghost.matrix))

    def multiply_adjoint(self, block: Array) -> Array:
        own, ghost = self._adjoints
        image = own.multiply(block)
        self.halo.give_back(ghost.multiply(block[self.boundary]), image)
        return image

    def column_norms(self) -> Array:
        """The 2-norms of this rank's columns, without overflow or underflow."""
        parts = own, ghost = self.own.matrix, self.ghost.matrix
        peaks = [np.zeros(part.shape[1]) for part in parts]
        for part, peak in zip(parts, peaks, strict=True):
            np.maximum.at(peak, part.indices, np.abs(part.data))
        self.halo.give_back(peaks[1], peaks[0], np.maximum)
        unit = np.where(peaks[0] > 0, peaks[0], 1)

        def squares(part: DenseOrSparse, units: Array) -> Array:
            sizes = np.abs(part.data) / units[part.indices]
            return np.bincount(part.indices, sizes**2, part.shape[1]).astype(float)

        total = squares(own, unit)
        self.halo.give_back(squares(ghost, self.halo.fetch(unit)()), total)
        return unit * np.sqrt(total)


class DistributedOperator(Operator):
    """A Hermitian `DistributedMatrix`, with the fused sweep and relaxation."""

    def __init__(self, matrix: DistributedMatrix) -> None:
        super().__init__(matrix.shape[0], matrix.dtype, matrix.ranks)
        self._matrix = matrix
        self.has_single_precision = not matrix.ranks.any(not matrix.own.compiled)
        self._edge = _kernel(matrix.own.matrix[matrix.boundary])
        self._identity = _kernel(sp.identity(len(matrix.boundary)))

    def multiply(self, block: Array) -> Array:
        return self._matrix.multiply(block)

    def _fuses(self, block: Array) -> bool:
        return self._matrix.own.takes(block) and block.shape[1:] == (LANES,)

    def sweep(
        self, source: Array, radii: Array, block: Array, ahead: Array, momentum: float
    ) -> Array:
        if not self._fuses(source):
            return super().sweep(source, radii, block, ahead, momentum)
        matrix, boundary = self._matrix, self._matrix.boundary
        ghosts = matrix.halo.fetch(source)
        edge_block = block[boundary]
        norms = matrix.own.sweep(source, radii, block, ahead, momentum)
        # That missed the ghost columns, so the boundary rows are done again.
        image = self._edge.multiply(source) + matrix.ghost.multiply(ghosts())
        edge_ahead = np.empty_like(edge_block)
        norms[boundary] = self._identity.sweep(
            image, radii[boundary], edge_block, edge_ahead, momentum
        )
        block[boundary], ahead[boundary] = edge_block, edge_ahead
        return norms

    def relax(self, block: Array, rhs: Array, other: Array, weight: float, step: float) -> None:
        if not self._fuses(block):
            super().relax(block, rhs, other, weight, step)
            return
        matrix = self._matrix
        ghosts = matrix.halo.fetch(block)
        matrix.own.relax(block, rhs, other, weight, step)
        other[matrix.boundary] -= step * matrix.ghost.multiply(ghosts())


class DistributedGram(Operator):
    """Aᴴ A for a `DistributedMatrix`. It is not formed: one dense row of A would fill it."""

    def __init__(self, matrix: DistributedMatrix) -> None:
        super().__init__(matrix.shape[1], matrix.dtype, matrix.ranks)
        self._matrix = matrix
        self.has_single_precision = not matrix.ranks.any(not matrix.own.compiled)

    def multiply(self, block: Array) -> Array:
        return self._matrix.multiply_adjoint(self._matrix.multiply(block))

    def energy(self, block: Array) -> float:
        image = self._matrix.multiply(block)
        return self.inner(image, image)
