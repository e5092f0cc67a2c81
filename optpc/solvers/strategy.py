"""Which method solves the next columns, and when set-up is worth its price.

Nothing is bought before the work that is waiting, or the work that was already done without
it, is large enough to repay it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from math import inf, log

import numpy as np

from optpc.linalg.arrays import EPSILON, Array, norms, scale_rows
from optpc.linalg.block_cg import block_cg
from optpc.linalg.iterative import solve_vector
from optpc.linalg.stopping import StoppingCriterion
from optpc.scaling import Scaling
from optpc.solvers import chebyshev
from optpc.solvers.deflation import Deflation
from optpc.solvers.spectrum_bounds import SpectrumBounds
from optpc.solvers.systems import System

METHODS = ("auto", "cg", "block-cg", "chebyshev")

# The dense work of a step grows with the width. Where products are cheap, it soon outruns
# the steps that more columns would save.
_WIDTH, _WIDTH_FOR_COSTLY_PRODUCTS = 32, 64
_NARROWEST_BLOCK = 3
_MOST_MODES, _MOST_CANDIDATES = 256, 640
_BLOCK_BYTES, _CANDIDATE_BYTES = 64 << 20, 256 << 20
_LEAST_EXPLORING_DEGREE, _MOST_DEGREE = 13, 64
# Single precision blurs directions whose curvature is this far below the largest.
_SINGLE_CURVATURE = 1e-7
# However good the modes and the polynomial, a solve is rarely done in fewer steps.
_FEWEST_BLOCK_STEPS, _FEWEST_CG_STEPS = 3, 8
# The share of Chebyshev's steps that the optimal scaling typically saves.
_OPTIMUM_SAVES = 0.15


class Strategy:
    """Solves with the scaled M of a system, and keeps what the solves teach about it."""

    def __init__(self, system: System, scaling: Scaling | None = None) -> None:
        self.system, self.scaling = system, scaling
        self.scale = system.jacobi
        if scaling is not None:
            self.scale = scaling.row if system.side == "left" else scaling.col
        self.operator, self.costs = system.operator(self.scale, tuned=False)
        self.used: dict[str, None] = {}
        """The methods that have run, in order."""
        self._deflation: Deflation | None = None
        self._unstudied: list[Array] | None = None
        self._tuned, self._single = False, True
        self._column_bytes = self.operator.dtype.itemsize * len(self.scale)
        self._room = min(_MOST_CANDIDATES, _CANDIDATE_BYTES // self._column_bytes)
        self._waiting = self._lessons = 0
        # The cost of the solves since the modes last improved, and of the last column.
        self._spent = self._each = 0.0
        # For one vector: the steps of plain CG, and the cost of a digit without and with modes.
        self._plain_steps, self._digit = 0, {False: inf, True: 0.0}

    @property
    def modes(self) -> int:
        return self._deflation.count if self._deflation else 0

    @property
    def _width(self) -> int:
        widest = _WIDTH if self.costs.fused else _WIDTH_FOR_COSTLY_PRODUCTS
        return min(widest, max(8, _BLOCK_BYTES // self._column_bytes // 8 * 8))

    @property
    def _scouts(self) -> int:
        """The width of a block whose product costs about as much as two with one vector."""
        affordable = int(2 * self.costs.alone / self.costs.shared)
        return min(max(affordable, 4), self._width)

    def take(self, columns: int) -> int:
        """How many of the waiting columns to solve next."""
        if columns >= _NARROWEST_BLOCK or self._spent or self.scaling:
            self._tune()
        self._study()
        taken = min(columns, self._width)
        self._waiting = columns - taken
        return taken

    def optimum_pays(self) -> bool:
        """Whether the optimal scaling would repay itself. Only Chebyshev is sure to gain."""
        work = self._spent + self._waiting * self._each
        return list(self.used) == ["chebyshev"] and _OPTIMUM_SAVES * work > self.costs.optimizer()

    def correct(
        self, rhs: Array, criterion: StoppingCriterion, budget: int, method: str
    ) -> tuple[Array, Array]:
        """Solve for unit columns in at most `budget` iterations. Returns those of each too.

        The method "plain" is CG with nothing that could fail on a singular matrix.
        """
        columns = rhs.shape[1]
        if method in ("plain", "cg") or (method == "auto" and columns < _NARROWEST_BLOCK):
            solution, counts = np.empty_like(rhs), np.zeros(columns, int)
            for j in range(columns):
                if method != "plain" and self._exploring_pays(columns - j + self._waiting):
                    self._explore()
                column, aim = np.ascontiguousarray(rhs[:, j]), criterion.of(np.s_[j : j + 1])
                solution[:, j], counts[j] = self._cg(column, aim, budget, method != "plain")
            return solution, counts
        self._tune()
        if method == "chebyshev" or (method == "auto" and self._is_easy(rhs, criterion)):
            return self._chebyshev(rhs, criterion, budget)
        self.used["block-cg"] = None
        return self._block(rhs, criterion, budget)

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
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(0)

    @cached_property
    def _ends(self) -> SpectrumBounds:
        scaling, cond = self.scaling, None
        if scaling is not None and scaling.shift == self.system.damp**2:
            cond = scaling.cond ** (1 if scaling.side == "symmetric" else 2)
        return SpectrumBounds(self.operator, self._rng, cond)

    def _charge(self, columns: int, each: float) -> None:
        self._spent, self._each = self._spent + columns * each, each

    def _degree(self, columns: int, modes: int) -> float:
        """Of a polynomial that costs about twice as much as the rest of a step."""
        costs = self.costs
        if columns == 1:
            deflating = min(costs.alone, modes * len(self.scale))
            degree = 2 * (costs.cg_step(modes) + deflating) / costs.polynomial_step()
        else:
            degree = 2 * costs.block_step(columns, modes) / costs.share(columns)
        return min(degree, _MOST_DEGREE)

    def _polynomial(self, degree: float) -> chebyshev.Polynomial:
        return chebyshev.preconditioner(self.operator, self._ends, degree, single=self._single)

    def _deflated(
        self, rhs: Array, polynomial: chebyshev.Polynomial
    ) -> tuple[Array | float, Array, Callable[[Array], Array]]:
        """The start, its residual, and the preconditioner."""
        if not (self._deflation and self.modes):
            return 0.0, rhs, polynomial
        start = self._deflation.solve(rhs)
        return start, rhs - self.operator.multiply(start), self._deflation.after(polynomial)

    def _is_easy(self, rhs: Array, criterion: StoppingCriterion) -> bool:
        """Whether Chebyshev alone is done before block CG has paid for its dense work."""
        columns = self._width
        dense = self.costs.block_step(columns) / self.costs.share(columns)
        steps = _FEWEST_BLOCK_STEPS * (self._polynomial(self._degree(columns, 0)).degree + dense)
        floor = chebyshev.lowest_reached(self._ends.high, steps, criterion.excess(rhs).max())
        return self._ends.low(steps, floor) is not None

    def _chebyshev(
        self, rhs: Array, criterion: StoppingCriterion, budget: int
    ) -> tuple[Array, Array]:
        self.used["chebyshev"] = None
        low = self._ends.low(max(budget, 10_000))
        if low is None:
            raise ValueError(
                'method="chebyshev" needs a positive lowest eigenvalue, and A is indefinite, '
                'singular or too close to that. Use method="auto".'
            )
        solution, steps = chebyshev.iterate(
            self.operator, rhs, criterion, budget, low, self._ends.high
        )
        columns = rhs.shape[1]
        self._charge(columns, steps * self.costs.share(columns))
        return solution, np.full(columns, steps)

    def _cg(
        self, rhs: Array, criterion: StoppingCriterion, budget: int, may_deflate: bool
    ) -> tuple[Array, int]:
        self.used["cg"] = None
        deflate = may_deflate and self.modes > 0 and self._digit[True] < self._digit[False]
        if deflate:
            polynomial = self._polynomial(min(self._degree(1, self.modes), budget))
            degree = polynomial.degree
            start, residual, precondition = self._deflated(rhs, polynomial)
            solution, steps = solve_vector(
                self.operator, residual, criterion, budget // degree, precondition
            )
            solution += start
            step = degree * self.costs.polynomial_step() + self.costs.cg_step(self.modes)
        else:
            solution, steps = solve_vector(self.operator, rhs, criterion, budget)
            degree, step = 1, self.costs.cg_step()
        self._charge(1, steps * (step + self.costs.alone))
        # A run of a digit or two says little about the rate.
        if (digits := log(max(criterion.excess(rhs[:, None])[0], 1), 10)) > 2:
            self._digit[deflate] = self._each / digits
            self._plain_steps = max(self._plain_steps, steps * degree)
        return solution, steps * degree

    def _exploring_pays(self, columns: int) -> bool:
        """Whether single solves have cost, or are about to cost, what better modes would."""
        work = self._spent + columns * self._each
        if not self._plain_steps or work < 3 * self._each or self._room < 4 * self._width:
            return False
        self._tune()
        size, costs = len(self.scale), self.costs
        at_best = _FEWEST_CG_STEPS * (3 * costs.cg_step(min(_MOST_MODES, size) // 2) + costs.alone)
        search = self._scouts * self._plain_steps * costs.shared
        price = search + costs.ritz(min(self._room, size), _MOST_MODES)
        return self._each > 1.5 * at_best and work > price / 2 * 32**self._lessons

    def _made_up(self, columns: int) -> Array:
        """Random unit columns. They are images, to stay clear of any null space."""
        block = self.operator.multiply(self.operator.random(self._rng, columns))
        return block / np.maximum(norms(block), EPSILON)

    def _explore(self) -> None:
        """Solve a block of made-up right-hand sides, for the sake of the modes that it reveals."""
        criterion = StoppingCriterion(
            np.ones((1, len(self.scale))), np.full((1, self._scouts), 1e-20)
        )
        self._block(self._made_up(self._scouts), criterion, 0, exploring=True)
        self._study()

    def _block(
        self, rhs: Array, criterion: StoppingCriterion, budget: int, *, exploring: bool = False
    ) -> tuple[Array, Array]:
        wanted, costs = rhs.shape[1], self.costs
        # The kernel multiplies so many columns in any case, and they all shorten the solve.
        columns = max(wanted, min(_WIDTH // 2, self._width)) if costs.fused else wanted
        if columns > wanted:
            rhs = np.hstack([rhs, self._made_up(columns - wanted)])
        degree = self._degree(max(columns, 2), self.modes)
        if exploring:
            # A block of k needs about 1 / sqrt(k) of a vector's steps. Spread a few times those
            # over the directions that can be kept, and stop when there is no more room.
            steps = (self._room - self.modes) // columns
            degree = 3 * self._plain_steps / columns**0.5 / steps
            degree = min(max(degree, _LEAST_EXPLORING_DEGREE if costs.fused else 1), _MOST_DEGREE)
            budget = steps * self._polynomial(degree).degree
        polynomial = self._polynomial(min(degree, budget))
        start, residual, precondition = self._deflated(rhs, polynomial)
        found: list[Array] = []

        def observe(directions: Array, curvature: float) -> None:
            if curvature < _SINGLE_CURVATURE:
                polynomial.single = self._single = False
            if self.modes + (len(found) + 1) * columns <= self._room:
                found.append(directions)

        steps = budget // polynomial.degree
        solution, counts = block_cg(
            self.operator, residual, criterion, steps, precondition, self._ends.high, observe
        )
        if isinstance(start, np.ndarray):
            solution += start[:, :wanted]
        step = costs.block_step(columns, self.modes) + polynomial.degree * costs.share(columns)
        self._charge(columns, counts.max() * step)
        # Modes can save the steps beyond the fewest, but each makes every step dearer.
        at_best = _FEWEST_BLOCK_STEPS * (step + costs.block_step(columns, _MOST_MODES))
        at_best -= _FEWEST_BLOCK_STEPS * costs.block_step(columns, self.modes)
        saving = (self._spent + self._waiting * self._each) * (1 - at_best / max(self._each, 1))
        price = costs.ritz(self.modes + len(found) * columns, _MOST_MODES)
        if exploring or saving > 2 * 4**self._lessons * price:
            self._unstudied = found
        return solution, counts * polynomial.degree

    def _study(self) -> None:
        """Draw modes from the last directions. That waits until there is a use for them."""
        if self._unstudied is not None:
            found, self._unstudied = self._unstudied, None
            self._learn(found)
            self._lessons, self._spent, self._digit[True] = self._lessons + 1, 0.0, 0.0

    def _learn(self, candidates: list[Array]) -> None:
        candidates = [*([self._deflation.modes] if self._deflation else []), *candidates]
        if count := sum(block.shape[1] for block in candidates):
            most = min(_MOST_MODES, self._room // 2, count, len(self.scale))
            # Higher modes are left to the polynomial, which is longer for a block.
            share = 0.1 if self._plain_steps else 0.02
            self._deflation = Deflation(
                self.operator,
                candidates,
                most=most,
                below=self._ends.high * (share if self.costs.fused else 1),
                largest=self._ends.high,
                keep_images=most * len(self.scale) < self.costs.alone,
            )
