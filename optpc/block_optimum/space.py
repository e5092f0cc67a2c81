"""The blocks of a reduced matrix, and the way between its coordinates and the user's."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from math import inf
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from optpc.block_problem import BlockProblem
from optpc.blocks import BlockDiagonal, Groups, checked_groups, diagonal_blocks, gram_blocks
from optpc.blocks.algebra import cholesky_of, column_factors, from_diagonal, triangular_form
from optpc.certificate import Certificate
from optpc.linalg.arrays import Array, DenseOrSparse, scale_rows
from optpc.linalg.dense import FactoredOperator
from optpc.linalg.memory import require_memory
from optpc.matrices import StoredMatrix
from optpc.methods.block_low_rank import BlockCandidate
from optpc.methods.support.run import Candidate, Run
from optpc.options import Options
from optpc.problem import OperatorProblem, SemidefiniteProblem
from optpc.reductions import reduce
from optpc.reductions.baseline import require_in_range
from optpc.reductions.chain import Chain
from optpc.reductions.keywords.start import as_start
from optpc.scaling import BlockScaling, Scaling
from optpc.spelling import option

# The groups of a start are kept while they hold this share of the couplings that new ones would.
_STILL_FITTING = 0.9
# How many arrays of the size of the blocks, and of V, the method holds at once.
_COPIES = 12


class BlockSpace:
    """The unknowns are the columns of the user's matrix, or its rows for side "left".

    `groups` are those of the unknowns that are not empty, and `user_groups` those of all.
    """

    def __init__(self, chain: Chain, options: Options, run: Run) -> None:
        self._options, self._run, self.processes = options, run, chain.matrix.processes
        self._unknowns = chain.shape[0 if options.side == "left" else 1]
        # Bad labels are refused before any work is done.
        labelled = self._labelled(options.blocks)
        self.reduced = reduce(chain, replace(options, method="auto"), run)
        assert self.reduced.scaled is not None
        posed = self.reduced.scaled
        assert posed.units is not None
        self.matrix, self.units = posed.matrix, posed.units[1]
        self.kept = posed.extend(np.ones_like(self.units)) > 0
        self.is_symmetric = options.side == "symmetric"
        columns = self.matrix.own_columns()
        self.entries = columns
        """What the blocks are taken from: this process's part of A, or its columns. Or None."""
        if columns is not None and self.is_symmetric and self.processes.count > 1:
            self.entries = columns[: self.matrix.rows]
        with self.processes.failing_together():
            self.user_groups = labelled or self._with_empty(self._grouped(options.blocks))
            self.groups = self._without_empty(self.user_groups.labels)
            largest = self.groups.largest
            require_memory(
                _COPIES * self.matrix.dtype.itemsize * self.groups.unknowns * (largest + 16.0),
                f"Optimising blocks of up to {largest:,} unknowns",
                f"Pass {option('blocks')} a smaller size, or labels that fewer unknowns share.",
            )

    def _labelled(self, blocks: Any) -> Groups | None:
        with self.processes.failing_together():
            if isinstance(blocks, Integral) and blocks != 1:
                return None
            return checked_groups(blocks, np.empty((0, self._unknowns)))

    def _grouped(self, size: int) -> Groups:
        if self.entries is None:
            raise ValueError(
                f"{option('blocks', size)} groups the unknowns by the entries of A, which a "
                "LinearOperator or a shell does not show. Pass the matrix, or a label for each "
                "unknown as blocks=."
            )
        gram = self._stored_gram
        if gram is None:
            fresh = checked_groups(size, self.entries, least_squares=not self.is_symmetric)
        else:
            fresh = checked_groups(size, gram)
        start = self._options.start
        if not (isinstance(start, BlockScaling) and len(start.blocks) == self._unknowns):
            return fresh
        old = self._without_empty(start.blocks)
        fits = fresh.largest <= old.largest <= size
        return old if fits and self._held(old) >= _STILL_FITTING * self._held(fresh) else fresh

    def _held(self, groups: Groups) -> float:
        """The squared couplings within the groups."""
        return float((np.abs(self._blocks_of(groups).values) ** 2).sum()) - groups.unknowns

    def _without_empty(self, labels: Array) -> Groups:
        return Groups(np.unique(labels[self.kept], return_inverse=True)[1])

    def _with_empty(self, groups: Groups) -> Groups:
        labels = groups.count + np.cumsum(~self.kept) - 1
        labels[self.kept] = groups.labels
        return Groups(labels)

    @property
    def _stored_gram(self) -> DenseOrSparse | None:
        """Aᴴ A, if it has been formed."""
        operator = getattr(self.reduced.problem, "operator", None)
        formed = not self.is_symmetric and isinstance(operator, StoredMatrix)
        return getattr(operator, "entries", None) if formed else None

    def _blocks_of(self, groups: Groups) -> BlockDiagonal:
        if (gram := self._stored_gram) is not None:
            return diagonal_blocks(gram, groups)
        return (diagonal_blocks if self.is_symmetric else gram_blocks)(self.entries, groups)

    @cached_property
    def problem(self) -> BlockProblem | None:
        """None if the matrix is singular."""
        diagonal, roots = self.reduced.problem, None
        if not isinstance(diagonal, OperatorProblem) or isinstance(diagonal, SemidefiniteProblem):
            return None
        with self.processes.failing_together():
            if isinstance(diagonal.operator, FactoredOperator):
                roots = column_factors(diagonal.operator.factor, self.groups)
            elif self.entries is not None:
                roots = cholesky_of(self._blocks_of(self.groups))
        return BlockProblem(diagonal, self.groups, roots, self._run.rng, self._run.out_of_time)

    def inward(self, start: Any) -> BlockCandidate:
        """A start for these blocks. What its own blocks hold beyond them is left out."""
        side, proof = self._options.side, None
        if not isinstance(start, BlockScaling):
            scales = as_start(start, side, self.reduced)
            flipped = self.reduced.chain.transposed != (side == "left")
            return BlockCandidate(from_diagonal(self.groups, scales.row if flipped else scales.col))
        if self.processes.any(not _scales_same_unknowns(start, side, self._unknowns)):
            raise ValueError(
                f"{option('start')} has blocks for the side {start.side} of a matrix of the shape "
                f"{start.shape}. Start from the scaling of this side of a matrix of A's size."
            )
        factor = sp.diags_array(1 / self.units) @ start.factor.tocsr()[self.kept][:, self.kept]
        # The start may come from a matrix of quite another magnitude.
        peak = self.processes.max(float(np.abs(factor.data).max(initial=0)))
        if start.certificate is not None:
            proof = self.certificate_inward(start.certificate)
        return BlockCandidate(diagonal_blocks(sp.csr_array(factor / peak), self.groups), proof)

    def certificate_inward(self, proof: Certificate) -> Certificate | None:
        if self.processes.any({len(proof.low), len(proof.high)} != {self._unknowns}):
            return None
        with np.errstate(all="ignore"):
            low, high = (scale_rows(1 / self.units, b[self.kept]) for b in (proof.low, proof.high))
        # One constant for both: the bound depends on their relative size.
        peak = self.processes.max(float(max(np.abs(b).max(initial=0) for b in (low, high))))
        return Certificate(low / peak, high / peak) if 0 < peak < inf else None

    def certificate_outward(self, proof: Certificate) -> Certificate | None:
        ones = np.ones(self.groups.unknowns)
        return self.reduced.outward(Candidate(ones, ones, proof)).certificate

    def outward(self, scaling: BlockDiagonal) -> BlockDiagonal:
        """The user's factor, in triangular form. An empty unknown gets the scale 1."""
        groups, values = self.groups, triangular_form(scaling).values
        with np.errstate(over="ignore", under="ignore"):
            values *= np.repeat(self.units[groups.order], np.repeat(groups.sizes, groups.sizes))
        factor = BlockDiagonal(groups, values)
        diagonal = values[factor.diagonal_places()].real
        require_in_range(np.append(diagonal, np.abs(values).max(initial=1)), self.processes)
        if self.kept.all():
            return factor
        embedding = sp.eye_array(self._unknowns, format="csr")[self.kept]
        whole = embedding.T @ factor.tocsr() @ embedding + sp.diags_array(1.0 * ~self.kept)
        return diagonal_blocks(sp.csr_array(whole), self.user_groups)


def _scales_same_unknowns(start: Scaling, side: str, unknowns: int) -> bool:
    sides = {start.side, side}
    return start.blocks is not None and len(start.blocks) == unknowns and sides != {"left", "right"}
