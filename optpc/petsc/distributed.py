"""A sparse matrix whose rows are spread over the ranks, on the compiled kernels.

Like PETSc's MPIAIJ, each rank keeps the columns that it owns apart from the ghost columns, and
works on the former while the ghost rows of the block are on their way.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from optpc.errors import WrongSideError
from optpc.linalg.arrays import EPSILON, LANES, Array, DenseOrSparse, adjoint, inner
from optpc.linalg.operators import Processes
from optpc.linalg.recurrence import Recurrence
from optpc.matrices import Matrix, StoredMatrix, as_matrix
from optpc.matrices.base import Product
from optpc.matrices.sparse import SparseMatrix
from optpc.petsc.halo import Halo
from optpc.petsc.ranks import MpiRanks
from optpc.petsc.shell import Mat
from optpc.spelling import option


def _local(entries: DenseOrSparse) -> SparseMatrix:
    # The other cores belong to the other ranks.
    return SparseMatrix(sp.csr_array(entries), threads=1)


def as_distributed(rows: DenseOrSparse, mat: Mat, ranks: Processes) -> Matrix:
    """The matrix of a Mat's `local_rows`, on one rank or on several."""
    if not isinstance(ranks, MpiRanks):
        return as_matrix(rows)
    matrix = DistributedMatrix.of_rows(rows, mat.getOwnershipRangesColumn(), ranks)
    matrix.first_row = mat.getOwnershipRange()[0]
    return matrix


