"""From what the user passed to a problem that the methods can take, and back."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from optpc import validation
from optpc.linalg.blocks import Matrix
from optpc.methods.run import Run
from optpc.options import Options
from optpc.products import Products, is_operator
from optpc.reductions.base import Reduction
from optpc.reductions.both import reduce_both
from optpc.reductions.matrix_free import is_worth_reading, reduce_matrix_free
from optpc.reductions.right import reduce_right
from optpc.reductions.shift import automatic_shift, shifted
from optpc.reductions.symmetric import reduce_symmetric
from optpc.reductions.units import stored_adjoint
from optpc.tall import Compressed, compress, is_stream


def reduce(A: Any, options: Options, run: Run) -> Reduction:
    _refuse_misplaced(A, options)
    asymmetry = validation.asymmetry_allowed(A)
    if is_operator(A):
        products = Products(A)
        if not is_worth_reading(products, options):
            return reduce_matrix_free(products, options, run)
        A = products.to_dense()
    data = compressed(A, options, run)
    reduction = reduce_stored(validation.as_matrix(data.matrix), options, run, asymmetry, data)
    reduction.stands_for, reduction.sampled = data.rows, data.sampled
    return reduction


def compressed(A: Any, options: Options, run: Run) -> Compressed:
    """A, or the small matrix that stands in for its rows ("right") or its columns ("left")."""
    # Ruiz and Sinkhorn read the entries themselves, and right-hand sides need the rows.
    needs_entries = (
        options.method in ("ruiz", "sinkhorn") or getattr(options, "rhs", None) is not None
    )
    if needs_entries and (is_stream(A) or options.sample is not None):
        raise ValueError(
            'rhs=, method="ruiz" and method="sinkhorn" need all rows of A at once. Pass A as one '
            "matrix, without sample=."
        )
    if options.side == "right" and not needs_entries:
        return compress(A, rtol=run.rtol, sample=options.sample, rng=run.rng)
    if options.side == "left" and not needs_entries:
        # The plain transpose is a view. It conjugates the Gram matrix, which .T then undoes.
        flipped = A.T if hasattr(A, "T") and _shape(A) else validation.as_matrix(A).T
        data = compress(flipped, rtol=run.rtol, sample=options.sample, rng=run.rng)
        if data.rows is not None:
            return replace(data, matrix=data.matrix.T)
    return Compressed(A, None)


def _shape(A: Any) -> tuple[int, ...]:
    shape = tuple(getattr(A, "shape", ()))
    return shape if len(shape) == 2 else ()


def _refuse_misplaced(A: Any, options: Options) -> None:
    """No keyword is ignored: each of these serves only some kinds of input."""
    side, (m, n) = options.side, _shape(A) or (0, 0)
    scales_short_side = (side == "right" and m >= n) or (side == "left" and m <= n)
    if is_stream(A) and side != "right":
        raise ValueError('A is an iterable of row blocks, which only side="right" can take.')
    if options.diagonal is not None and not is_operator(A):
        raise ValueError("diagonal= is for a LinearOperator. Leave it out: A has its entries.")
    if options.inverse is not None and not (side == "symmetric" or scales_short_side):
        raise ValueError(
            'inverse= is for side="symmetric", "right" of a tall A, and "left" of a wide one. '
            "Leave it out."
        )
    if options.sample is not None and (is_operator(A) or not scales_short_side):
        raise ValueError(
            'sample= is for the stored rows of a tall A with side="right", or the columns of a '
            'wide one with side="left". Leave it out.'
        )


def reduce_stored(
    matrix: Matrix, options: Options, run: Run, asymmetry: float, data: Compressed
) -> Reduction:
    side = options.side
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
        in_range = data.rows is None and (m < n or (m == n and side == "left"))
        reduction = reduce_right(raised, options, run, in_range=in_range)
        if shift:
            reduction.shape = matrix.shape
        reduction.mirrored ^= side == "left"
    else:
        reduction = reduce_symmetric(raised, options, run, asymmetry)
    reduction.shift = shift
    return reduction
