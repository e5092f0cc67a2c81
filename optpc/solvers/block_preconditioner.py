"""Blocks for `Solver`: P = W Wᴴ, close to inv(M), alone in CG or inside Chebyshev's polynomial."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from optpc.blocks import BlockDiagonal, BlockJacobi, block_jacobi, choose, diagonal_blocks
from optpc.blocks.couplings import Couplings
from optpc.blocks.grouping import strongly_coupled
from optpc.blocks.rows import Rows
from optpc.linalg import kernels
from optpc.linalg.arrays import Array, empty_block
from optpc.linalg.cg import Preconditioner
from optpc.linalg.operators import Operator, ProductOperator
from optpc.linalg.threads import in_team
from optpc.matrices import Matrix, StoredMatrix
from optpc.solvers.chebyshev import PanelOperator, Polynomial
from optpc.solvers.costs import Costs

# The kernel takes blocks whose sizes are this even, as their inverses pass through one array.
_MOST_PADDING = 16
# Single precision loses the digits of the largest entry of P, where M has a unit diagonal.
_LARGEST_IN_SINGLE = 1e4
# On a panel, the time hardly changes from half this size to twice it.
_PANEL_BLOCK = 16


class BlockPreconditioner:
    """`inverts` promises that P is the inverse of the diagonal blocks of M, the `operator`."""

    def __init__(self, operator: Operator, factor: BlockDiagonal, *, inverts: bool) -> None:
        self._operator, self.factor, self.inverts = operator, factor, inverts

    @classmethod
    def given(cls, operator: Operator, factor: BlockDiagonal, scale: Array) -> BlockPreconditioner:
        """For a factor in the user's units, and an operator that has been given these scales."""
        groups = factor.groups
        rows = np.repeat(scale[groups.order], np.repeat(groups.sizes, groups.sizes))
        scaled = BlockDiagonal(groups, factor.values / rows, triangular=True)
        return cls(operator, scaled, inverts=False)

    @classmethod
    def if_they_pay(
        cls, M: StoredMatrix, costs: Costs, epsilon: float, columns: int, *, at_once: bool
    ) -> BlockPreconditioner | None:
        """Block Jacobi for so many columns, which are solved `at_once` or one after another."""
        rows = Rows(M.entries, epsilon=epsilon)
        if at_once and costs.fused:
            inverse = _for_panels(rows, costs)
        else:
            inverse = choose(rows, solves=columns if at_once else 1, trials=False).inverse
        # Whether M is indefinite, or only so singular that a block seems so, is left to CG.
        if inverse is None or inverse.groups.largest <= 1 or inverse.indefinite:
            return None
        return cls(M, inverse.blocks, inverts=not inverse.split)

    @property
    def for_vector(self) -> Preconditioner:
        is_real = self._operator.dtype.kind != "c"
        return self.factor.vector_product(1) if is_real else self.factor.apply_gram

    @property
    def split(self) -> Operator:
        """Wᴴ M W, which has the eigenvalues of P M."""
        W, M = self.factor, self._operator
        return ProductOperator(
            lambda block: W.apply_adjoint(M.multiply(W.apply(block))), np.ones(M.rows), M.dtype
        )

    @property
    def metric(self) -> Preconditioner | None:
        """About inv(P), in whose norm the modes that P leaves are the lowest."""
        if not isinstance(M := self._operator, StoredMatrix):
            return None
        return diagonal_blocks(M.entries, self.factor.groups).apply

    @cached_property
    def panels(self) -> BlockPanels | None:
        groups = self.factor.groups
        is_even = groups.unknowns * groups.largest <= _MOST_PADDING * groups.offsets[-1]
        if not (isinstance(self._operator, PanelOperator) and is_even):
            return None
        return BlockPanels(self._operator, self.factor, outside=self.inverts)

    def costs(self, without: Costs) -> Costs:
        M, panels = self._operator, self.panels
        spared = M.entry_count - panels.entry_count if panels and isinstance(M, Matrix) else 0
        return without.with_blocks(self.factor.groups.offsets[-1], spared)

    def chebyshev(self, block: Array, polynomial: Polynomial) -> Array:
        """The polynomial in P M, times P."""
        if self.panels:
            return self.panels.chebyshev(block, polynomial)
        centre, apply = (polynomial.low + polynomial.high) / 2, self.factor.apply_gram
        current, other = apply(block) / centre, np.zeros_like(block)
        for weight in polynomial.weights.tolist():
            change = apply(block - self._operator.multiply(current))
            current, other = other + weight * (current - other + change / centre), current
        return current