class DistributedMatrix(Matrix):
    """`own` has the columns that this rank owns. Only the `boundary` rows have entries in any
    others, and `ghost` has those."""

    has_entries = True
    processes: MpiRanks

    def __init__(
        self, own: StoredMatrix, ghost: StoredMatrix, boundary: Array, halo: Halo, ranks: MpiRanks
    ) -> None:
        super().__init__(own.shape, own.dtype, ranks)
        self.own, self.ghost = _local(own.entries), _local(ghost.entries)
        self.boundary, self.halo = boundary, halo
        self.has_single_precision = not ranks.any(not self.own.compiled)
        if self.has_single_precision:
            self.lanczos_starts = self.own.lanczos_starts
            self.is_bound_by_memory = ranks.any(self.own.is_bound_by_memory)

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
        return cls(_local(rows[:, first:last]), _local(ghost), boundary, halo, ranks)

    def _with_parts(self, own: StoredMatrix, ghost: StoredMatrix) -> DistributedMatrix:
        matrix = DistributedMatrix(own, ghost, self.boundary, self.halo, self.processes)
        return self.derived(matrix)

    def multiply(self, block: Array) -> Array:
        ghosts = self.halo.fetch(block)
        image = self.own.multiply(block)
        image[self.boundary] += self.ghost.multiply(ghosts())
        return image

    def multiply_adjoint(self, block: Array) -> Array:
        image = self.own.multiply_adjoint(block)
        self.halo.give_back(self.ghost.multiply_adjoint(block[self.boundary]), image)
        return image

    def diagonal(self, rng: np.random.Generator | None = None) -> Array:
        return self.own.diagonal()

    def column_norms(self, rng: np.random.Generator | None = None) -> Array:
        norms = self.own.column_norms()
        self.halo.give_back(self.ghost.column_norms(), norms, np.hypot)
        return norms

    def own_columns(self) -> DenseOrSparse:
        others = self.halo.columns_of_others(self.ghost.entries, self.shape[1])
        return sp.csr_array(sp.vstack([self.own.entries, *others]))

    def nonempty_rows(self, rng: np.random.Generator | None = None) -> Array:
        nonempty = self.own.nonempty_rows()
        nonempty[self.boundary] = True
        return nonempty

    @property
    def entry_count(self) -> float:
        return self.processes.sum(self.own.entry_count + self.ghost.entry_count)

    def peaks(self) -> tuple[Array, Array]:
        (by_row, by_column), (by_boundary, by_ghost) = self.own.peaks(), self.ghost.peaks()
        by_row[self.boundary] = np.maximum(by_row[self.boundary], by_boundary)
        self.halo.give_back(by_ghost, by_column, np.maximum)
        return by_row, by_column

    def magnitudes(self) -> DistributedMatrix:
        return self._with_parts(self.own.magnitudes(), self.ghost.magnitudes())

    def _ranges(self, count: int) -> Array:
        return np.cumsum([0, *self.processes.gather(count)])

    def _with_rows(self, rows: DenseOrSparse, count: int) -> DistributedMatrix:
        """A matrix of other rows, of whose columns this rank owns `count`."""
        rows = sp.csr_array(rows)
        rows.sort_indices()
        return self.derived(DistributedMatrix.of_rows(rows, self._ranges(count), self.processes))

    def _rows(self) -> DenseOrSparse:
        """This rank's rows, with global column numbers."""
        ranges, own, ghost = self._ranges(self.shape[1]), self.own.entries, self.ghost.entries
        numbers = np.arange(*ranges[self.processes.rank :][:2])
        own, ghost = own.tocoo(), ghost.tocoo()
        i = np.concatenate([own.row, self.boundary[ghost.row]])
        j = np.concatenate([numbers[own.col], self.halo.fetch(numbers)()[ghost.col]])
        values = np.concatenate([own.data, ghost.data])
        return sp.csr_array((values, (i, j)), shape=(self.rows, ranges[-1]))

    def _rows_of_adjoint(self) -> DenseOrSparse:
        ranges, flipped = self._ranges(self.shape[1]), sp.csr_array(adjoint(self._rows()))
        parts = self.processes.comm.alltoall([flipped[a:b] for a, b in pairwise(ranges)])
        return sp.hstack(parts, format="csr")

    @property
    def adjoint(self) -> DistributedMatrix:
        return self._with_rows(self._rows_of_adjoint(), self.rows)

    def hermitian_part(self) -> DistributedMatrix:
        return self._with_rows(self._rows() / 2 + self._rows_of_adjoint() / 2, self.rows)

    def scaled_hermitian(self, scale: Array, rng: np.random.Generator) -> DistributedMatrix:
        """The entries decide, as on one process, so that any number of ranks finds the same."""
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = self.scaled(scale, scale)
            probe = 2 + np.sin(np.arange(self.rows) ** 1.5)
            skew = np.abs(scaled.multiply(probe) - scaled.multiply_adjoint(probe))
            if self.processes.max(float(skew.max(initial=0))) <= 64 * EPSILON:
                return scaled
            rows, mirror = scaled._rows(), scaled._rows_of_adjoint()
            size = self.processes.max(float(np.abs((rows - mirror).data).max(initial=0)))
        if size <= self.most_asymmetry:
            return self._with_rows(rows / 2 + mirror / 2, self.rows)
        error = WrongSideError(
            "A is not Hermitian (symmetric): scaled to a unit diagonal, an entry differs from its "
            f"mirror image by {size:.1g}.",
            f"Use {option('side', 'both')} for a nonsymmetric system.",
        )
        error.asymmetry = size
        raise error

    def scaled(self, row: Array | None, col: Array | None) -> DistributedMatrix:
        ghost_row = None if row is None else row[self.boundary]
        ghost_col = None if col is None else self.halo.fetch(col)()
        return self._with_parts(self.own.scaled(row, col), self.ghost.scaled(ghost_row, ghost_col))

    def restricted(self, rows: Array, columns: Array) -> DistributedMatrix:
        # What is left out is zero, so it is neither a boundary row nor another rank's ghost.
        boundary = (np.cumsum(rows) - 1)[self.boundary]
        own, halo = self.own.restricted(rows, columns), self.halo.restricted(columns)
        return self.derived(DistributedMatrix(own, self.ghost, boundary, halo, self.processes))

    def shifted(self, shift: float | Array) -> DistributedMatrix:
        return self._with_parts(self.own.shifted(shift), self.ghost)

    def damped(self, damp: float) -> DistributedMatrix:
        """Each rank puts its own rows of the identity below its rows of A."""
        return self._with_parts(self.own.damped(damp), self.ghost)

    def block_inverse(self) -> Product | None:
        """No block spans two ranks."""
        with self.processes.failing_together():
            inverse = self.own.block_inverse()
        return None if self.processes.any(inverse is None) else inverse

    @cached_property
    def _boundary_rows(self) -> tuple[SparseMatrix, SparseMatrix]:
        """Those rows of `own`, and an identity of as many rows."""
        return _local(self.own.entries[self.boundary]), _local(sp.identity(len(self.boundary)))

    def _fuses(self, block: Array) -> bool:
        return self.own.takes(block) and block.shape[1:] == (LANES,)

    def sweep(
        self, source: Array, radii: Array, block: Array, ahead: Array, momentum: float
    ) -> Array:
        if not self._fuses(source):
            return super().sweep(source, radii, block, ahead, momentum)
        boundary, (own, identity) = self.boundary, self._boundary_rows
        ghosts = self.halo.fetch(source)
        edge_block = block[boundary]
        norms = self.own.sweep(source, radii, block, ahead, momentum)
        # That missed the ghost columns, so the boundary rows are done again.
        image = own.multiply(source) + self.ghost.multiply(ghosts())
        edge_ahead = np.empty_like(edge_block)
        norms[boundary] = identity.sweep(image, radii[boundary], edge_block, edge_ahead, momentum)
        block[boundary], ahead[boundary] = edge_block, edge_ahead
        return norms

    def relax(self, block: Array, rhs: Array, other: Array, weight: float, step: float) -> None:
        if not self._fuses(block):
            super().relax(block, rhs, other, weight, step)
            return
        ghosts = self.halo.fetch(block)
        self.own.relax(block, rhs, other, weight, step)
        other[self.boundary] -= step * self.ghost.multiply(ghosts())

    def lanczos_product(self, recurrence: Recurrence) -> float:
        if not self.own.fuses(recurrence):
            return super().lanczos_product(recurrence)
        boundary, ghosts = self.boundary, self.halo.fetch(recurrence.current)
        energy = self.own.lanczos_product(recurrence)
        image = self.ghost.multiply(ghosts())
        recurrence.other[boundary] += recurrence.gain * recurrence.weights[boundary, None] * image
        return energy + inner(recurrence.current[boundary], image)

    def lanczos_shift(self, recurrence: Recurrence, alpha: float) -> float:
        return self.own.lanczos_shift(recurrence, alpha)
