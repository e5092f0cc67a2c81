"""The question as the block method sees it: the lowest cond of Sᴴ M S for block-diagonal S."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from math import inf

import numpy as np

from optpc.blocks import BlockDiagonal, Groups
from optpc.blocks.algebra import excess, from_diagonal, inverse_of
from optpc.certificate import Certificate
from optpc.linalg.arrays import Array
from optpc.linalg.operators import Operator
from optpc.linalg.pencil import Deadline, Pencil, Spectrum, no_deadline
from optpc.linalg.pencil_solves import SolvingPencil
from optpc.problem import OperatorProblem


class Congruence(Operator):
    """Sᴴ M S."""

    def __init__(self, operator: Operator, scaling: BlockDiagonal) -> None:
        super().__init__(operator.rows, operator.dtype, operator.processes)
        self._operator, self._scaling = operator, scaling
        if (approximation := operator.approximate_inverse) is not None:
            self.approximate_inverse = lambda block: self.inverted(approximation, block)

    def multiply(self, block: Array) -> Array:
        return self._scaling.apply_adjoint(self._operator.multiply(self._scaling.apply(block)))

    @cached_property
    def _inverse_scaling(self) -> BlockDiagonal:
        return inverse_of(self._scaling)

    def inverted(self, solve: Callable[[Array], Array], block: Array) -> Array:
        """inv(Sᴴ M S) @ block, where `solve` applies inv(M)."""
        return self._inverse_scaling.apply(solve(self._inverse_scaling.apply_adjoint(block)))


class _InverseCongruence(Operator):
    def __init__(self, congruence: Congruence, inverse: Operator) -> None:
        super().__init__(inverse.rows, inverse.dtype, inverse.processes)
        self._congruence, self._inverse = congruence, inverse

    def multiply(self, block: Array) -> Array:
        return self._congruence.inverted(self._inverse.multiply, block)


class BlockProblem:
    """The matrix M of a `diagonal` problem, with a block for each group of its unknowns.

    `roots` holds an R with Rᴴ R = M_bb for each block, or is None if products are all we have.
    Jacobi then stands in for block Jacobi. No block spans two processes.
    """

    def __init__(
        self,
        diagonal: OperatorProblem,
        groups: Groups,
        roots: BlockDiagonal | None,
        rng: np.random.Generator,
        out_of_time: Deadline = no_deadline,
    ) -> None:
        self.diagonal, self.groups, self._roots, self._rng = diagonal, groups, roots, rng
        self._out_of_time = out_of_time
        self.operator, self.power = diagonal.operator, diagonal.power
        self.largest_block = int(diagonal.processes.max(float(self.groups.largest)))
        self.rounding = diagonal.rounding(diagonal.baseline.cond)
        """The relative error of a cond. Blocks do not undo what rounding does to M itself."""
        self.block_jacobi = self.identity() if roots is None else inverse_of(roots)
        self._pencil = diagonal.pencil if roots is None else self._pencil_of(self.block_jacobi)

    @cached_property
    def baseline(self) -> Spectrum:
        """The spectrum with block Jacobi. It must be asked for before any solve."""
        if self._roots is None:
            return self.diagonal.baseline
        return self._measure(self._pencil, inf, inf, self._out_of_time)

    @property
    def seconds_to_measure(self) -> float:
        return self._pencil.seconds_to_measure

    def identity(self) -> BlockDiagonal:
        """Plain Jacobi, as a block scaling."""
        return from_diagonal(self.groups, np.ones(self.operator.rows))

    def _pencil_of(self, scaling: BlockDiagonal) -> SolvingPencil:
        """That of Sᴴ M S, which shares the factorisation of M if there is one."""
        congruence, shared = Congruence(self.operator, scaling), self.diagonal.pencil
        pencil = SolvingPencil(congruence, self._rng)
        if shared.inverse is not None:
            pencil.inverse = _InverseCongruence(congruence, shared.inverse)
        return pencil

    def measure(
        self,
        scaling: BlockDiagonal,
        *,
        give_up_above: float = inf,
        smallest_at_most: float = inf,
        out_of_time: Deadline = no_deadline,
    ) -> Spectrum:
        """The extreme eigenvalues, or singular values for "right": see `Pencil.measure`."""
        return self._measure(self._pencil_of(scaling), give_up_above, smallest_at_most, out_of_time)

    def _measure(
        self, pencil: Pencil, give_up_above: float, smallest_at_most: float, out_of_time: Deadline
    ) -> Spectrum:
        found = pencil.measure(
            np.ones(self.operator.rows),
            self.diagonal.tolerance,
            give_up_above=give_up_above**self.power,
            smallest_at_most=smallest_at_most**self.power,
            out_of_time=out_of_time,
        )
        root = 1 / self.power
        return Spectrum(max(found.smallest, 0) ** root, found.largest**root, found.converged)

    def solve(self, rhs: Array, guess: Array) -> Array:
        """`SolvingPencil.solve` for M. Without a factorisation, block Jacobi preconditions it."""
        if self._roots is None or self.diagonal.pencil.is_factored:
            return self.diagonal.pencil.solve(rhs, guess)
        scaled = self._pencil.solve(self.block_jacobi.apply_adjoint(rhs), self._roots.apply(guess))
        return self.block_jacobi.apply(scaled)

    def bound(self, certificate: Certificate) -> float:
        """The lower bound on the optimal condition number that the certificate proves."""
        low, high, operator = certificate.low, certificate.high, self.operator
        # Unknown blocks are charged as the largest eigenvalue, doubled as it is found from below.
        ceiling = (2 * self.diagonal.baseline.largest**self.power) ** 0.5
        roots = self._roots or from_diagonal(self.groups, np.full(operator.rows, ceiling))
        bottom = operator.energy(low) + operator.processes.sum(excess(roots, low, high))
        top = operator.energy(high)
        return float(max(1.0, top / bottom) ** (1 / self.power)) if bottom > 0 else 1.0