def _for_panels(rows: Rows, costs: Costs) -> BlockJacobi | None:
    graph = Couplings(rows)
    groups, edges = strongly_coupled(graph, min(_PANEL_BLOCK, graph.unknowns)), graph.edges
    inside = groups.labels[edges["high"]] == groups.labels[edges["low"]]
    weights = edges["weight"].astype(float)
    # The steps fall at least as the root of the share of the squared couplings that stay outside.
    share = (weights @ ~inside / weights.sum()) ** 0.5 if len(edges) else 1.0
    dearer = costs.with_blocks(groups.offsets[-1], graph.unknowns + 2 * inside.sum())
    return block_jacobi(rows, groups) if share * dearer.per_column < costs.per_column else None


class BlockPanels(PanelOperator):
    """M with the unknowns of each group side by side, and P in full, for the compiled kernel.

    With `outside`, the entries inside the blocks are left out, as P undoes them anyway.
    """

    def __init__(self, M: PanelOperator, factor: BlockDiagonal, *, outside: bool) -> None:
        self._groups = groups = factor.groups
        by_group = M.entries[groups.order]
        values, columns, starts = by_group.data, groups.place[by_group.indices], by_group.indptr
        sizes = np.repeat(groups.sizes, groups.sizes)
        if outside:
            labels = groups.labels[groups.order]
            kept = np.flatnonzero(labels[columns] != np.repeat(labels, np.diff(starts)))
            values, columns, starts = values[kept], columns[kept], kept.searchsorted(starts)
        super().__init__(sp.csr_array((values, columns, starts), shape=M.shape))
        # Column c of the comb picks column c of every block.
        comb = np.zeros((groups.unknowns, groups.largest), self.dtype)
        comb[np.arange(len(comb)), groups.place - groups.starts[groups.labels]] = 1
        rows = factor.apply_gram(comb, comb)[groups.order]
        self._inverses = rows[np.arange(groups.largest) < sizes[:, None]]
        self._peak = float(np.abs(self._inverses).max())
        self._outside = outside

    @cached_property
    def _single_inverses(self) -> Array:
        single = self._inverses.astype(self.single_dtype)
        reals = single.view(np.float32)
        reals[np.abs(reals) < 1e-20] = 0
        return single

    def takes_single(self, polynomial: Polynomial) -> bool:
        return polynomial.single and self._peak < _LARGEST_IN_SINGLE

    def chebyshev(self, block: Array, polynomial: Polynomial) -> Array:
        image = super().chebyshev(block.take(self._groups.order, axis=0), polynomial)
        return image.take(self._groups.place, axis=0)

    def _on_panel(self, rhs: Array, polynomial: Polynomial) -> Array:
        width, weights = rhs.size // len(rhs), np.concatenate([[1.0], polynomial.weights])
        share = 2 / (polynomial.low + polynomial.high)
        current, other = empty_block(rhs.shape, rhs.dtype), empty_block(rhs.shape, rhs.dtype)
        current[...] = other[...] = 0
        groups, is_single = self._groups, rhs.dtype.char in "fF"
        values = self._single_inverses if is_single else self._inverses
        inverses = groups.starts, groups.offsets, values, groups.largest, self._outside
        edges = groups.starts.searchsorted(self.shares(width, len(weights)))
        shares = edges.astype(np.int64) if edges.ndim else int(edges)
        kernel = partial(in_team, kernels.native.block_relaxations, shares, self._like(rhs))
        for k, run in enumerate(self.in_runs(weights, width)):
            kernel(inverses, current, rhs, other, run, len(run), k == 0, share, width)
            if len(run) % 2:
                current, other = other, current
        return current
