"""No keyword is ignored: one that does not serve this kind of matrix is refused."""

from __future__ import annotations

from optpc.matrices import Matrix, StoredMatrix
from optpc.matrices.operator import OperatorMatrix
from optpc.matrices.row_stream import RowStream
from optpc.options import Options
from optpc.spelling import option


def refuse_misplaced(A: Matrix, options: Options) -> None:
    side, (m, n), is_stream = options.side, A.global_shape, isinstance(A, RowStream)
    symmetric, right, left = (option("side", name) for name in ("symmetric", "right", "left"))
    scales_short_side = (side == "right" and m >= n) or (side == "left" and m <= n)
    if is_stream and side != "right":
        raise ValueError(f"A is an iterable of row blocks, which only {right} can take.")
    if options.diagonal is not None and (A.has_entries or is_stream):
        raise ValueError(
            "diagonal= is for a LinearOperator or a shell. Leave it out: A has its entries."
        )
    if options.inverse is not None and not (side == "symmetric" or scales_short_side):
        raise ValueError(
            f'inverse= is for {symmetric}, "right" of a tall A, and "left" of a wide one. '
            "Leave it out."
        )
    has_rows = is_stream or isinstance(A, StoredMatrix)
    if options.sample is not None and not (has_rows and scales_short_side):
        raise ValueError(
            f"{option('sample')} is for the stored rows of a tall A with {right}, or the columns "
            f"of a wide one with {left}. Leave it out."
        )
    if options.rhs is not None and (is_stream or options.sample is not None):
        raise ValueError("rhs= needs all rows of A at once. Pass A as one matrix, without sample=.")


def require_products_suffice(A: Matrix, options: Options) -> None:
    """Refuse what cannot be done without entries. A small operator has been read by now."""
    (m, n), is_operator = A.shape, isinstance(A, OperatorMatrix)
    both = options.side == "both" and not A.has_entries
    if both or (is_operator and options.side == "left" and m >= n):
        raise ValueError(
            f'side="{options.side}" needs the entries of this {m} x {n} A. Pass an array or a '
            'sparse matrix. A LinearOperator takes "symmetric", "right", and if it is wide "left".'
        )
    if is_operator and options.shift == "auto":
        raise ValueError('shift="auto" needs the entries of A. Pass the shift as a number.')
