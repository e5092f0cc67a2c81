"""The extreme nonzero eigenvalues of a scaled semidefinite operator whose null space is known.

Products serve M with its zero eigenvalues lifted in among the others. That is definite, and has
the same extreme eigenvalues and the same solutions on the range. A factor is that of M with one
unknown pinned for each null vector, which has the pattern of M and gives a generalised inverse.

P. Bochev and R. B. Lehoucq, On the finite element solution of the pure Neumann problem, 2005.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from optpc.linalg.arrays import Array
from optpc.linalg.cg import Preconditioner
from optpc.linalg.operators import Operator
from optpc.linalg.pencil_solves import SolvingPencil
from optpc.linalg.recurrence import Recurrence
from optpc.linalg.rows import mix_rows
from optpc.linalg.subspace import Projection, Subspace

# An eigensolver can take a solve of this accuracy as exact.
_ACCURACY = 1e-5
_MOST_REFINEMENTS = 4
# A Lanczos vector's part in the null space moves the Ritz values by its square.
_MOST_STRAY, _NEGLIGIBLE_STRAY = 1e-8, 1e-13
_FEWEST_FUSED, _MOST_FUSED = 8, 32


class SingularPencil(SolvingPencil):
    """A `Pencil` over the nonzero eigenvalues. It solves only for right-hand sides in the range,
    and its solutions have any part in the null space.

    `shifted` adds a vector to the diagonal of M, if M has entries to factorise.
    """

    def __init__(
        self,
        M: Operator,
        null: Subspace,
        shifted: Callable[[Array], Operator] | None,
        rng: np.random.Generator,
    ) -> None:
        self._M, self._null = M, null
        self._probe = null.removed_from(M.random(rng))
        super().__init__(_Solvable(M, null, self._probe, shifted), rng)

    def _for_scale(self, operator: Operator, scale: Array) -> Operator:
        """The null space of S M S is inv(S) times that of M, so each run has its own operator."""
        if operator is not self.operator:
            return _ProjectedInverse(operator, self._null, scale)
        if self.inverse is not None:
            # This run is for the largest eigenvalue alone.
            return self._M
        return _LiftedForLanczos(self._M, self._null, self._probe, scale)


class _Lifted(Operator):
    """M plus what moves the zero eigenvalues of S M S to σ, where S is diag(scale).

    σ is the Rayleigh quotient of S M S for S times `probe`, which lies in the range of M.
    """

    def __init__(self, M: Operator, null: Subspace, probe: Array, scale: Array) -> None:
        super().__init__(M.rows, M.dtype, M.processes)
        self._M, self.lanczos_starts = M, M.lanczos_starts
        self._weights = scale**-2.0
        self._projection = Projection(null, self._weights)
        self._lift = M.energy(scale**2 * probe) / self.inner(scale * probe, scale * probe)

    def multiply(self, block: Array) -> Array:
        return self._projection.lift(self._M.multiply(block), block, self._lift)


class _LiftedForLanczos(_Lifted):
    """For one run. The lift does nothing to vectors that are clear of the null space, so the fused
    steps of M serve. Where rounding has let the null space back in, they are undone."""

    _is_begun = _needs_lift = False

    def lanczos(self, recurrence: Recurrence, steps: int) -> tuple[Array, Array]:
        if self._needs_lift or not self._M.has_single_precision:
            return super().lanczos(recurrence, steps)
        if not self._is_begun:
            recurrence.current[...] = self._projection(recurrence.current)
            square = self.inner(recurrence.current, mix_rows(self._weights, recurrence.current))
            recurrence.norm = recurrence.previous_norm = square**0.5
            self._is_begun = True
        before = recurrence.saved()
        taken = self._M.lanczos(recurrence, min(max(steps, _FEWEST_FUSED), _MOST_FUSED))
        stray = self._projection.squared_length(recurrence.current) ** 0.5
        if not stray < _MOST_STRAY * recurrence.norm:
            recurrence.restore(before)
            self._needs_lift = True
            return super().lanczos(recurrence, steps)
        if stray > _NEGLIGIBLE_STRAY * recurrence.norm:
            for vector in (recurrence.current, recurrence.other):
                vector[...] = self._projection(vector, overwrite=True)
        return taken


class _Solvable(_Lifted):
    """The lifted M without scales, with all that a `Pencil` solves by."""

    def __init__(
        self, M: Operator, null: Subspace, probe: Array, shifted: Callable[[Array], Operator] | None
    ) -> None:
        super().__init__(M, null, probe, np.ones(M.rows))
        self._null, self._probe, self._shifted = null, probe, shifted
        self.has_single_precision = M.has_single_precision
        self.approximate_inverse = self._lifted_too(M.approximate_inverse)

    def _lifted_too(self, rough: Preconditioner | None) -> Preconditioner | None:
        """A stand-in for the inverse of M on its range, as one for that of the lifted M."""
        if rough is None:
            return None
        null, lift = self._null, self._lift

        def approximate_inverse(block: Array) -> Array:
            inside = null.combine(null.inner(block))
            return null.removed_from(rough(block - inside)) + inside / lift

        return approximate_inverse

    def relaxations(
        self, block: Array, rhs: Array, other: Array, weights: Array, share: float
    ) -> Array:
        """The lift does nothing on the range, so the kernel of M serves."""
        return self._M.relaxations(block, rhs, other, weights, share)

    def block_inverse(self) -> Preconditioner | None:
        return self._lifted_too(self._M.block_inverse())

    @cached_property
    def _pinned(self) -> Operator:
        assert self._shifted is not None
        pins = np.zeros(self.rows)
        pins[self._null.pivots()] = 1
        return self._shifted(pins)

    def factorization_pays(self, products: float) -> bool:
        return self._shifted is not None and self._pinned.factorization_pays(products)

    def factorize(self) -> Operator | None:
        if (inverse := self._pinned.factorize()) is None:
            return None
        del self._pinned
        return _Refined(self._M, self._null, inverse, self._probe)


class _Refined(Operator):
    """Solves on the range of M with the inverse of the pinned M.

    If M is singular only up to rounding in a low precision, the pins bear a load. Refinement
    takes it off them, in as many steps as a trial with `probe` needs.
    """

    def __init__(self, M: Operator, null: Subspace, inverse: Operator, probe: Array) -> None:
        super().__init__(M.rows, M.dtype, M.processes)
        self._M, self._outside, self._inverse = M, null.removed_from, inverse
        self.lanczos_starts, self._refinements = inverse.lanczos_starts, 0
        solution = self._outside(inverse.multiply(probe))
        while self._refinements < _MOST_REFINEMENTS:
            solution += (change := self._correction(probe, solution))
            if M.inner(change, change) <= _ACCURACY**2 * M.inner(solution, solution):
                break
            self._refinements += 1

    def multiply(self, block: Array) -> Array:
        solution = self._inverse.multiply(block)
        for _ in range(self._refinements):
            solution = self._outside(solution)
            solution += self._correction(block, solution)
        return solution

    def _correction(self, rhs: Array, solution: Array) -> Array:
        residual = self._outside(rhs - self._M.multiply(solution))
        return self._outside(self._inverse.multiply(residual))


class _ProjectedInverse(Operator):
    """P G Pᴴ for a generalised inverse G, such that T P G Pᴴ T is the pseudo-inverse of
    inv(T) M inv(T). P removes the null space, with the weights T² of T = diag(scale)."""

    def __init__(self, inverse: Operator, null: Subspace, scale: Array) -> None:
        super().__init__(inverse.rows, inverse.dtype, inverse.processes)
        self._inverse, self.lanczos_starts = inverse, inverse.lanczos_starts
        self._projection = Projection(null, scale**2)

    def multiply(self, block: Array) -> Array:
        solution = self._inverse.multiply(self._projection.adjoint(block))
        return self._projection(solution, overwrite=True)
