"""Every kind of input, brought to one of two: products with an operator, or a stored matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from optpc import validation
from optpc.linalg.arrays import DenseOrSparse
from optpc.methods.support.run import Run
from optpc.options import Options
from optpc.products import Products, is_operator
from optpc.tall import Sliced, compress, is_stream

# Reading off this many columns takes fewer products than optimising through them would.
_MOST_COLUMNS_READ, _MOST_ENTRIES_READ = 500, 4_000_000


@dataclass(frozen=True)
class Stored:
    """A in double precision, or the stand-in for its rows ("right") or its columns ("left")."""

    matrix: DenseOrSparse
    asymmetry: float
    """The relative size of the rounding errors in the user's entries."""
    stands_for: int | None = None
    """How many rows or columns the stand-in replaces."""
    sampled: int | None = None
    """How many of them went into it, if not all."""


def read(A: Any, options: Options, run: Run) -> Products | Stored:
    if not (is_operator(A) or is_stream(A)):
        A = Sliced(A) if Sliced.suits(A) else validation.as_numbers(A)
    _refuse_misplaced(A, options)
    asymmetry = validation.asymmetry_allowed(A)
    if is_operator(A):
        products = Products(A)
        if not _is_worth_reading(products, options):
            return products
        A = products.to_dense()
    # Right-hand sides need the rows themselves.
    if options.side in ("symmetric", "both") or options.rhs is not None:
        return Stored(validation.as_matrix(A), asymmetry)
    # The plain transpose is a view. It conjugates the Gram matrix, which .T then undoes.
    rows = A if options.side == "right" else validation.as_numbers(A).T
    data = compress(rows, rtol=run.rtol, sample=options.sample, rng=run.rng)
    matrix = data.matrix if options.side == "right" else data.matrix.T
    return Stored(validation.as_matrix(matrix), asymmetry, data.rows, data.sampled)


def _is_worth_reading(A: Products, options: Options) -> bool:
    """Whether to read the entries off, which opens every side and method, and finds the rank."""
    m, n = A.shape
    helped = options.diagonal is not None or options.inverse is not None
    return not helped and min(m, n) <= _MOST_COLUMNS_READ and m * n <= _MOST_ENTRIES_READ


def _refuse_misplaced(A: Any, options: Options) -> None:
    """No keyword is ignored: each of these serves only some kinds of input."""
    side, (m, n) = options.side, (0, 0) if is_stream(A) else A.shape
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
    if options.rhs is not None and (is_stream(A) or options.sample is not None):
        raise ValueError("rhs= needs all rows of A at once. Pass A as one matrix, without sample=.")
