"""From what the user passed to a problem that the methods can take, and back."""

from __future__ import annotations

from typing import Any

from optpc import validation
from optpc.methods.run import Run
from optpc.options import Options
from optpc.reductions.base import Reduction
from optpc.reductions.both import reduce_both
from optpc.reductions.right import reduce_right
from optpc.reductions.shift import automatic_shift, shifted
from optpc.reductions.symmetric import reduce_symmetric
from optpc.reductions.units import stored_adjoint


def reduce(A: Any, options: Options, run: Run) -> Reduction:
    matrix, asymmetry, side = validation.as_matrix(A), validation.asymmetry_allowed(A), options.side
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
        reduction = reduce_right(
            raised, options, run, in_range=m < n or (m == n and side == "left")
        )
        if shift:
            reduction.shape = matrix.shape
        reduction.mirrored ^= side == "left"
    else:
        reduction = reduce_symmetric(raised, options, run, asymmetry)
    reduction.shift = shift
    return reduction
