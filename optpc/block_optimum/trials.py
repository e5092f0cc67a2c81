"""`objective="iterations"` with blocks: gather the candidates, and let CG choose."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optpc.block_optimum import singular
from optpc.block_optimum.space import BlockSpace
from optpc.block_problem import BlockProblem
from optpc.linalg.arrays import EPSILON
from optpc.methods import block_low_rank
from optpc.methods.block_low_rank import BlockCandidate
from optpc.methods.iterations.blocks import BlockCounter, between, select
from optpc.methods.iterations.counting import OutOfTimeError
from optpc.methods.iterations.objective import (
    Outcome,
    budget_for_optimum,
    iteration_limit,
    judged,
)
from optpc.methods.support.run import Candidate, Run
from optpc.options import Options
from optpc.problem import OperatorProblem
from optpc.reductions.keywords.rhs import right_hand_sides


def fewest_iterations(
    space: BlockSpace, start: BlockCandidate | None, options: Options, run: Run
) -> tuple[BlockCandidate, Outcome]:
    """The answer, measured, and how the trials went."""
    probes, problem = right_hand_sides(space.reduced, options, run.rng), space.problem
    if problem is None:
        rivals = [singular.diagonal_candidate(space, "jacobi", options, run)]
        rivals += singular.candidates(space, start, "jacobi", options, run)
    else:
        rivals = _candidates(problem, start, options.method, run)
    diagonal = space.reduced.problem
    assert isinstance(diagonal, OperatorProblem)
    limit = iteration_limit(diagonal)
    counter = BlockCounter(diagonal.operator, space.units, limit, run.out_of_time)
    # Without a trial, block Jacobi is the likeliest to win.
    best, counts, reason = min(1, len(rivals) - 1), None, run.exhausted()
    try:
        best, *found = select(counter, [rival.scaling for rival in rivals], probes)
        counts = found[0], found[1]
    except OutOfTimeError:
        reason = run.exhausted()
    answer = replace(rivals[best], certificate=rivals[-1].certificate)
    if answer.spectrum is None:
        assert problem is not None
        spectrum = problem.measure(answer.scaling, out_of_time=run.out_of_time)
        if not spectrum.smallest > 0:
            smallest = spectrum.largest * EPSILON ** (1 / problem.power)
            spectrum = replace(spectrum, smallest=smallest, converged=False)
        answer = replace(answer, spectrum=spectrum)
    ones = np.ones(space.groups.unknowns)
    return answer, judged(Candidate(ones, ones), counts, limit, reason, "Jacobi")


def _candidates(
    problem: BlockProblem, start: BlockCandidate | None, method: str, run: Run
) -> list[BlockCandidate]:
    """Jacobi, block Jacobi, the start, and last the lowest cond, with its certificate."""
    rivals = [
        BlockCandidate(problem.identity(), spectrum=problem.diagonal.baseline),
        BlockCandidate(problem.block_jacobi, spectrum=problem.baseline),
        *([BlockCandidate(start.scaling)] if start else []),
    ]
    if method == "jacobi":
        return rivals
    with budget_for_optimum(run, capped=method == "auto"):
        optimum = block_low_rank.solve(problem, run, start)
    return [*rivals, *map(BlockCandidate, between(problem.block_jacobi, optimum.scaling)), optimum]
