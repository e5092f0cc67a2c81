"""Side "both": a dense problem, of the adjoint if the matrix is wide."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg as sl

from optpc.linalg.arrays import Array, adjoint
from optpc.linalg.memory import require_memory
from optpc.matrices.dense import DENSE_COPIES, DenseMatrix
from optpc.methods import METHODS, require_method
from optpc.methods.support.equilibration import equilibrate
from optpc.methods.support.run import Candidate, Run
from optpc.options import Options
from optpc.problem import DenseProblem
from optpc.reductions.baseline import root_of_middle, scaled_to, unit_columns
from optpc.reductions.chain import Chain
from optpc.reductions.deflate import numerical_rank
from optpc.reductions.drop_empty import DropEmpty
from optpc.reductions.posing.dense import ReducedToDense
from optpc.reductions.posing.reduced import RANK_TOLERANCE, Reduced
from optpc.reductions.posing.singular_both import SingularBoth, TruncatedProblem
from optpc.reductions.transpose import take_adjoint
from optpc.spelling import option


def pose_both(chain: Chain, norms: Array, options: Options) -> Reduced:
    """`chain` has no baseline yet, since the rows may need one too."""
    both, A = option("side", "both"), chain.matrix
    require_method(options.method, "both", both)
    m, n = A.shape
    if m != n:
        empty = "" if A.shape == chain.shape else " without its empty rows and columns"
        _require_no_inverse(options.method, f"is {m} x {n}{empty}")
    require_memory(
        DENSE_COPIES * m * n * A.dtype.itemsize,
        f"{both} works on a dense copy of A, and for {m} x {n} that",
        f"Use {option('side', 'right')}, or {option('side', 'left')} if A is square: they keep "
        "A sparse.",
    )
    core = unit_columns(chain, norms).matrix.to_dense()
    # Sharing the magnitude of A between the two sides keeps both in range.
    middle = root_of_middle(1 / norms, A.processes)
    row, col = np.full(m, middle), 1 / norms / middle
    hermitian = _drops_alike(chain) and m == n and _is_hermitian(core, col, A.noise)
    if m < n or (m == n and chain.shape[0] < chain.shape[1]):
        chain, core, row, col = take_adjoint(chain), adjoint(core), col, row
    reduced = _pose(chain, np.ascontiguousarray(core), row, col)
    if isinstance(reduced, SingularBoth):
        _require_no_inverse(options.method, "is singular")
    reduced.hermitian = hermitian
    return reduced


def _pose(chain: Chain, core: Array, row: Array, col: Array) -> ReducedToDense:
    """`core` is the chain's matrix, scaled by `row` and `col`."""
    scaled, problem = scaled_to(chain, DenseMatrix(core), row, col), DenseProblem(core, "both")
    if problem.baseline.cond < 1 / RANK_TOLERANCE:
        return ReducedToDense(problem, scaled)
    # Rows in very unlike units are no loss of rank: this side can undo them.
    balance = Candidate(*equilibrate(core))
    balanced = balance.row[:, None] * core * balance.col
    rank = max(numerical_rank(sl.svdvals(part, check_finite=False)) for part in (core, balanced))
    if rank < problem.size:
        return SingularBoth(TruncatedProblem(core, rank), scaled, balance)
    scaled = scaled_to(chain, DenseMatrix(balanced), row * balance.row, col * balance.col)
    return _Equilibrated(DenseProblem(balanced, "both"), scaled, balance)


class _Equilibrated(ReducedToDense):
    """The methods start from the equilibrated matrix, since the baseline is all but singular."""

    def __init__(self, problem: DenseProblem, chain: Chain, balance: Candidate) -> None:
        super().__init__(problem, chain)
        self._row, self._col = 1 / balance.row, 1 / balance.col

    @property
    def cond_baseline(self) -> float:
        return self.problem.spectrum(self._row, self._col).cond

    def solve(self, method: str, run: Run) -> Candidate:
        answer = super().solve(method, run)
        if method == "jacobi":
            return replace(answer, row=self._row, col=self._col, spectrum=None)
        return answer


def _require_no_inverse(method: str, fault: str) -> None:
    if METHODS[method].inverting:
        raise ValueError(
            f"{option('method', method)} takes {option('side', 'both')} only for a square, "
            f'nonsingular matrix, and A {fault}. Use "auto" or "interior-point".'
        )


def _drops_alike(chain: Chain) -> bool:
    drops = [step for step in chain.steps if isinstance(step, DropEmpty)]
    return all(np.array_equal(step.rows, step.columns) for step in drops)


def _is_hermitian(core: Array, baseline: Array, allowed: float) -> bool:
    """Whether the matrix that has these unit columns is Hermitian, rounding aside."""
    root = np.sqrt(baseline)
    balanced = root[:, None] * core / root
    return bool(np.abs(balanced - adjoint(balanced)).max() <= allowed)
