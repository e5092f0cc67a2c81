"""Two-sided scaling by optimal left and right scalings in turn.

The paper takes a fixed point to be the two-sided optimum. It need not be, because this is
coordinate descent on a nonsmooth function. The one-sided certificates are valid for two sides
too, but seldom close the gap.

Qu et al., end of section 3.1.
"""

from __future__ import annotations

from optpc.certificate import Certificate
from optpc.linalg.arrays import Array, adjoint, row_norms
from optpc.methods import auto
from optpc.methods.paper.bracket import Bracket
from optpc.methods.paper.constraints import dense_matrix, require_room
from optpc.methods.support.incumbent import rescaled
from optpc.methods.support.run import Candidate, Run
from optpc.problem import DenseProblem, Problem

_FIXED_POINT = "alternation reached a fixed point, which need not be the optimum"


def _inner_run(run: Run) -> Run:
    remaining = None if run.time_limit is None else max(run.time_limit - run.seconds, 0)
    return Run(rtol=run.rtol / 4, rng=run.rng, time_limit=remaining)


def _optimal_rows(matrix: Array, run: Run) -> tuple[Array, Certificate | None]:
    if len(matrix) == matrix.shape[1]:
        # Scaling the adjoint's columns is faster, but its certificate does not apply to A.
        return auto.optimal_columns(adjoint(matrix), run)[0], None
    unit = 1 / row_norms(matrix)
    answer = auto.solve(DenseProblem(unit[:, None] * matrix, "left"), run)
    return unit * answer.row, answer.certificate


def solve(problem: Problem, run: Run) -> Candidate:
    require_room(problem, "alternating")
    bracket, matrix = Bracket(problem, run), dense_matrix(problem)
    conds = [bracket.cond]
    while bracket.is_open():
        row, col = bracket.row, bracket.col
        scaled = row[:, None] * matrix * col
        if len(conds) % 2:
            change, proof = _optimal_rows(scaled, _inner_run(run))
            bracket.offer_scales(row * change, col)
        else:
            change, proof = auto.optimal_columns(scaled, _inner_run(run))
            bracket.offer_scales(row, col * change)
        if (proof := rescaled(proof, col)) is not None:
            bracket.offer_duals(proof)
        bracket.record()
        conds.append(bracket.cond)
        if len(conds) > 2 and conds[-3] <= (1 + bracket.target_gap / 10) * conds[-1]:
            bracket.stop(_FIXED_POINT)
    return bracket.answer()
