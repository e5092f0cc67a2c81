"""Which method solves the next columns, and when set-up is worth its cost.

Set-up is a faster copy of the operator, blocks to precondition with, or modes (low eigenvectors)
to deflate. It is done only once the columns that wait, or the work already done without it, would
repay it. All costs are the predictions of `costs.py`.
"""

from __future__ import annotations

from functools import cached_property, partial
from math import inf, log

import numpy as np

from optpc.linalg.arrays import EPSILON, Array, norms, scale_rows
from optpc.linalg.block_cg import block_cg
from optpc.linalg.cg import Preconditioner, negative_curvature
from optpc.linalg.stopping import StoppingCriterion
from optpc.matrices import StoredMatrix
from optpc.scaling import BlockScaling, Scaling
from optpc.solvers import chebyshev
from optpc.solvers.block_preconditioner import BlockPreconditioner
from optpc.solvers.costs import Costs
from optpc.solvers.deflation import Deflation
from optpc.solvers.spectrum_bounds import SpectrumBounds
from optpc.solvers.systems import System
from optpc.solvers.units import in_scaled_units
from optpc.solvers.vector_cg import VectorCG
from optpc.spelling import option

METHODS = ("auto", "cg", "block-cg", "chebyshev")

# A wider block takes fewer steps, but the dense work of a step grows with the square of the
# width. So a wide block pays only where products are costly.
_WIDTH, _WIDTH_FOR_COSTLY_PRODUCTS = 32, 64
_NARROWEST_BLOCK = 3
_MOST_MODES, _MOST_CANDIDATES = 256, 640
_BLOCK_BYTES, _CANDIDATE_BYTES = 64 << 20, 256 << 20
_LEAST_EXPLORING_DEGREE, _MOST_DEGREE, _MOST_DEGREE_WITH_BLOCKS = 13, 64, 128
# Single precision cannot resolve a direction whose curvature is this far below the largest.
_SINGLE_CURVATURE = 1e-7
# However good the modes and the polynomial, a solve is rarely done in fewer steps.
_FEWEST_BLOCK_STEPS, _FEWEST_CG_STEPS = 3, 8
# A single solve turns to blocks only after so many steps, if as many seem to remain. They
# cost about 50 to set up and to start anew with, which a solve that is nearly done would lose.
_STEPS_BEFORE_BLOCKS = 120
# The share of Chebyshev's steps that the optimal scaling typically saves.
_OPTIMUM_SAVES = 0.15


