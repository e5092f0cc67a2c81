"""How much work side "both" may take. It is counted, so that it is alike on every machine.

Only a time limit changes that.
"""

from __future__ import annotations

from optpc.linalg.lu import Plan
from optpc.linalg.speed import seconds_for
from optpc.matrices import Matrix
from optpc.methods.support.run import Run

# Each pair is for an ordinary run, and for a hurried one.
# An interior-point step on a dense matrix: about ten seconds, or a hundredth.
_STEP_FLOPS = (5e11, 3e8)
# A sparse LU factorisation: about twenty seconds, or a third of one.
_LU_FLOPS = (1e11, 1.5e9)
# The entries that one equilibration or one estimate of cond may pass over.
_CHEAP_ENTRIES = (2e8, 3e7)
# The entries that the rounds of a hurried run may pass over, which takes half a second.
_HURRIED_ENTRIES = 3e7
# A round passes over the factors, and over as many entries again for each entry and row of A.
_PASSES_OVER_MATRIX, _PASSES_OVER_ROWS = 4, 50
# Fewer rounds than this rarely reach the optimum.
_FEWEST_ROUNDS = 32

_LEAST_STEPS, _MOST_STEPS = 20, 300
_ENTRIES_PER_ROW = 5
# The factorisation may take this share of the time that is left, and SuperLU is this many times
# slower than LAPACK.
_LU_SHARE, _LU_SLOWNESS = 0.3, 4


def most_step_flops(run: Run) -> float:
    return _STEP_FLOPS[run.hurried]


def most_lu_flops(run: Run) -> float:
    if run.time_limit is None:
        return _LU_FLOPS[run.hurried]
    seconds = _LU_SHARE * max(run.time_limit - run.seconds, 0)
    most = seconds / seconds_for(_LU_SLOWNESS)
    return min(most, _LU_FLOPS[True]) if run.hurried else most


def hurried_rounds(A: Matrix, plan: Plan) -> int:
    """How many rounds of the power iteration a hurried run gets. Zero if too few to be of use."""
    entries = plan.fill + _PASSES_OVER_MATRIX * A.entry_count + _PASSES_OVER_ROWS * A.rows
    rounds = int(_HURRIED_ENTRIES / entries)
    return rounds if rounds >= _FEWEST_ROUNDS else 0


def cheap_steps(A: Matrix, run: Run) -> int:
    """How many sweeps an equilibration gets, and how many steps an estimate of cond."""
    entries = (A.entry_count + _ENTRIES_PER_ROW * sum(A.global_shape)) / A.processes.count
    return int(min(max(_CHEAP_ENTRIES[run.hurried] / entries, _LEAST_STEPS), _MOST_STEPS))
