"""Which method solves the next columns, and when set-up is worth its price.

Nothing is bought before the work that is waiting, or the work that was already done without
it, is large enough to repay it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from optpc.linalg.blocks import Array, scale_rows
from optpc.linalg.lanczos import HIGH, LOW, Lanczos
from optpc.scaling import Scaling
from optpc.solvers import chebyshev
from optpc.solvers.block_cg import block_cg
from optpc.solvers.cg import cg
from optpc.solvers.deflation import Deflation
from optpc.solvers.goal import FLAT, NEGATIVE, Goal, IndefiniteError, norms
from optpc.solvers.systems import System

METHODS = ("auto", "cg", "block-cg", "chebyshev")

# The dense work of a step grows with the width, and beyond this outruns the steps saved.
_WIDTH = 64
_NARROWEST_BLOCK = 4
_MOST_MODES = 256
_MOST_CANDIDATES = 768
_BLOCK_BYTES = 64 << 20
_CANDIDATE_BYTES = 256 << 20
_MOST_DEGREE = 64
# Single precision blurs directions whose curvature is this far below the largest.
_SINGLE_CURVATURE = 1e-7
# It also bounds what one polynomial can gain, to this factor over the condition number.
_SINGLE_GAIN = 1e6
_LANCZOS_STEPS = 24
# A block solve is rarely done in fewer steps, so Chebyshev wins if it costs less than these.
_FEWEST_BLOCK_STEPS = 5


class Strategy:
    """Solves with the scaled M of a system, and keeps what the solves teach about it."""

    def __init__(self, system: System, scaling: Scaling | None = None) -> None:
        self.system, self.scaling = system, scaling
        self.scale = system.jacobi
        if scaling is not None:
            self.scale = scaling.row if system.side == "left" else scaling.col
        self.operator, self.costs = system.operator(self.scale, tuned=False)
        self.deflation: Deflation | None = None
        self.used: dict[str, None] = {}
        self.waiting = 0
        """The columns of this call that come after those in hand."""
        self._tuned = False
        self._single = True
        self._rng = np.random.default_rng(0)
        self._unaided = 0.0
        """The cost of all solves since the modes were last improved."""
        self._solved = self._lessons = 0
        self._plain_steps = 0
        column_bytes = self.operator.dtype.itemsize * len(self.scale)
        self._room = min(_MOST_CANDIDATES, _CANDIDATE_BYTES // column_bytes)
        self._widest = int(np.clip(_BLOCK_BYTES // column_bytes // 8 * 8, 8, _WIDTH))

    @property
    def modes(self) -> int:
        return self.deflation.count if self.deflation else 0

    @property
    def width(self) -> int:
        """How many columns to take at once."""
        return min(self._widest, _WIDTH // 2) if self.modes >= _WIDTH else self._widest

    def correct(self, rhs: Array, goal: Goal, budget: int, method: str) -> tuple[Array, Array]:
        """Solve for unit columns in at most `budget` iterations. Returns those of each too.

        The method "plain" is CG with nothing that could fail on a singular matrix.
        """
        columns = rhs.shape[1]
        if method == "plain":
            return self._one_by_one(rhs, goal, budget, aided=False)
        alone = method == "cg" or (method == "auto" and columns < _NARROWEST_BLOCK)
        if not alone or self._solved or self.scaling:
            self._tune()
        if method == "chebyshev" or (
            method == "auto" and not alone and self._is_easy(rhs, goal, columns)
        ):
            return self._chebyshev(rhs, goal, budget)
        if alone:
            return self._one_by_one(rhs, goal, budget, aided=True)
        return self._block(rhs, goal, budget)

    def _tune(self) -> None:
        if self._tuned:
            return
        self.operator, self.costs = self.system.operator(self.scale, tuned=True)
        self._tuned = True
        proof = self.scaling.certificate if self.scaling else None
        if proof is not None and len(proof.low) == len(self.scale):
            low = scale_rows(1 / self.scale, proof.low)
            low = low if self.operator.dtype.kind == "c" else low.real
            low = low[:, norms(low) > 0]
            self._learn([np.ascontiguousarray(low / norms(low), self.operator.dtype)])

    @cached_property
    def _lanczos(self) -> Lanczos:
        lanczos = Lanczos(self.operator, np.ones(len(self.scale)), self._rng)
        lanczos.advance(_LANCZOS_STEPS)
        while not lanczos.has_converged(HIGH, 0.04) and lanczos.steps < 10 * _LANCZOS_STEPS:
            lanczos.advance(_LANCZOS_STEPS // 2)
        if lanczos.ritz_value(LOW) < -NEGATIVE * abs(lanczos.ritz_value(HIGH)):
            raise IndefiniteError("it has a negative eigenvalue")
        return lanczos

    @cached_property
    def _high(self) -> float:
        return 1.04 * self._lanczos.ritz_value(HIGH) or 1.0

    def _low(self, most_steps: int) -> float | None:
        """A little less than the lowest eigenvalue, if so many Lanczos steps can settle it."""
        lanczos = self._lanczos
        while (low := lanczos.ritz_value(LOW)) > 10 * FLAT * self._high:
            if lanczos.has_converged(LOW, 0.2):
                return 0.8 * low
            if lanczos.steps >= most_steps:
                break
            lanczos.advance(max(_LANCZOS_STEPS, lanczos.steps // 4))
        return None

    def _is_easy(self, rhs: Array, goal: Goal, columns: int) -> bool:
        """Whether Chebyshev alone is done before block CG has paid for its dense work."""
        polynomial = self._polynomial(columns)
        step = polynomial.degree + self.costs.block_step(columns) / self.costs.shared
        affordable = _FEWEST_BLOCK_STEPS * step
        reduction = goal.excess(rhs).max()

        def suffices(low: float | None) -> bool:
            if low is None or not low > FLAT * self._high:
                return False
            return chebyshev.steps_needed(low, self._high, reduction) <= affordable

        return suffices(self._lanczos.ritz_value(LOW)) and suffices(self._low(int(affordable)))

    def _chebyshev(self, rhs: Array, goal: Goal, budget: int) -> tuple[Array, Array]:
        self.used["chebyshev"] = None
        high, low = self._high, self._low(max(budget, 10_000))
        if low is None:
            raise ValueError(
                'method="chebyshev" needs the lowest eigenvalue, and A is singular or too close '
                'to it. Use method="auto".'
            )
        solution, residual, done = np.zeros_like(rhs), rhs, 0
        gain = _SINGLE_GAIN * low / high
        single = self.costs.fused and gain > 1e3 and rhs.shape[1] > 1
        reduction = goal.excess(rhs).max()
        sweeps = int(np.ceil(np.log(max(reduction, 2)) / np.log(gain))) if single else 1
        for left in range(sweeps, 0, -1):
            steps = chebyshev.steps_needed(low, high, 1.5 * reduction ** (1 / left))
            steps = min(steps, budget - done)
            if steps < 1:
                break
            solution += chebyshev.Polynomial(self.operator, low, high, steps, single)(residual)
            done += steps
            if left > 1:
                residual = rhs - self.operator.multiply(solution)
                reduction = goal.excess(residual).max()
        return solution, np.full(rhs.shape[1], done)

    def _polynomial(self, columns: int, budget: float = np.inf) -> chebyshev.Polynomial:
        """The polynomial that costs a little more than the rest of a step."""
        if columns == 1:
            degree = 2 * self.costs.cg_step(self.modes) / self.costs.polynomial_step()
        else:
            degree = self.costs.block_step(columns, self.modes) / self.costs.shared
        low = self.deflation.highest / 4 if self.deflation and self.modes else 0
        return chebyshev.preconditioner(
            self.operator,
            max(low, FLAT * self._high),
            self._high,
            min(degree, _MOST_DEGREE, budget),
            single=self._single,
        )

    def _deflated(
        self, rhs: Array, polynomial: chebyshev.Polynomial
    ) -> tuple[Array | float, Array, Callable[[Array], Array]]:
        """The start, its residual, and the preconditioner."""
        if not (self.deflation and self.modes):
            return 0.0, rhs, polynomial
        start = self.deflation.solve(rhs)
        return start, rhs - self.operator.multiply(start), self.deflation.after(polynomial)

    def _one_by_one(
        self, rhs: Array, goal: Goal, budget: int, *, aided: bool
    ) -> tuple[Array, Array]:
        solution, counts = np.empty_like(rhs), np.zeros(rhs.shape[1], int)
        for j in range(rhs.shape[1]):
            column, aim = np.ascontiguousarray(rhs[:, j]), goal.of(np.s_[j : j + 1])
            if aided and self._exploring_pays(rhs.shape[1] - j + self.waiting):
                self._explore()
            self.used["cg"] = None
            if aided and self.modes:
                polynomial = self._polynomial(1, budget)
                start, column, precondition = self._deflated(column, polynomial)
                change, steps = cg(
                    self.operator, column, aim, budget // polynomial.degree, precondition
                )
                solution[:, j], counts[j] = start + change, steps * polynomial.degree
            else:
                solution[:, j], counts[j] = cg(self.operator, column, aim, budget)
            self._solved += 1
            self._plain_steps = int(counts[j])
            self._unaided += counts[j] * (self.costs.alone + self.costs.cg_step())
        return solution, counts

    def _exploring_pays(self, columns: int) -> bool:
        """Whether single solves have cost, or are about to cost, what the modes would."""
        if self._lessons or self._plain_steps < 2 * _LANCZOS_STEPS or self._room < _WIDTH:
            return False
        each = self._plain_steps * (self.costs.alone + self.costs.cg_step())
        if self._unaided + columns * each < 3 * each:
            return False
        self._tune()
        search = self._widest * self._plain_steps * self.costs.shared
        price = search + self.costs.ritz(min(self._room, len(self.scale)), _MOST_MODES)
        return self._unaided + columns * each > price / 2

    def _explore(self) -> None:
        """Solve a block of made-up right-hand sides, for the sake of the modes that it reveals."""
        # Images stay clear of any null space.
        rhs = self.operator.multiply(self.operator.random(self._rng, min(self._widest, 32)))
        rhs /= norms(rhs)
        goal = Goal(np.ones((1, len(rhs))), np.full((1, rhs.shape[1]), 1e-20))
        self._block(rhs, goal, 2 * self._plain_steps, exploring=True)

    def _block(
        self, rhs: Array, goal: Goal, budget: int, *, exploring: bool = False
    ) -> tuple[Array, Array]:
        columns = rhs.shape[1]
        polynomial = self._polynomial(max(columns, 2), budget)
        start, residual, precondition = self._deflated(rhs, polynomial)
        found: list[Array] = []
        room = self._room - self.modes

        def observe(directions: Array, curvature: float) -> None:
            if curvature < _SINGLE_CURVATURE:
                polynomial.single = self._single = False
            if (len(found) + 1) * columns <= room:
                found.append(directions)

        steps = budget // polynomial.degree
        change, counts = block_cg(
            self.operator, residual, goal, steps, precondition, self._high, observe
        )
        if not exploring:
            self.used["block-cg"] = None
            self._solved += columns
        each = counts.max() * (
            self.costs.block_step(columns, self.modes) + polynomial.degree * self.costs.shared
        )
        self._unaided += columns * each
        price = self.costs.ritz(self.modes + len(found) * columns, _MOST_MODES)
        repaid = self._unaided + self.waiting * each > 3 * 4**self._lessons * price
        if exploring or (repaid and counts.max() > _FEWEST_BLOCK_STEPS + 1):
            self._learn(found)
            self._lessons, self._unaided = self._lessons + 1, 0.0
        change += start
        return change, counts * polynomial.degree

    def _learn(self, candidates: list[Array]) -> None:
        candidates = [*([self.deflation.modes] if self.deflation else []), *candidates]
        count = sum(block.shape[1] for block in candidates)
        if count:
            most = min(_MOST_MODES, self._room // 2, count, len(self.scale))
            keep_images = most * len(self.scale) < self.costs.alone
            self.deflation = Deflation(
                self.operator, candidates, most, self._high, keep_images=keep_images
            )
