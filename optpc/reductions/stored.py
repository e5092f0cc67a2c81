"""A matrix whose entries are at hand: shift it, and reduce it as its side asks."""

from __future__ import annotations

from optpc import validation
from optpc.methods.support.run import Run
from optpc.options import Options
from optpc.reductions.base import Reduction
from optpc.reductions.both import reduce_both
from optpc.reductions.inputs import Stored
from optpc.reductions.right import reduce_right
from optpc.reductions.shift import automatic_shift, shifted
from optpc.reductions.symmetric import reduce_symmetric
from optpc.reductions.units import stored_adjoint


def reduce_stored(given: Stored, options: Options, run: Run) -> Reduction:
    matrix, asymmetry, side = given.matrix, given.asymmetry, options.side
    if side == "both":
        return reduce_both(matrix, options, asymmetry)
    if side == "symmetric":
        validation.require_square(matrix.shape)
    elif side == "left":
        matrix = stored_adjoint(matrix)
    gram = side != "symmetric"
    if options.shift == "auto":
        shift = automatic_shift(matrix, run, gram=gram, asymmetry=asymmetry)
    else:
        shift = float(options.shift or 0)
    raised = shifted(matrix, shift, gram=gram)
    if gram:
        m, n = raised.shape
        # The certificate is that of whichever of A and its adjoint is tall, and of A if both are.
        in_range = given.stands_for is None and (m < n or (m == n and side == "left"))
        reduction = reduce_right(raised, options, run, in_range=in_range)
        if shift:
            reduction.shape = matrix.shape
        reduction.mirrored ^= side == "left"
    else:
        reduction = reduce_symmetric(raised, options, run, asymmetry)
    reduction.shift = shift
    reduction.stands_for, reduction.sampled = given.stands_for, given.sampled
    return reduction
