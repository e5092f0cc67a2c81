"""The block size with the least total time, from a cost model and the strength of the couplings.

For one solve nothing is measured, and for many only iterations are counted. So the choice does not
depend on how busy the machine is.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt
from numbers import Real
from typing import Any

import numpy as np

from optpc.blocks.costs import Caller, Costs
from optpc.blocks.couplings import Couplings
from optpc.blocks.factoring import BlockJacobi, block_jacobi, diagonal_sign, jacobi
from optpc.blocks.grouping import checked_groups, factoring_bytes, strongly_coupled
from optpc.blocks.rows import Rows
from optpc.blocks.trials import TrialSolver
from optpc.linalg.arrays import DenseOrSparse
from optpc.linalg.memory import fits
from optpc.spelling import option

# What a solve may spend on grouping and factoring: so much that an easy system loses little.
_PRODUCTS, _ITERATIONS, _NANOSECONDS = 16, 5, 300_000
# The forecast is rough, so blocks must promise at most this share of Jacobi's time.
_WORTHWHILE = 0.9
# Blocks of size b take about b ** -decay of Jacobi's iterations. On real matrices the decay is
# near the strength of the couplings less _USELESS, and beyond _SMALL it is at most _LATE_DECAY.
_USELESS, _SMALL, _LATE_DECAY, _MOST_DECAY = 0.2, 16, 0.25, 0.5
# A size must not slow a solve by more than _MOST_LOSS even if the decay is this much lower.
# Where most rows are diagonally dominant, as in diffusion, the decay is more reliable.
_DOUBT, _DOUBT_IF_DOMINANT, _MOST_LOSS = 0.15, 0.05, 1.15
# Unless A is definite, couplings this strong mean that its diagonal does not lead, and then so
# many bad blocks mean the same. Blocks are as likely to hurt as to help there.
_UNRULY_STRENGTH, _UNRULY_SHARE = 0.9, 0.1
# Without a trial, no larger size is trusted.
_LARGEST_UNTRIED = 256
_SOLVES_FOR_A_TRIAL = 10
# The blocks may take this many times the memory of A, and while factoring at least so many bytes.
_MEMORY_OVER_A, _FREE_BYTES = 10, 1e9
_TRIFLING_BYTES = 1e7
_MOST_SOLVES = 1e9


@dataclass(frozen=True)
class Choice:
    """A preconditioner and the reason for it. Plain Jacobi has groups of one."""

    inverse: BlockJacobi
    reason: str

    def __str__(self) -> str:
        groups, split = self.inverse.groups, self.inverse.split
        if groups.largest <= 1:
            return f"Jacobi\n  why: {self.reason}"
        lines = [
            f"block Jacobi, {groups.count:,} block{'s' * (groups.count > 1)} of up to "
            f"{groups.largest:,} unknowns, {groups.unknowns / groups.count:.1f} on average",
            f"  why: {self.reason}",
        ]
        if split:
            lines.append(f"  left to Jacobi: {split:,} unknowns of singular or indefinite blocks")
        return "\n".join(lines)


def checked_solves(solves: Any) -> float:
    remedy = "Pass the number of systems that will be solved with this matrix, at least 1."
    if isinstance(solves, bool) or not isinstance(solves, Real):
        raise TypeError(f"{option('solves', solves, as_given=True)} is not a number. {remedy}")
    count: Any = solves
    if not count >= 1:
        raise ValueError(f"{option('solves', solves, as_given=True)} is out of range. {remedy}")
    return float(min(count, _MOST_SOLVES))


def choose(
    A: DenseOrSparse | Rows,
    *,
    solves: float = 1,
    blocks: Any = None,
    hermitian: bool = True,
    least_squares: bool = False,
    shift: float = 0.0,
    caller: Caller = "scipy",
    trials: bool = True,
) -> Choice:
    """Block Jacobi for A, or for Aᴴ A + shift I, with the least time for so many solves.

    `blocks` is the user's own size or labels. `trials` allows solves with A, which tell nothing
    if A is only a part of the system.
    """
    rows, solves = Rows.of(A), checked_solves(solves)
    kind: dict[str, Any] = {
        "hermitian": hermitian or least_squares,
        "least_squares": least_squares,
        "shift": shift,
    }
    if blocks is not None:
        inverse = block_jacobi(rows, checked_groups(blocks, rows, **kind), exact=True, **kind)
        return Choice(inverse, f"{option('blocks')} was given")
    return _Search(rows, solves, kind, caller).run(trials=trials)


class _Search:
    def __init__(self, rows: Rows, solves: float, kind: dict[str, Any], caller: Caller) -> None:
        self.rows, self.solves, self.kind, self.n = rows, solves, kind, rows.shape[1]
        least_squares = kind["least_squares"]
        self.diagonal = (
            rows.squared_column_norms + kind["shift"] if least_squares else rows.diagonal
        )
        self.sign = diagonal_sign(self.diagonal) if kind["hermitian"] else 0
        self.costs = Costs(
            rows, definite=bool(self.sign), least_squares=least_squares, caller=caller
        )

    def run(self, *, trials: bool) -> Choice:
        costs, solves = self.costs, self.solves
        budget = solves * (
            _PRODUCTS * costs.product + _ITERATIONS * costs.iteration(1) + _NANOSECONDS
        )
        sizes = self._affordable_sizes(budget)
        if self.n <= 1:
            return self._jacobi("there is nothing to group")
        if not sizes:
            slow = "" if costs.compiled else "without the compiled kernels, "
            return self._jacobi(f"{slow}blocks take too much time or memory for {self._solves}")
        self.graph = Couplings(self.rows, effort=min(solves, 16), **self.kind)
        strongest, sums = self.graph.survey()
        # The fourth power gives weight to the few strong couplings that set the condition number.
        squares = strongest * strongest
        strength = (float(squares @ squares) / len(squares)) ** 0.25
        found = f"the couplings have a strength of {strength:.2f}"
        if not self.sign and strength >= _UNRULY_STRENGTH:
            return self._jacobi(f"{found}, so the diagonal does not lead, and blocks may hurt")
        self.iterations = _expected_iterations(self.n, float(sums.max()))
        self.decay = min(max(strength - _USELESS, 0.0), _MOST_DECAY)
        self.doubt = _DOUBT_IF_DOMINANT if 2 * np.count_nonzero(sums <= 1.1) > len(sums) else _DOUBT
        best = next(filter(self._is_safe, sorted(sizes, key=self._forecast)), 1)
        count = int(solves // _SOLVES_FOR_A_TRIAL) if trials and self.sign else 0
        if count >= 2 and (tried := self._by_trials(sizes, max(best, sizes[0]), count)):
            return tried
        share = self._forecast(best) / self._forecast(1)
        if share > _WORTHWHILE:
            return self._jacobi(f"{found}, and blocks would not repay their cost in {self._solves}")
        inverse = self._factor(best)
        # Large blocks of an indefinite matrix are nearly singular by chance, and then do harm.
        while inverse.indefinite and best > sizes[0]:
            inverse = self._factor(best := max(best // 4, sizes[0]))
        if self._has_dependent_columns(inverse):
            return self._jacobi("A is rank-deficient, and blocks would lengthen the solution")
        if _is_unruly(inverse):
            return self._jacobi("A is not definite, and many blocks lack the signs of its diagonal")
        return Choice(
            inverse,
            f"{found}, which promises about {share:.2f} of Jacobi's time for {self._solves}",
        )

    @property
    def _solves(self) -> str:
        return "one solve" if self.solves == 1 else f"{self.solves:,.0f} solves"

    def _jacobi(self, reason: str) -> Choice:
        return Choice(jacobi(self.diagonal, hermitian=self.kind["hermitian"]), reason)

    def _has_dependent_columns(self, inverse: BlockJacobi) -> bool:
        return bool(self.kind["least_squares"] and inverse.split and self.rows.shape[0] >= self.n)

    def _factor(self, size: int) -> BlockJacobi:
        if size == 1:
            return jacobi(self.diagonal, hermitian=self.kind["hermitian"])
        return block_jacobi(self.rows, strongly_coupled(self.graph, size), **self.kind)

    def _affordable_sizes(self, budget: float) -> list[int]:
        """8, 16, 32, ... and last all the unknowns, as far as time and memory allow."""
        sizes: list[int] = []
        room = _MEMORY_OVER_A * (self.rows.entries + self.n) * (self.rows.dtype.itemsize + 4)
        size = min(8, self.n)
        while size not in sizes and self.costs.set_up(size) <= budget:
            peak = factoring_bytes(self.n * size, size, self.rows.dtype)
            if peak > _TRIFLING_BYTES and (peak > max(room, _FREE_BYTES) or not fits(peak)):
                break
            sizes.append(size)
            size = min(2 * size, self.n)
        return sizes

    def _is_safe(self, size: int) -> bool:
        share = _share_of_iterations(size, max(self.decay - self.doubt, 0))
        slowdown = share * self.costs.iteration(size) / self.costs.iteration(1)
        return size <= _LARGEST_UNTRIED and slowdown <= _MOST_LOSS

    def _forecast(self, size: int) -> float:
        iterations = self.iterations * _share_of_iterations(size, self.decay)
        return self._total(size, min(iterations, 3) if size >= self.n else iterations)

    def _total(self, size: int, iterations: float) -> float:
        return self.costs.set_up(size) + self.solves * iterations * self.costs.iteration(size)

    def _by_trials(self, sizes: list[int], start: int, count: int) -> Choice | None:
        """Try sizes upward from the forecast, then downward, and Jacobi. None if A defeats CG."""
        solver = TrialSolver(
            self.rows, self.diagonal, self.kind["least_squares"], self.kind["shift"]
        )
        best, chosen = start, self._factor(start)

        def trial(inverse: BlockJacobi, limit: float) -> int | None:
            is_bad = inverse.indefinite or self._has_dependent_columns(inverse)
            return None if is_bad else solver.iterations(inverse, limit)

        if (first := trial(chosen, 20 * self.iterations)) is None:
            return None
        counts, tried = {start: first}, {start}

        def improves(size: int) -> bool:
            nonlocal best, chosen
            # The set-up of the best so far is paid already, and that of this size is not.
            allowed = self._total(best, counts[best]) - self.costs.set_up(best)
            allowed /= _WORTHWHILE if size == 1 else 1
            limit = (allowed - self.costs.set_up(size)) / self.solves / self.costs.iteration(size)
            # Short of holding everything, larger blocks hardly ever save more than in proportion.
            hopeless = 1 < size < self.n and limit < counts[best] * min(best / size, 0.7)
            if size in tried or len(tried) >= count - (size > 1) or limit < 2 or hopeless:
                return False
            tried.add(size)
            inverse = self._factor(size)
            if (found := trial(inverse, limit)) is None:
                return False
            best, chosen, counts[size] = size, inverse, found
            return True

        if sizes[-1] == self.n:
            improves(self.n)
        # Rounds grow a group fourfold, so every other size has a like shape, and one miss is luck.
        misses = 0
        for size in (s for s in sizes if s > best):
            misses = 0 if improves(size) else misses + 1
            if misses == 2:
                break
        for size in reversed(sizes):
            if size < best <= start and not improves(size):
                break
        improves(1)
        names = ", ".join(str(size) for size in sorted(tried))
        return Choice(
            chosen,
            f"the quickest for {self._solves} among the sizes {names}, "
            f"with {counts[best]:,} iterations in a trial solve",
        )


def _share_of_iterations(size: int, decay: float) -> float:
    late = max(size / _SMALL, 1) ** -min(decay, _LATE_DECAY)
    return float(min(size, _SMALL) ** -decay * late)


def _expected_iterations(n: int, most_row_sum: float) -> float:
    """A typical count for Jacobi, or less if Gershgorin's discs bound the condition number."""
    typical = min(8 * sqrt(n), n, 2000)
    if most_row_sum >= 1:
        return typical
    return min(typical, 7 * sqrt((1 + most_row_sum) / (1 - most_row_sum)))


def _is_unruly(inverse: BlockJacobi) -> bool:
    not_definite = inverse.indefinite or not inverse.sign
    return not_definite and inverse.split > _UNRULY_SHARE * inverse.groups.unknowns
