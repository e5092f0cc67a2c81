"""Rows and columns that are all zero: no scale changes them, so they are left out and get 1."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from optpc.certificate import Certificate
from optpc.linalg.arrays import Array, embed
from optpc.matrices import StoredMatrix
from optpc.matrices.checks import positive_diagonal
from optpc.methods.support.run import Candidate
from optpc.reductions.chain import Chain, Reduction

ALL_ZEROS = "A is all zeros, so it has no condition number. Pass a matrix with a nonzero entry."


@dataclass(frozen=True)
class DropEmpty(Reduction):
    """`rows` and `columns` are masks of those that stay."""

    rows: Array
    columns: Array

    def inward(self, start: Candidate) -> Candidate:
        if (proof := start.certificate) is not None:
            kept = self.rows if start.in_range else self.columns
            proof = Certificate(proof.low[kept], proof.high[kept])
        row, col = start.row[self.rows], start.col[self.columns]
        return replace(start, row=row, col=col, certificate=proof)

    def outward(self, answer: Candidate) -> Candidate:
        if (proof := answer.certificate) is not None:
            kept = self.rows if answer.in_range else self.columns
            proof = Certificate(embed(proof.low, kept, 0), embed(proof.high, kept, 0))
        row, col = embed(answer.row, self.rows, 1), embed(answer.col, self.columns, 1)
        return replace(answer, row=row, col=col, certificate=proof)

    def restrict(self, block: Array) -> Array:
        return block[self.columns]

    def extend(self, block: Array) -> Array:
        return embed(block, self.columns, 0)


def drop_empty_unknowns(
    chain: Chain, diagonal: Array, rng: np.random.Generator
) -> tuple[Chain, Array]:
    """For side "symmetric". Also returns the rest of the diagonal, checked to be positive."""
    A, kept = chain.matrix, diagonal != 0
    if A.processes.any(not kept.all()):
        kept |= A.nonempty_rows(rng)
        if A.has_entries:
            kept |= A.column_norms(rng) > 0
    return _drop(chain, kept, kept, diagonal)


def drop_empty_columns(
    chain: Chain, norms: Array, rng: np.random.Generator, *, rows_too: bool = False
) -> tuple[Chain, Array]:
    """For the other sides. Also returns the norms of the columns that stay."""
    A, columns = chain.matrix, norms != 0
    if not A.has_entries and A.processes.any(not columns.all()):
        columns |= A.adjoint.nonempty_rows(rng)
    # Empty rows matter only where the rows are scaled, as the dense methods do on any side.
    rows = (
        A.nonempty_rows(rng) if rows_too or isinstance(A, StoredMatrix) else np.ones(A.rows, bool)
    )
    return _drop(chain, rows, columns, norms)


def _drop(chain: Chain, rows: Array, columns: Array, diagonal: Array) -> tuple[Chain, Array]:
    A = chain.matrix
    if not A.processes.any(columns.any()):
        raise ValueError(ALL_ZEROS)
    with A.processes.failing_together():
        diagonal = positive_diagonal(np.where(columns, diagonal, 1), A.first_row)
    if not A.processes.any(not (rows.all() and columns.all())):
        return chain, diagonal
    smaller = A.restricted(rows, columns)
    return chain.then(DropEmpty(rows, columns), smaller), diagonal[columns]