class Strategy:
    """Solves with the scaled M of a system, and keeps the modes that its solves reveal."""

    def __init__(self, system: System, scaling: Scaling | None, *, takes_blocks: bool) -> None:
        self.system, self.scaling = system, scaling
        self.scale = system.jacobi
        if isinstance(scaling, BlockScaling):
            if system.diagonal is None:
                self.scale = scaling.factor.values[scaling.factor.diagonal_places()].real
        elif scaling is not None:
            self.scale = scaling.row if system.side == "left" else scaling.col
        self.operator, self.costs = system.operator(self.scale, tuned=False)
        self.used: dict[str, None] = {}
        """The methods that have run, in order."""
        self._deflation: Deflation | None = None
        self.blocks: BlockPreconditioner | None = None
        self._may_group = takes_blocks and scaling is None and not system.keeps_to_the_range
        self._new_directions: list[Array] | None = None
        self._tuned, self._single = False, not system.keeps_to_the_range
        self._column_bytes = self.operator.dtype.itemsize * len(self.scale)
        # This many search directions can be stored as candidates for modes.
        self._capacity = min(_MOST_CANDIDATES, _CANDIDATE_BYTES // self._column_bytes)
        self._waiting = self._updates = 0
        # The cost of all solves since the modes were last updated, and that of the last column.
        self._spent = self._column_cost = 0.0
        # These describe solves for one vector. The key tells whether it was deflated.
        self._plain_steps, self._digit_cost = 0, {False: inf, True: 0.0}

    @property
    def modes(self) -> int:
        return self._deflation.count if self._deflation else 0

    @property
    def _width(self) -> int:
        widest = _WIDTH if self.costs.fused else _WIDTH_FOR_COSTLY_PRODUCTS
        return min(widest, max(8, _BLOCK_BYTES // self._column_bytes // 8 * 8))

    @property
    def _exploring_width(self) -> int:
        """The width of a block whose product costs about as much as two with one vector."""
        affordable = int(2 * self.costs.product / self.costs.per_column)
        return min(max(affordable, 4), self._width)

    @property
    def _total_cost(self) -> float:
        """The cost of the solves since the modes were last updated, and of those that wait."""
        return self._spent + self._waiting * self._column_cost

    def take(self, columns: int) -> int:
        """How many of the waiting columns to solve next."""
        if columns >= _NARROWEST_BLOCK or self._spent or self.scaling:
            self._tune()
        self._update_modes()
        taken = min(columns, self._width)
        self._waiting = columns - taken
        return taken

    def optimum_pays(self) -> bool:
        """Whether the optimal scaling would repay itself. Only Chebyshev is sure to gain."""
        saving = _OPTIMUM_SAVES * self._total_cost
        return list(self.used) == ["chebyshev"] and saving > self.costs.optimizer()

    def methods(self, method: str) -> tuple[str, ...]:
        """A column on which the chosen method stalls gets one more chance, with plain CG."""
        is_last = method == "chebyshev" or self.system.is_inexact
        return (method,) if is_last else (method, "plain")

    def correct(
        self, defect: Array, limits: Array, budget: int, method: str
    ) -> tuple[Array, Array]:
        """The change of x that brings the defect within the limits, and the iterations it took."""
        solve = partial(self._solve, budget=budget, method=method)
        change, steps = in_scaled_units(self.system, self.scale, defect, limits, solve)
        change *= self.scale[:, None]
        return self.system.lift(change), steps

    def _solve(
        self, rhs: Array, criterion: StoppingCriterion, budget: int, method: str
    ) -> tuple[Array, Array]:
        """Solve for unit columns in at most `budget` iterations. Returns X and the counts.

        The method "plain" is CG without blocks, deflation or a polynomial, which can fail on a
        singular matrix.
        """
        columns = rhs.shape[1]
        if method in ("plain", "cg") or (method == "auto" and columns < _NARROWEST_BLOCK):
            solution, counts = np.empty_like(rhs), np.zeros(columns, int)
            for j in range(columns):
                if method != "plain" and self._exploring_pays(columns - j + self._waiting):
                    self._explore()
                column, own = np.ascontiguousarray(rhs[:, j]), criterion.of(np.s_[j : j + 1])
                solution[:, j], counts[j] = self._cg(column, own, budget, method != "plain")
            return solution, counts
        self._tune()
        if self._may_group and method != "chebyshev" and not self._chebyshev_pays(rhs, criterion):
            self._group(columns + self._waiting, at_once=True)
        if method == "chebyshev" or (method == "auto" and self._chebyshev_pays(rhs, criterion)):
            return self._chebyshev(rhs, criterion, budget)
        self.used["block-cg"] = None
        return self._block(rhs, criterion, budget)

    def _tune(self) -> None:
        """Switch to the faster operator, and deflate the low block of the certificate."""
        if self._tuned:
            return
        self.operator, self.costs = self.system.operator(self.scale, tuned=True)
        self._tuned = True
        vars(self).pop("_polynomial_costs", None)
        if isinstance(self.scaling, BlockScaling):
            self._use(BlockPreconditioner.given(self.operator, self.scaling.factor, self.scale))
        proof = self.scaling.certificate if self.scaling else None
        if proof is not None and len(proof.low) == len(self.scale):
            self.deflate_too(proof.low)

    def deflate_too(self, vectors: Array, share: float | None = None) -> None:
        """Draw modes from vectors in the user's units, up to this share of the spectrum."""
        self._tune()
        low = scale_rows(1 / self.scale, vectors)
        low = low if self.operator.dtype.kind == "c" else low.real
        low = low[:, norms(low) > 0]
        self._deflate([np.ascontiguousarray(low / norms(low), self.operator.dtype)], share)

    @property
    def low_vectors(self) -> Array | None:
        """The modes in the user's units."""
        return scale_rows(self.scale, self._deflation.modes) if self._deflation else None

    def _group(self, columns: int, *, at_once: bool) -> None:
        """Turn to blocks if they pay. That is asked only once."""
        self._may_group = False
        self._tune()
        if isinstance(M := self.operator, StoredMatrix):
            epsilon = max(self.system.A.epsilon ** (1 + (self.system.side != "symmetric")), EPSILON)
            found = BlockPreconditioner.if_they_pay(
                M, self.costs, epsilon, columns, at_once=at_once
            )
            # A singular block has dependent columns, and would lead x far from the shortest.
            if found and (found.inverts or self.system.side != "right"):
                self._use(found)

    def _use(self, blocks: BlockPreconditioner) -> None:
        self.blocks, self._plain_steps, self._digit_cost[False] = blocks, 0, inf
        for outdated in ("_bounds", "_polynomial_costs"):
            vars(self).pop(outdated, None)

    @cached_property
    def _polynomial_costs(self) -> Costs:
        """`costs` for steps that have the blocks in them, if there are any."""
        return self.blocks.costs(self.costs) if self.blocks else self.costs

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(0)

    @cached_property
    def _bounds(self) -> SpectrumBounds:
        scaling, cond = self.scaling, None
        if scaling is not None and scaling.shift == self.system.damp**2:
            cond = scaling.cond ** (1 if scaling.side == "symmetric" else 2)
        return SpectrumBounds(self.blocks.split if self.blocks else self.operator, self._rng, cond)

    def _record_cost(self, columns: int, each: float) -> None:
        self._spent, self._column_cost = self._spent + columns * each, each

    def _degree(self, columns: int, modes: int) -> float:
        """The degree of a polynomial that costs about twice as much as the rest of a step."""
        costs = self._polynomial_costs
        if columns > 1:
            degree = 2 * self.costs.block_step(columns, modes) / costs.column_of(columns)
            return min(degree, _MOST_DEGREE_WITH_BLOCKS if self.blocks else _MOST_DEGREE)
        deflating = min(costs.product, modes * len(self.scale))
        return min(2 * (costs.cg_step(modes) + deflating) / costs.polynomial_step(), _MOST_DEGREE)

    def _polynomial(self, degree: float, reach: float = chebyshev.REACH) -> chebyshev.Polynomial:
        return chebyshev.preconditioner(
            self.operator, self.blocks, self._bounds, degree, reach, single=self._single
        )

    def _deflated(
        self, rhs: Array, polynomial: chebyshev.Polynomial
    ) -> tuple[Array | float, Array, Preconditioner]:
        """The start, its residual, and the preconditioner."""
        if not (self._deflation and self.modes):
            return 0.0, rhs, polynomial
        start = self._deflation.solve(rhs)
        return start, rhs - self.operator.multiply(start), self._deflation.after(polynomial)

    def _chebyshev_pays(self, rhs: Array, criterion: StoppingCriterion) -> bool:
        """Whether Chebyshev iteration costs less than the fewest steps of block CG."""
        columns = self._width
        dense = self.costs.block_step(columns) / self._polynomial_costs.column_of(columns)
        steps = _FEWEST_BLOCK_STEPS * (self._polynomial(self._degree(columns, 0)).degree + dense)
        floor = chebyshev.lowest_reached(self._bounds.high, steps, criterion.excess(rhs).max())
        return self._bounds.low(steps, floor) is not None

    def _chebyshev(
        self, rhs: Array, criterion: StoppingCriterion, budget: int
    ) -> tuple[Array, Array]:
        self.used["chebyshev"] = None
        low = self._bounds.low(max(budget, 10_000))
        if low is None:
            raise ValueError(
                f"{option('method', 'chebyshev')} needs a positive lowest eigenvalue, and A is "
                f"singular or too close to that. Use {option('method', 'auto')}."
            )
        solution, steps = chebyshev.iterate(
            self.operator, self.blocks, rhs, criterion, budget, low, self._bounds.high
        )
        columns = rhs.shape[1]
        self._record_cost(columns, steps * self._polynomial_costs.column_of(columns))
        return solution, np.full(columns, steps)

    def _cg(
        self, rhs: Array, criterion: StoppingCriterion, budget: int, may_deflate: bool
    ) -> tuple[Array, int]:
        self.used["cg"] = None
        deflate = (
            may_deflate and self.modes > 0 and self._digit_cost[True] < self._digit_cost[False]
        )
        earlier = 0
        if deflate:
            polynomial = self._polynomial(min(self._degree(1, self.modes), budget))
            degree = polynomial.degree
            start, residual, precondition = self._deflated(rhs, polynomial)
            cg = self._vector_cg(residual, criterion, precondition, flexible=True)
            cg.run(budget // degree)
            solution, steps = cg.solution + start, cg.steps
            step = degree * self._polynomial_costs.polynomial_step() + self.costs.cg_step(
                self.modes
            )
        else:
            solution, steps, earlier = self._undeflated_cg(rhs, criterion, budget, may_deflate)
            degree, step = 1, self.costs.cg_step()
        self._record_cost(1, steps * (step + self.costs.product))
        # A solve that gains only a digit or two says little about the rate of convergence.
        if (digits := log(max(criterion.excess(rhs[:, None])[0], 1), 10)) > 2:
            self._digit_cost[deflate] = self._column_cost / digits
            self._plain_steps = max(self._plain_steps, steps * degree)
        return solution, earlier + steps * degree

    def _vector_cg(
        self,
        rhs: Array,
        criterion: StoppingCriterion,
        preconditioner: Preconditioner | None = None,
        *,
        flexible: bool = False,
    ) -> VectorCG:
        least = self.system.least_curvature
        return VectorCG(
            self.operator, rhs, criterion, preconditioner, flexible=flexible, least_curvature=least
        )

    def _undeflated_cg(
        self, rhs: Array, criterion: StoppingCriterion, budget: int, may_use_blocks: bool
    ) -> tuple[Array, int, int]:
        """Returns x, the steps of the last run, and those of a run that blocks took over from."""
        blocks = self.blocks if may_use_blocks else None
        cg = self._vector_cg(rhs, criterion, blocks.for_vector if blocks else None)
        while self._may_group and may_use_blocks and self.system.A.has_entries:
            cg.run(min(budget, 2 * cg.steps or _STEPS_BEFORE_BLOCKS))
            if cg.has_ended or cg.steps == budget:
                break
            # Starting anew loses what the steps so far have found of the spectrum.
            left = min(cg.steps_left(), budget - cg.steps, len(rhs))
            if left > max(_STEPS_BEFORE_BLOCKS, cg.steps / 2):
                self._group(1, at_once=False)
                if self.blocks:
                    rest = self._vector_cg(cg.residual, criterion, self.blocks.for_vector)
                    rest.run(budget - cg.steps)
                    return cg.solution + rest.solution, rest.steps, cg.steps
        cg.run(budget)
        return cg.solution, cg.steps, 0

    def _exploring_pays(self, columns: int) -> bool:
        """Whether single solves have cost, or are about to cost, what better modes would."""
        each = self._column_cost
        work = self._spent + columns * each
        if not self._plain_steps or work < 3 * each or self._capacity < 4 * self._width:
            return False
        self._tune()
        size, costs = len(self.scale), self.costs
        step = 3 * costs.cg_step(min(_MOST_MODES, size) // 2) + costs.product
        search = self._exploring_width * self._plain_steps * costs.per_column
        cost = search + costs.ritz(min(self._capacity, size), _MOST_MODES)
        # Each update of the modes gains less than the last, so it needs more work to justify it.
        return each > 1.5 * _FEWEST_CG_STEPS * step and work > cost / 2 * 32**self._updates

    def _random_block(self, columns: int) -> Array:
        """Random unit columns from the range of M, so that they have a solution."""
        block = self.operator.multiply(self.operator.random(self._rng, columns))
        return block / np.maximum(norms(block), EPSILON)

    def _explore(self) -> None:
        """Solve for a random block, only to find modes among its search directions."""
        width = self._exploring_width
        criterion = StoppingCriterion(np.ones((1, len(self.scale))), np.full((1, width), 1e-20))
        self._block(self._random_block(width), criterion, 0, exploring=True)
        self._update_modes()

    def _block(
        self, rhs: Array, criterion: StoppingCriterion, budget: int, *, exploring: bool = False
    ) -> tuple[Array, Array]:
        wanted, costs = rhs.shape[1], self.costs
        # The kernel pads a narrow block anyway, and random columns also shorten the solve.
        columns = max(wanted, min(_WIDTH // 2, self._width)) if costs.fused else wanted
        if columns > wanted:
            rhs = np.hstack([rhs, self._random_block(columns - wanted)])
        degree, reach = self._degree(max(columns, 2), self.modes), chebyshev.REACH
        if exploring:
            # A block of k columns needs about 1 / sqrt(k) of the products of one vector. The
            # degree fits three times those into the steps whose directions can be stored.
            steps = (self._capacity - self.modes) // columns
            degree = 3 * self._plain_steps / columns**0.5 / steps
            degree = min(max(degree, _LEAST_EXPLORING_DEGREE if costs.fused else 1), _MOST_DEGREE)
            budget = steps * self._polynomial(degree).degree
        elif costs.fused:
            reach = chebyshev.reach_for(criterion.excess(rhs[:, :wanted]).max())
        polynomial = self._polynomial(min(degree, budget), reach)
        start, residual, precondition = self._deflated(rhs, polynomial)
        found: list[Array] = []

        def observe(directions: Array, curvature: float) -> None:
            if curvature < self.system.least_curvature:
                raise negative_curvature()
            if curvature < _SINGLE_CURVATURE:
                polynomial.single = self._single = False
            if self.modes + (len(found) + 1) * columns <= self._capacity:
                found.append(directions)

        steps = budget // polynomial.degree
        solution, counts = block_cg(
            self.operator, residual, criterion, steps, precondition, self._bounds.high, observe
        )
        if isinstance(start, np.ndarray):
            solution += start[:, :wanted]
        step = polynomial.degree * self._polynomial_costs.column_of(columns)
        step += costs.block_step(columns, self.modes)
        self._record_cost(columns, counts.max() * step)
        # Modes can save the steps beyond the fewest, but each makes every step cost more.
        at_best = _FEWEST_BLOCK_STEPS * (step + costs.block_step(columns, _MOST_MODES))
        at_best -= _FEWEST_BLOCK_STEPS * costs.block_step(columns, self.modes)
        saving = self._total_cost * (1 - at_best / max(self._column_cost, 1))
        cost = costs.ritz(self.modes + len(found) * columns, _MOST_MODES)
        if exploring or saving > 2 * 4**self._updates * cost:
            self._new_directions = found
        return solution, counts * polynomial.degree

    def _update_modes(self) -> None:
        """Update the modes from the last block solve. This is put off until a solve needs them."""
        if self._new_directions is not None:
            found, self._new_directions = self._new_directions, None
            self._deflate(found)
            self._updates, self._spent, self._digit_cost[True] = self._updates + 1, 0.0, 0.0

    def _deflate(self, candidates: list[Array], share: float | None = None) -> None:
        candidates = [*([self._deflation.modes] if self._deflation else []), *candidates]
        if count := sum(block.shape[1] for block in candidates):
            most = min(_MOST_MODES, self._capacity // 2, count, len(self.scale))
            # Higher modes are left to the polynomial, which is longer for a block.
            share = share or (0.1 if self._plain_steps else 0.02)
            self._deflation = Deflation(
                self.operator,
                candidates,
                most=most,
                below=self._bounds.high * (share if self.costs.fused else 1),
                largest=self._bounds.high,
                keep_images=most * len(self.scale) < self.costs.product,
                metric=self.blocks.metric if self.blocks else None,
            )
