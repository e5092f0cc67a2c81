"""From what the user passed to a problem that the methods can take, and back."""

from __future__ import annotations

from typing import Any

from optpc.methods.support.run import Run
from optpc.options import Options
from optpc.products import Products
from optpc.reductions.base import Reduction
from optpc.reductions.inputs import Stored, read
from optpc.reductions.matrix_free import SlowerThanReadingError, reduce_matrix_free
from optpc.reductions.stored import reduce_stored


def reduce(A: Any, options: Options, run: Run) -> Reduction:
    return reduce_given(read(A, options, run), options, run)[1]


def reduce_given(
    given: Products | Stored, options: Options, run: Run
) -> tuple[Products | Stored, Reduction]:
    """The reduction, and what it was made from: an operator's entries may get read after all."""
    if isinstance(given, Products):
        try:
            return given, reduce_matrix_free(given, options, run)
        except SlowerThanReadingError:
            given = Stored(given.to_dense(), given.asymmetry)
    return given, reduce_stored(given, options, run)
