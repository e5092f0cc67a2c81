"""Block Jacobi: the inverses of the diagonal blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optpc.blocks.block_diagonal import BlockDiagonal
from optpc.blocks.extraction import diagonal_blocks, gram_blocks
from optpc.blocks.groups import Groups
from optpc.linalg.arrays import Array, DenseOrSparse


@dataclass(frozen=True)
class BlockJacobi:
    blocks: BlockDiagonal
    sign: int
    split: int

    @property
    def groups(self) -> Groups:
        return self.blocks.groups

    @property
    def factor(self) -> BlockDiagonal | None:
        return self.blocks if self.sign else None

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self.blocks.apply_gram(x, out, self.sign) if self.sign else self.blocks.apply(x, out)

    def apply_adjoint(self, x: Array, out: Array | None = None) -> Array:
        return self.apply(x, out) if self.sign else self.blocks.apply_adjoint(x, out)


def block_jacobi(
    A: DenseOrSparse,
    groups: Groups,
    *,
    hermitian: bool = True,
    least_squares: bool = False,
    shift: float = 0.0,
) -> BlockJacobi:
    stacks = (gram_blocks(A, groups, shift) if least_squares else diagonal_blocks(A, groups)).stacks()
    d = np.concatenate([stack.diagonal(0, 1, 2).real.ravel() for stack in stacks])
    sign = 0 if not hermitian else 1 if (d >= 0).all() else -1 if (d <= 0).all() else 0
    results, split = [], 0
    for stack in stacks:
        d = stack.diagonal(0, 1, 2)
        d = np.where(d == 0, sign or 1, d)
        eye, scale = np.eye(d.shape[1]), abs(d) ** -0.5
        unit = (scale * abs(d) / d)[:, :, None] * stack * scale[:, None, :]
        bad = np.linalg.eigvalsh(unit + unit.conj().swapaxes(1, 2))[:, 0] < 1e-10
        unit[bad], split = eye, split + int(bad.sum())
        if sign:
            W = np.triu(np.linalg.inv(np.linalg.cholesky(unit)).conj().swapaxes(1, 2))
            results.append(scale[:, :, None] * W)
        else:
            results.append(scale[:, :, None] * np.linalg.inv(unit) * (scale * abs(d) / d)[:, None])
    return BlockJacobi(BlockDiagonal.from_stacks(groups, results, triangular=bool(sign)), sign, split)
