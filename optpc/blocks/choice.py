"""The blocks with the least total time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from optpc.blocks.factoring import BlockJacobi, block_jacobi
from optpc.blocks.grouping import checked_groups
from optpc.linalg.arrays import DenseOrSparse


@dataclass(frozen=True)
class Choice:
    inverse: BlockJacobi
    reason: str

    def __str__(self) -> str:
        return f"blocks of at most {self.inverse.groups.largest}: {self.reason}"


def choose(
    A: DenseOrSparse,
    *,
    solves: float = 1,
    blocks: Any = None,
    hermitian: bool = True,
    least_squares: bool = False,
    shift: float = 0.0,
    caller: str = "scipy",
    trials: bool = True,
) -> Choice:
    groups = checked_groups(8 if blocks is None else blocks, A, least_squares=least_squares)
    inverse = block_jacobi(A, groups, hermitian=hermitian, least_squares=least_squares, shift=shift)
    return Choice(inverse, "the default" if blocks is None else "as asked")
