"""The sides "symmetric", "right" and "left" for a Mat that stays where it is."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import Any, cast

import numpy as np

from optpc import validation
from optpc.certificate import Certificate, Side
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import LANES, Array, row_norms, scale_rows, squared_row_norms
from optpc.linalg.iterative import solve_columns
from optpc.linalg.lanczos import HIGH, Lanczos
from optpc.linalg.operators import Operator
from optpc.linalg.pencil import Pencil
from optpc.methods.support.run import Candidate, Run
from optpc.options import Options
from optpc.petsc.matrices import asymmetry, is_square
from optpc.petsc.sources import Restricted, Source
from optpc.problem import OperatorProblem
from optpc.reductions.base import ColumnReduction, Reduction, embed, pose
from optpc.reductions.deficient import SINGULAR_EIGENVALUE
from optpc.reductions.ranges import fortified
from optpc.reductions.semidefinite import rank_caveat, reduce_semidefinite
from optpc.reductions.shift import AUTO_COND

_SHIFT_TOLERANCE = 1e-4


class NotDefiniteError(Exception):
    """The matrix is singular or indefinite, and the caller has a better way with those."""


def reduce_in_place(
    source: Source, options: Options, run: Run, *, must_be_definite: bool
) -> Reduction:
    """For side "left", `source` is that of the adjoint."""
    side: Side = "right" if source.gram else "symmetric"
    given = options.diagonal
    sizes = source.sizes(run.rng) if given is None else _given_sizes(given, source)
    shift = _automatic_shift(source, run) if options.shift == "auto" else float(options.shift or 0)
    operator, scale, active = _with_baseline(source, sizes, shift, run)
    nullspace = _checked_null_space(options, source, active)
    problem = None
    if nullspace is None:
        with suppress(NotPositiveDefiniteError):
            problem = pose(operator, side, run)
    if problem is None or problem.baseline.cond**problem.power > 1.01 / SINGULAR_EIGENVALUE:
        if must_be_definite:
            raise NotDefiniteError
        reduction = reduce_semidefinite(
            operator,
            scale[active],
            run,
            nullspace=nullspace,
            side=side,
            rows=source.height,
            active=active,
            noise=source.noise,
        )
    elif options.side == "left" and is_square(source.mat) and not shift:
        reduction = _SquareLeftReduction(problem, source, scale, active)
    else:
        reduction = ColumnReduction(problem, scale[active], source.height, active)
        if not source.gram and operator.size < (n := source.mat.getSize()[0]):
            reduction.caveat = f"{rank_caveat(operator.size, n)}, without the empty rows"
    reduction.shift, reduction.mirrored = shift, options.side == "left"
    return reduction


def _given_sizes(diagonal: Any, source: Source) -> Array:
    values = np.real(diagonal)
    fits = values.shape == (source.width,) and np.isfinite(values).all() and (values >= 0).all()
    if source.ranks.any(not fits):
        raise ValueError(
            "diagonal= does not fit the matrix, or is negative or not finite. Pass on each rank "
            "its own rows of the diagonal of A, or for least squares of Aᴴ A."
        )
    return cast(Array, np.sqrt(values) if source.gram else values.astype(float))


def _with_baseline(
    source: Source, sizes: Array, shift: float, run: Run
) -> tuple[Operator, Array, Array]:
    """M + shift I with a unit diagonal and no empty row, the scales, and the rows that are left."""
    ranks = source.ranks
    if source.gram:
        norms = np.hypot(sizes, shift**0.5)
        active = norms > 0
        scale = 1 / np.where(active, norms, 1)
    else:
        diagonal = sizes + shift
        active = diagonal != 0
        if ranks.any(not active.all()):
            active |= source.multiply(run.rng.standard_normal(source.width)) != 0
        with ranks.failing_together():
            first = source.mat.getOwnershipRange()[0]
            scale = validation.positive_diagonal(np.where(active, diagonal, 1), first) ** -0.5
    validation.require_nonzero(np.array(ranks.any(bool(active.any()))))
    operator = source.tuned(scale, shift)
    if not source.gram:
        probes = operator.random(run.rng, 2)
        if (skew := asymmetry(probes, operator.multiply(probes), ranks)) > source.noise:
            raise ValueError(
                "A is not Hermitian (symmetric): scaled to a unit diagonal, it differs from its "
                f'transpose by about {skew:.1g} of its norm. Use side="both" for a nonsymmetric '
                'system, or side="left" or side="right", which run on several ranks.'
            )
    return Restricted(operator, active) if ranks.any(not active.all()) else operator, scale, active


def _checked_null_space(options: Options, source: Source, active: Array) -> Array | None:
    if options.nullspace is None:
        return None
    block = np.asarray(options.nullspace)
    block = block[:, None] if block.ndim == 1 else block
    fits = block.ndim == 2 and len(block) == source.width and np.isfinite(block).all()
    if source.ranks.any(not fits):
        raise ValueError(
            "nullspace= does not fit the matrix, or is not finite. Pass on each rank its own rows "
            "of the vectors, or attach them to the Mat with setNullSpace."
        )
    return block[active] if source.ranks.any(bool(block[active].any())) else None


def _automatic_shift(source: Source, run: Run) -> float:
    """The least ε for which M + εI has a condition number of at most `AUTO_COND`."""
    ones = np.ones(source.width)
    rough = Lanczos(source.scaled(ones, 0), ones, run.rng)
    rough.advance(12)
    # A trial shift of about the right size makes a singular M fit to be measured.
    trial = abs(rough.ritz_value(HIGH)) / AUTO_COND
    validation.require_nonzero(np.array(trial > 0))
    pencil = Pencil(source.scaled(ones, trial), run.rng)
    ends = pencil.measure(ones, _SHIFT_TOLERANCE, out_of_time=run.out_of_time)
    excess = ends.largest * (1 + _SHIFT_TOLERANCE) - AUTO_COND * ends.smallest * (
        1 - _SHIFT_TOLERANCE
    )
    return max(0.0, trial + excess / (AUTO_COND - 1))


class _SquareLeftReduction(ColumnReduction):
    """`RangeReduction` on distributed rows: the certificate moves to the range of G.

    G is the adjoint of the user's matrix with unit columns, so that M = Gᴴ G.
    """

    def __init__(
        self, problem: OperatorProblem, source: Source, scale: Array, active: Array
    ) -> None:
        super().__init__(problem, scale[active], source.height, active)
        self._matrix, self._scale = source.matrix, scale

    def inward(self, start: Candidate) -> Candidate:
        return super().inward(replace(start, certificate=None))

    def _forward(self, block: Array) -> Array:
        padded = embed(block, self.active, len(self._scale), 0)
        return self._matrix.multiply(scale_rows(self._scale, padded))

    def _backward(self, block: Array) -> Array:
        return scale_rows(self._scale, self._matrix.multiply_adjoint(block))[self.active]

    def _bound(self, proof: Certificate) -> float:
        operator, low, high = self.problem.operator, proof.low, proof.high
        above, below = (squared_row_norms(self._backward(block)) for block in (high, low))
        least = operator.processes.min((above[below > 0] / below[below > 0]).min(initial=inf))
        square = least * operator.inner(low, low) / operator.inner(high, high)
        return square**0.5 if 1 < square < inf else 1.0

    def proof(self, answer: Candidate, run: Run) -> tuple[Certificate | None, float]:
        if answer.certificate is None:
            return None, 1.0
        operator, low = self.problem.operator, answer.certificate.low
        high, lengths = self._forward(answer.certificate.high), row_norms(low)
        stretch = row_norms(self._backward(high)) / np.where(lengths > 0, lengths, inf)
        solved = solve_columns(
            operator, scale_rows(stretch, low), steps=10 * operator.size, rtol=1e-10
        )
        return fortified(
            Certificate(self._forward(solved), high),
            self._forward(operator.random(run.rng, LANES)),
            self._bound,
            run.rtol,
            lambda block: operator.inner(block, block) ** 0.5,
        )
