"""One round of the method: the thin factors U and V, and the block-diagonal D between them."""

from __future__ import annotations

from math import inf

import numpy as np

from optpc.block_problem import BlockProblem
from optpc.blocks import BlockDiagonal
from optpc.blocks.algebra import adjoint_of, inverse_of
from optpc.certificate import Certificate
from optpc.linalg.arrays import LANES, Array, empty_block
from optpc.methods.block_low_rank.rotations import Bases

# The sweeps of a round while the high end of the spectrum lags, and while the low end does.
_SWEEPS, _FEW_SWEEPS = 16, 6
_SWEEP_MOMENTUM = 0.9
_MOMENTUM = 0.8
# V has this many columns more than the largest block has rows. With fewer it gets stuck.
_SPARE_COLUMNS = 2 * LANES
# The cosines that may remain between rows put noise of their own size in D. As shares of the
# gap allowed, these may remain in most sweeps, and in the one that D is read off.
_ROUGH, _FINE = 3e-2, 1e-3
# The cosines that may remain in the proof.
_EXACT = 1e-10
# In the proof, a row of U with less than this share of the mean squared norm is only noise.
_NOISE = 1e-16
# The noise that lets eigenvectors grow which U or V lack.
_SEED = 1e-2


class Iteration:
    """Between rounds, the basis T of `bases` is the adjoint of the scaling: D = inv(Tᴴ T)."""

    def __init__(
        self,
        problem: BlockProblem,
        scaling: BlockDiagonal,
        proof: Certificate | None,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._operator, self._rng = problem, problem.operator, rng
        dtype, self._rounds = problem.operator.dtype, 0
        self._bases = Bases(
            problem.groups,
            adjoint_of(scaling).values.astype(dtype),
            inverse_of(scaling).values.astype(dtype),
        )
        if proof is None or not np.can_cast(np.result_type(proof.low, proof.high), dtype):
            proof = Certificate(*np.zeros((2, problem.operator.rows, 0)))
        self._guess = self._low = self._widened(proof.low, LANES)
        self._high = self._widened(proof.high, problem.largest_block + _SPARE_COLUMNS)
        self._extrapolated = self._high.copy()

    def scaling(self) -> BlockDiagonal:
        return adjoint_of(self._bases.matrix())

    def widen(self, *, high: bool) -> None:
        """Give U more columns, and if `high` V too: many eigenvalues may meet at the optimum."""
        self._guess = self._low = self._widened(self._low, 2 * self._low.shape[1])
        if high:
            self._high = self._widened(self._high, 3 * self._high.shape[1] // 2)
            self._extrapolated = self._high.copy()

    def _widened(self, block: Array, columns: int) -> Array:
        """The block with at least this many columns, rows of about unit norm, and some noise."""
        operator = self._operator
        columns = -(-max(columns, block.shape[1]) // LANES) * LANES
        wide = empty_block((operator.rows, columns), operator.dtype)
        wide[...] = operator.random(self._rng, columns) * (_SEED / columns**0.5)
        if block.shape[1]:
            scaled = self._bases.swapped().matrix().apply(np.ascontiguousarray(block, wide.dtype))
            mean = operator.inner(scaled, scaled) / operator.size
            if 0 < mean < inf:
                wide[:, : block.shape[1]] += scaled / mean**0.5
        return self._bases.matrix().apply_adjoint(wide)

    def advance(self, floor: float, target_gap: float, *, high: bool) -> None:
        """One round. `floor` is the share of weight that a direction keeps where U vanishes.

        `high` says that the high end of the spectrum lags, which takes more sweeps.
        """
        operator, dual = self._operator, self._bases.swapped().matrix()
        # Inverse iteration wipes out the modes that are not the lowest. One that D later lowers
        # would take many rounds to grow back from rounding errors, so noise keeps each alive.
        columns = self._guess.shape[1]
        scaled = operator.random(self._rng, columns) * (target_gap / columns**0.5)
        scaled += dual.apply(self._guess)
        low = self._problem.solve(dual.apply_adjoint(scaled), self._guess)
        scaled = dual.apply(low)
        low *= (operator.size / operator.inner(scaled, scaled)) ** 0.5
        self._guess = low + self._momentum() * (low - self._low)
        self._low = low
        self._rounds += 1
        # In the basis where D is the identity and U_b U_bᴴ is diagonal, the floor is a number.
        norms = self._bases.swapped().rotate(self._guess, _ROUGH * target_gap, floor=floor)
        self._bases.scale_rows(np.sqrt(norms * norms + floor))
        for remaining in reversed(range(_SWEEPS if high else _FEW_SWEEPS)):
            self._image = operator.multiply(self._extrapolated)
            multipliers = self._bases.rotate(
                self._image,
                (_ROUGH if remaining else _FINE) * target_gap,
                polar=self._high,
                extrapolated=self._extrapolated,
                # The multipliers are read off a V that was not extrapolated.
                momentum=0.0 if remaining == 1 else _SWEEP_MOMENTUM,
            )
        self._bases.scale_rows(np.maximum(multipliers, 1e-6 * floor) ** -0.5)

    def _momentum(self) -> float:
        """Nesterov's schedule up to `_MOMENTUM`, and slowly beyond it in a long run."""
        rounds = self._rounds
        if rounds < 2:
            return 0.0
        return min(rounds / (rounds + 3), max(_MOMENTUM, rounds / (rounds + 10)), 0.97)

    def certificate(self) -> tuple[Certificate, float, float]:
        """U and V with V_b V_bᴴ ⪯ U_b U_bᴴ, their bound on cond(M), and U's Rayleigh quotient."""
        operator, bases = self._operator, self._bases.copy()
        norms = bases.swapped().rotate(self._low, _EXACT, floor=_NOISE)
        # An excess of V over U would be charged at the condition number times its size. So V
        # stays inside by more than the rotations and rounding can move it.
        inside = 1 - 100 * _EXACT * self._problem.largest_block
        bases.scale_rows(np.where(norms * norms > _NOISE, inside * norms, 0))
        high, unused = np.zeros_like(self._high), np.empty_like(self._high)
        bases.rotate(self._image, _EXACT, polar=high, extrapolated=unused)
        energy = operator.energy(self._low)
        quotient = energy / operator.inner(norms, norms)
        return Certificate(self._low, high), max(1.0, operator.energy(high) / energy), quotient
