"""From what the user passed to a problem that the methods can take, and back."""

from __future__ import annotations

from typing import Any

from optpc.methods.run import Run
from optpc.options import Options
from optpc.reductions.base import Reduction
from optpc.reductions.right import reduce_right
from optpc.reductions.symmetric import reduce_symmetric


def reduce(A: Any, options: Options, run: Run) -> Reduction:
    return {"symmetric": reduce_symmetric, "right": reduce_right}[options.side](A, run)
