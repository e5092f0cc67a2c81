"""Two-sided scaling by optimal left and right scalings in turn.

Qu et al., Optimal Diagonal Preconditioning, end of section 3.1. The paper takes a fixed point to
be the two-sided optimum. It need not be: this is coordinate descent on a function with kinks.
The one-sided certificates are valid for two sides too, but close the gap only by luck.
"""

from __future__ import annotations

import numpy as np

from optpc.certificate import Certificate
from optpc.linalg.arrays import Array, adjoint, row_norms
from optpc.linalg.dense import FactoredOperator, triangular_factor
from optpc.methods import auto
from optpc.methods.paper.bracket import Bracket
from optpc.methods.paper.constraints import dense_matrix, frame_entries, require_room
from optpc.methods.support.run import Candidate, Run
from optpc.problem import DenseProblem, OperatorProblem, Problem

_FIXED_POINT = "alternation reached a fixed point, which need not be the optimum"


def _inner_run(run: Run) -> Run:
    remaining = None if run.time_limit is None else max(run.time_limit - run.seconds, 0)
    return Run(rtol=run.rtol / 4, rng=run.rng, time_limit=remaining)


def _best_rows(matrix: Array, run: Run) -> tuple[Array, Certificate | None]:
    if len(matrix) == matrix.shape[1]:
        # The low-rank method can take this, though its certificate is that of the adjoint.
        return _best_columns(adjoint(matrix), run)[0], None
    unit = 1 / row_norms(matrix)
    answer = auto.solve(DenseProblem(unit[:, None] * matrix, "left"), run)
    return unit * answer.row, answer.certificate


def _best_columns(matrix: Array, run: Run) -> tuple[Array, Certificate | None]:
    unit = 1 / np.linalg.norm(matrix, axis=0)
    operator = FactoredOperator(triangular_factor(matrix * unit))
    answer = auto.solve(OperatorProblem(operator, "right", rtol=run.rtol, rng=run.rng), run)
    return unit * answer.col, _rescaled(unit, answer.certificate)


def _rescaled(col: Array, proof: Certificate | None) -> Certificate | None:
    """A certificate of A diag(col) as one of A."""
    return proof and Certificate(col[:, None] * proof.low, col[:, None] * proof.high)


def solve(problem: Problem, run: Run) -> Candidate:
    require_room(problem, "alternating", frame_entries(problem))
    bracket, matrix = Bracket(problem, run), dense_matrix(problem)
    conds = [bracket.cond]
    while bracket.is_open():
        row, col = bracket.row, bracket.col
        scaled = row[:, None] * matrix * col
        if len(conds) % 2:
            change, proof = _best_rows(scaled, _inner_run(run))
            bracket.offer_scales(row * change, col)
        else:
            change, proof = _best_columns(scaled, _inner_run(run))
            bracket.offer_scales(row, col * change)
        if (proof := _rescaled(col, proof)) is not None:
            bracket.prove(proof)
        bracket.record()
        conds.append(bracket.cond)
        if len(conds) > 2 and conds[-3] <= (1 + bracket.goal / 10) * conds[-1]:
            bracket.stop(_FIXED_POINT)
    return bracket.answer()
