"""`blocks=`: the path of a call from the reduced matrix on, for a block-diagonal scaling.

The matrix is reduced as for a diagonal scaling, which finds its rank and Jacobi's cond. `space`
then groups its unknowns, and `methods.block_low_rank` finds the optimum. `singular` stands in for
that method where the matrix is not definite, and `trials` serves the other objective.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optpc.block_optimum import singular, trials
from optpc.block_optimum.space import BlockSpace
from optpc.blocks import BlockDiagonal
from optpc.final_check import figures, trial_figures
from optpc.linalg.threads import single_blas_thread
from optpc.methods import block_low_rank
from optpc.methods.block_low_rank import BlockCandidate
from optpc.methods.support.run import Candidate, Run
from optpc.options import Options
from optpc.scaling import BlockScaling

__all__ = ["BlockSpace", "optimal_blocks"]


def optimal_blocks(space: BlockSpace, options: Options, run: Run) -> BlockScaling:
    start = None if options.start is None else space.inward(options.start)
    outcome, reduced = None, space.reduced
    with single_blas_thread():
        if options.objective == "iterations":
            answer, outcome = trials.fewest_iterations(space, start, options, run)
        else:
            answer = _lowest_cond(space, start, options, run)
        problem, proof, spectrum = space.problem, answer.certificate, answer.spectrum
        assert spectrum is not None
        bound = 1.0
        if problem is not None and proof is not None:
            bound = problem.bound(proof) / (1 + problem.rounding)
        largest = spectrum.largest**0.5 if space.is_symmetric else spectrum.largest
        factor = space.outward(BlockDiagonal(space.groups, answer.scaling.values / largest))
    method = "low-rank" if problem is not None and options.method != "jacobi" else "jacobi"
    ones = np.ones(space.groups.unknowns)
    summary = Candidate(ones, ones, proof, answer.reason, spectrum, "trials" if outcome else method)
    fields = figures(reduced, summary, bound, options, run)
    if outcome is not None:
        fields |= trial_figures(reduced, replace(outcome, answer=summary))
    return BlockScaling(
        **fields,
        matrix_shape=reduced.chain.shape,
        labels=space.user_groups.labels,
        block_values=factor.values,
        certificate=proof and space.certificate_outward(proof),
    )


def _lowest_cond(
    space: BlockSpace, start: BlockCandidate | None, options: Options, run: Run
) -> BlockCandidate:
    problem, is_baseline = space.problem, options.method == "jacobi"
    if problem is not None and is_baseline:
        return BlockCandidate(problem.block_jacobi, spectrum=problem.baseline)
    if problem is not None:
        return block_low_rank.solve(problem, run, start)
    method = "jacobi" if is_baseline else "auto"
    found = singular.candidates(space, None if is_baseline else start, method, options, run)
    if not (found and (is_baseline or min(map(_cond, found)) <= space.reduced.cond_baseline)):
        found.append(singular.diagonal_candidate(space, method, options, run))
    return min(found, key=_cond)


def _cond(candidate: BlockCandidate) -> float:
    assert candidate.spectrum is not None
    return candidate.spectrum.cond
