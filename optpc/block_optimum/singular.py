"""Blocks for a singular matrix: block Jacobi, and then the best diagonal scaling of the result.

The block method needs a definite matrix, and what a certificate proves for diagonals does not
hold for blocks. So the result is measured, over the nonzero singular values, but not proven.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from optpc.block_optimum.space import BlockSpace
from optpc.block_problem import Congruence
from optpc.blocks import BlockDiagonal, block_jacobi
from optpc.blocks.algebra import blockwise, from_diagonal, inverse_of
from optpc.blocks.rows import Rows
from optpc.errors import WrongSideError
from optpc.final_check import best_of, for_the_user
from optpc.linalg.arrays import adjoint, scale_rows
from optpc.linalg.pencil import Spectrum
from optpc.matrices import Matrix, StoredMatrix
from optpc.matrices.base import ProductMatrix
from optpc.methods.block_low_rank import BlockCandidate
from optpc.methods.support.run import Candidate, Run
from optpc.options import Options
from optpc.reductions import reduce
from optpc.reductions.chain import Chain
from optpc.reductions.keywords.hints import null_vectors
from optpc.reductions.keywords.start import as_start
from optpc.reductions.posing.reduced import Reduced
from optpc.scaling import Step
from optpc.spelling import option


def candidates(
    space: BlockSpace, start: BlockCandidate | None, method: str, options: Options, run: Run
) -> list[BlockCandidate]:
    """Block Jacobi and the start, each improved by the diagonal `method`, and measured."""
    found = []
    for scaling in filter(None, (_block_jacobi(space), start.scaling if start else None)):
        # A nearly singular block magnifies rounding errors until they pass for eigenvalues.
        with suppress(WrongSideError):
            reduced = _posed(space, scaling, options, run)
            if reduced.rank == space.reduced.rank:
                found.append(_improved(reduced, scaling, method, options, run))
    return found


def diagonal_candidate(
    space: BlockSpace, method: str, options: Options, run: Run
) -> BlockCandidate:
    """What the diagonal `method` finds, as a block scaling."""
    identity = from_diagonal(space.groups, np.ones(space.groups.unknowns))
    return _improved(_posed(space, identity, options, run), identity, method, options, run)


def measure(space: BlockSpace, scaling: BlockDiagonal, options: Options, run: Run) -> float:
    reduced = _posed(space, scaling, options, run)
    scales = as_start(np.ones(space.groups.unknowns), _inner(options).side, reduced)
    return reduced.problem.spectrum(scales.row, scales.col).cond


def _block_jacobi(space: BlockSpace) -> BlockDiagonal | None:
    if space.entries is None:
        return None
    if space.groups.largest <= 1:
        return from_diagonal(space.groups, np.ones(space.groups.unknowns))
    noise = space.matrix.noise
    rows = Rows(space.entries, epsilon=noise / 100 if noise > 1e-10 else None)
    return block_jacobi(rows, space.groups, least_squares=not space.is_symmetric, exact=True).factor


def _inner(options: Options) -> Options:
    return Options(side="symmetric" if options.side == "symmetric" else "right", rtol=options.rtol)


def _posed(space: BlockSpace, scaling: BlockDiagonal, options: Options, run: Run) -> Reduced:
    """The diagonal problem of the matrix under this scaling."""
    assert space.reduced.scaled is not None
    matrix, inner = _scaled(space, scaling), _inner(options)
    if (null := null_vectors(space.reduced.scaled, options.nullspace)) is not None:
        inner = replace(
            inner, nullspace=inverse_of(scaling).apply(scale_rows(1 / space.units, null))
        )
    if not matrix.has_entries:
        inner = replace(inner, diagonal=np.ones(space.groups.unknowns))
    return reduce(Chain.of(matrix), inner, run)


def _scaled(space: BlockSpace, scaling: BlockDiagonal) -> Matrix:
    A = space.matrix
    if isinstance(A, StoredMatrix):
        factor = scaling.tocsr()
        entries = A.entries @ factor
        if space.is_symmetric:
            entries = adjoint(factor) @ entries
            entries = (entries + adjoint(entries)) / 2
        if sp.issparse(entries):
            entries = sp.csr_array(entries)
            entries.sum_duplicates()
        return A.with_entries(entries if sp.issparse(entries) else np.ascontiguousarray(entries))
    both_sides = Congruence(A, scaling).multiply
    matrix = ProductMatrix(
        A.shape,
        A.dtype,
        both_sides if space.is_symmetric else lambda x: A.multiply(scaling.apply(x)),
        both_sides
        if space.is_symmetric
        else lambda y: scaling.apply_adjoint(A.multiply_adjoint(y)),
        A.processes,
    )
    matrix.noise = A.noise
    return matrix


def _improved(
    reduced: Reduced, scaling: BlockDiagonal, method: str, options: Options, run: Run
) -> BlockCandidate:
    def report(step: Step) -> None:
        run.record(step.cond, 1.0)
        if run.exhausted():
            raise StopIteration

    inner_options, ones = _inner(options), np.ones(scaling.groups.unknowns)
    inner = replace(run, units=reduced.units, maxiter=None, observers=[report], history=[])
    m, n = reduced.problem.shape
    answer = Candidate(np.ones(m), np.ones(n), spectrum=reduced.problem.baseline)
    if method != "jacobi":
        inner.start = as_start(ones, inner_options.side, reduced)
        answer = answer if run.exhausted() else reduced.solve(method, inner)
        answer = best_of(reduced, replace(answer, certificate=None), inner, heuristic=False)
    assert answer.spectrum is not None
    scales = from_diagonal(scaling.groups, for_the_user(reduced, answer, inner_options, inner).col)
    name = {"right": "A^H A", "left": "A A^H"}.get(options.side, "A")
    return BlockCandidate(
        blockwise(np.matmul, scaling, scales),
        reason=f"blocks are optimised only if {name} is not singular (pass {option('shift')})",
        spectrum=Spectrum(1 / answer.spectrum.cond, 1.0, answer.spectrum.converged),
    )
