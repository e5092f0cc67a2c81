"""From what the user passed to a problem that the methods can take, and back."""

from __future__ import annotations

from typing import Any

from optpc.methods.run import Run
from optpc.options import Options
from optpc.products import Products
from optpc.reductions.base import Reduction
from optpc.reductions.inputs import read
from optpc.reductions.matrix_free import reduce_matrix_free
from optpc.reductions.stored import reduce_stored


def reduce(A: Any, options: Options, run: Run) -> Reduction:
    given = read(A, options, run)
    if isinstance(given, Products):
        return reduce_matrix_free(given, options, run)
    return reduce_stored(given, options, run)
