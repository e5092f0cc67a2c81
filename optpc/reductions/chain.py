"""A step that simplifies a matrix, and the chain of steps taken so far."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.matrices import Matrix
from optpc.methods.support.run import Candidate


class Reduction:
    """The maps between the matrix before a step and the one after it. By default none is needed.

    It holds no matrix, so that those in the middle of a chain are freed.
    """

    remark = ""
    """What `Scaling.status` must say about this step."""

    def __init__(self, remark: str = "") -> None:
        self.remark = remark

    def inward(self, start: Candidate) -> Candidate:
        """Scales and a certificate for the matrix before the step, as those for the one after."""
        return start

    def outward(self, answer: Candidate) -> Candidate:
        """Scales and a certificate for the matrix after the step, as those for the one before."""
        return answer

    def restrict(self, block: Array) -> Array:
        """Vectors with an entry for each column before the step, as those for the columns after."""
        return block

    def extend(self, block: Array) -> Array:
        """The adjoint of `restrict`. Neither scales: `Chain.units` has the scales."""
        return block


@dataclass(frozen=True)
class Chain:
    matrix: Matrix
    """What the steps have made of the user's matrix."""
    source: Matrix
    """The user's matrix, or its stand-in if the rows were compressed."""
    described: Matrix
    """`source`, or the Hermitian matrix that stands for it and that the figures describe."""
    shape: tuple[int, int]
    """The shape of the user's matrix on this process."""
    steps: tuple[Reduction, ...] = ()

    # What the steps have done, for those who come later.
    stands_for: int | None = None
    """If `source` is a stand-in, how many rows it replaces (columns, for side "left")."""
    original: DenseOrSparse | None = None
    """The entries that it replaces, as the user gave them. Of a stream, only the first rows."""
    sampled: int | None = None
    """How many rows went into it, if not all."""
    phases: Array | None = None
    """What the preconditioner multiplies the rows by, if that is needed: see `signs`."""
    transposed: bool = False
    shift: float = 0.0
    units: tuple[Array, Array] | None = None
    """The row and column scales that `matrix` has been given."""

    @classmethod
    def of(cls, A: Matrix) -> Chain:
        return cls(A, A, A, A.shape)

    def then(self, step: Reduction, matrix: Matrix, **facts: Any) -> Chain:
        """The chain with one more step, which has led to `matrix`."""
        return replace(self, matrix=matrix, steps=(*self.steps, step), **facts)

    def restrict(self, block: Array) -> Array:
        """The user's null vectors or right-hand sides, with a row for each column of `matrix`."""
        for step in self.steps:
            block = step.restrict(block)
        return block

    def extend(self, block: Array) -> Array:
        for step in reversed(self.steps):
            block = step.extend(block)
        return block
