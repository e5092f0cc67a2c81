"""Solves with a positive definite operator, by the means that measuring it has found best."""

from __future__ import annotations

import numpy as np

from optpc.linalg.arrays import Array, empty_block
from optpc.linalg.iterative import chebyshev, solve_columns
from optpc.linalg.pencil import Pencil
from optpc.linalg.rows import mix_rows

# Beyond this condition number, rounding the matrix to float32 moves its smallest eigenvalue.
_SINGLE_PRECISION_COND = 1e6
# A preconditioned solve takes this part of the steps of a descent's check. More saves no rounds.
_SOLVES_IN_A_CHECK, _LEAST_PRECONDITIONED_STEPS = 10, 4


class SolvingPencil(Pencil):
    """A `Pencil` that solves with M, once it has been measured."""

    @property
    def degree(self) -> int:
        """That of the Chebyshev polynomial in `solve`, or 0 if it uses none."""
        if self._unscaled is None or self._is_aided:
            return 0
        # This degree halves the error, which is enough because the caller iterates.
        degree = int(np.ceil(0.8 * self._unscaled.cond**0.5)) + 1
        # In fewer steps than that, CG has found the few small eigenvalues that there are.
        return degree if degree <= self._steps else 0

    def low_pass(self, block: Array) -> Array:
        """The block with little left of the eigenvectors of M above thrice the lowest."""
        assert self._unscaled is not None
        low = min(3 * self._unscaled.smallest, self._unscaled.largest / 2)
        image = self.operator.multiply(block)
        rhs = mix_rows(1.0, image, out=self._for_chebyshev(image))
        # A single column is mostly smooth already, where further ones are all noise.
        change = self._chebyshev(rhs, low, min(2, block.shape[1]) * self.degree)
        return mix_rows(1.0, block, -1.0, change, out=image)

    def solve_accurately(self, rhs: Array, rtol: float) -> Array:
        """inv(M) @ rhs from a factor, or else by CG to this tolerance."""
        if self.inverse is not None:
            return self.inverse.multiply(rhs)
        aid = self.preconditioner or self.operator.approximate_inverse
        return solve_columns(self.operator, rhs, aid, steps=10 * self.operator.size, rtol=rtol)

    def _for_chebyshev(self, block: Array) -> Array:
        """Room for a right-hand side: the block itself, unless single precision will do."""
        assert self._unscaled is not None
        if self.operator.has_single_precision and self._unscaled.cond < _SINGLE_PRECISION_COND:
            return empty_block(block.shape, self.operator.single_dtype)
        return block

    def _chebyshev(self, rhs: Array, low: float, degree: int) -> Array:
        assert self._unscaled is not None
        return chebyshev(self.operator, rhs, low, 1.01 * self._unscaled.largest, degree)

    def solve(self, rhs: Array, guess: Array) -> Array:
        """inv(M) @ rhs from a factor, or else an improvement on the best multiple of `guess`."""
        operator = self.operator
        if self.inverse is not None:
            return self.inverse.multiply(rhs)
        assert self._unscaled is not None, "measure M first"
        image = operator.multiply(guess)
        multiple = operator.inner(guess, rhs) / operator.inner(guess, image)
        spectrum, degree = self._unscaled, self.degree
        room = self._for_chebyshev(image) if degree else image
        image = mix_rows(-multiple, image, 1.0, rhs, out=room)
        if degree:
            # On a wider interval the polynomial would overshoot inv(M) so far that the caller's
            # iteration, which has momentum, would diverge.
            low = max(spectrum.smallest, spectrum.largest * (1.1 / degree) ** 2)
            change = self._chebyshev(image, low, degree)
        elif self.preconditioner is not None:
            steps = max(_LEAST_PRECONDITIONED_STEPS, self._steps // _SOLVES_IN_A_CHECK)
            change = solve_columns(operator, image, self.preconditioner, steps=steps)
        else:
            aid = operator.approximate_inverse
            change = solve_columns(operator, image, aid, steps=self._steps // 2)
        return mix_rows(multiple, guess, 1.0, change)
