"""Block-diagonal matrices on groups of strongly coupled unknowns: grouping, factoring, applying.

A matrix is a CSR array or a NumPy array of finite numbers, which the caller has checked.
"""

from optpc.blocks.block_diagonal import BlockDiagonal
from optpc.blocks.choice import Choice, choose
from optpc.blocks.extraction import diagonal_blocks, gram_blocks
from optpc.blocks.factoring import BlockJacobi, block_jacobi
from optpc.blocks.grouping import checked_groups
from optpc.blocks.groups import Groups

__all__ = [
    "BlockDiagonal",
    "BlockJacobi",
    "Choice",
    "Groups",
    "block_jacobi",
    "checked_groups",
    "choose",
    "diagonal_blocks",
    "gram_blocks",
]
