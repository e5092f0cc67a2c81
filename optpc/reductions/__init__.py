"""From the user's matrix to a problem that the methods can take, by small steps, and back.

Each file here is one step. It has a function that adds the step to a `chain.Chain`, and a
`chain.Reduction` that maps scales and certificates through it in both directions.
`posing/` ends the chain with a `Problem`, and `keywords/` carries what the user knows along it.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from optpc.errors import WrongSideError
from optpc.matrices import Matrix, StoredMatrix
from optpc.matrices.base import NeedsEntriesError
from optpc.matrices.checks import require_square
from optpc.matrices.operator import OperatorMatrix
from optpc.methods.support.run import Run
from optpc.options import Options
from optpc.reductions.baseline import unit_columns, unit_diagonal
from optpc.reductions.chain import Chain
from optpc.reductions.compress_rows import compress_tall_data
from optpc.reductions.drop_empty import drop_empty_columns, drop_empty_unknowns
from optpc.reductions.keywords.hints import diagonal_of, signed_diagonal
from optpc.reductions.keywords.misplaced import refuse_misplaced, require_products_suffice
from optpc.reductions.posing.both import pose_both
from optpc.reductions.posing.jacobi_only import JacobiOnly
from optpc.reductions.posing.reduced import Reduced
from optpc.reductions.posing.right import pose_right
from optpc.reductions.posing.symmetric import pose_symmetric
from optpc.reductions.shift import add_shift
from optpc.reductions.signs import make_positive, with_phases
from optpc.reductions.symmetrize import MOST_ASYMMETRY, hermitian_part, rounding_explains
from optpc.reductions.transpose import take_adjoint


def read(A: Matrix, options: Options, run: Run) -> Chain:
    """The start of a chain. A small operator has its entries read, and tall data is compressed."""
    refuse_misplaced(A, options)
    helped = options.diagonal is not None or options.inverse is not None
    if isinstance(A, OperatorMatrix) and A.is_quick_to_read and not helped:
        A = A.read_entries()
    return compress_tall_data(A, options, run)


def reduce(chain: Chain, options: Options, run: Run) -> Reduced:
    if options.side == "symmetric":
        require_square(chain.matrix.global_shape)
        if options.chosen_for:
            chain = make_positive(chain, options)
    try:
        return _reduce(chain, options, run)
    except NeedsEntriesError:
        if not isinstance(chain.source, OperatorMatrix):
            raise
    except WrongSideError as error:
        # Whether an asymmetry can be rounding depends on the cond of the Hermitian part.
        if error.asymmetry is not None and error.asymmetry <= MOST_ASYMMETRY:
            with suppress(WrongSideError):
                reduced = _reduce(hermitian_part(chain, error.asymmetry), options, run)
                if rounding_explains(error.asymmetry, chain.source.epsilon, reduced.cond_baseline):
                    return reduced
        raise
    return reduce(Chain.of(chain.source.read_entries()), replace(options, diagonal=None), run)


def _reduce(chain: Chain, options: Options, run: Run) -> Reduced:
    side, A = options.side, chain.matrix
    m, n = A.global_shape
    jacobi_only = side == "both" and options.chosen_for is not None and not A.has_entries
    is_system = m == n and chain.stands_for is None and not options.shift
    if side != "symmetric" and is_system and (A.has_entries or jacobi_only):
        diagonal = signed_diagonal(A, options)
        chain = with_phases(chain, diagonal)
        if jacobi_only:
            return JacobiOnly(chain, diagonal, run.rng)
    require_products_suffice(A, options)
    if side == "left":
        chain = take_adjoint(chain)
    # For every side but "symmetric" this is the root of the diagonal of Aᴴ A: the column norms.
    diagonal = diagonal_of(chain, options, run.rng)
    chain, diagonal = add_shift(chain, diagonal, options, run)

    if side == "symmetric":
        chain, diagonal = drop_empty_unknowns(chain, diagonal, run.rng)
        chain = unit_diagonal(chain, diagonal, run.rng)
        return _for_blocks(pose_symmetric(chain, options, run), chain, options)

    m, n = chain.matrix.global_shape
    chain, norms = drop_empty_columns(chain, diagonal, run.rng, rows_too=side == "both")
    if side == "both":
        return pose_both(chain, norms, options, run)
    # The certificate is that of whichever of A and its adjoint is tall, and of A if both are.
    wide = m < n and isinstance(chain.matrix, StoredMatrix)
    in_range = chain.stands_for is None and (wide or (m == n and side == "left"))
    chain = unit_columns(chain, norms)
    reduced = pose_right(chain, options, run, in_range=in_range and options.blocks is None)
    return _for_blocks(reduced, chain, options)


def _for_blocks(reduced: Reduced, chain: Chain, options: Options) -> Reduced:
    if options.blocks is not None:
        reduced.scaled = chain
    return reduced
